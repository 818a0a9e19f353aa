//! Reads frames back: from one segment, and ticket by ticket from all of a generation's.

use std::ops::Range;
use std::path::Path;

use shardkeep_disk::{DiskError, Window};

use crate::frame::{FRAME_MARK, MAX_LINE_BYTES, PADDING};
use crate::meeting::{MEETINGS_MARK, parse_meetings};
use crate::{
    Damage, FrameHeader, GenerationEntry, LogDir, LogError, Meeting, Placement, SegmentId, ShardId,
    WriteTicket,
};

pub(crate) const BLOCK_BYTES: usize = 256 * 1024;

#[derive(Clone, Copy)]
enum Place {
    /// Its meetings lie between its header line and its body.
    Frame {
        header: FrameHeader,
        line_len: usize,
        body_start: usize,
        len: usize,
    },
    End,
    Bad(Damage),
}

/// Stands on one verified frame of a segment at a time.
pub struct SegmentReader {
    id: SegmentId,
    placement: Placement,
    window: Window,
    place: Place,
    /// A longer frame is verified, but not kept in memory.
    most_held_bytes: usize,
}

impl SegmentReader {
    pub fn open(dir: &LogDir, entry: &GenerationEntry, shard: ShardId) -> Result<Self, LogError> {
        Self::open_at(dir, entry, shard, 0, usize::MAX)
    }

    /// Starts at the frame at `offset`, or at the first if that is later.
    pub(crate) fn open_at(
        dir: &LogDir,
        entry: &GenerationEntry,
        shard: ShardId,
        offset: u64,
        most_held_bytes: usize,
    ) -> Result<Self, LogError> {
        let id = SegmentId { history: entry.history, generation: entry.generation, shard };
        let file = dir.open(dir.segment_path(id.generation, shard))?;
        let end = file.end_without(PADDING, 0)?;
        let mut window = Window::new(file, BLOCK_BYTES)?.ending_at(end);
        let header = id.header_line();
        window.fill(header.len())?;
        let Some(placement) = id.heads(window.bytes()) else {
            return Err(LogError::damaged(window.path(), 0, Damage::SegmentHeader));
        };
        window.consume(header.len());
        if offset > window.offset() {
            window.seek(offset);
        }
        let mut reader = Self { id, placement, window, place: Place::End, most_held_bytes };
        reader.place = reader.examine()?;
        Ok(reader)
    }

    pub fn shard(&self) -> ShardId {
        self.id.shard
    }

    /// Only a valid frame proves it.
    pub fn placement(&self) -> Placement {
        self.placement
    }

    pub fn path(&self) -> &Path {
        self.window.path()
    }

    /// Without the padding.
    pub fn size(&self) -> u64 {
        self.window.size()
    }

    /// Where the current frame starts, or where the frames ended.
    pub fn offset(&self) -> u64 {
        self.window.offset()
    }

    /// The current frame's header and body. `None` at the end, and at damage.
    ///
    /// A reader that skims gives only the start of a long body. [`Self::read_body`] gives all.
    pub fn frame(&self) -> Option<(FrameHeader, &[u8])> {
        let Place::Frame { header, body_start, len, .. } = self.place else { return None };
        let held = self.window.bytes();
        Some((header, &held[body_start..len.min(held.len())]))
    }

    pub fn body_len(&self) -> usize {
        if let Place::Frame { body_start, len, .. } = self.place { len - body_start } else { 0 }
    }

    /// Gives `visit` the current frame's body, in one piece or in several.
    pub fn read_body<E: From<DiskError>>(
        &self,
        visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Place::Frame { body_start, len, .. } = self.place else { return Ok(()) };
        self.window.peek(body_start..len, visit)
    }

    /// Where the replay of the current frame meets that of other shards.
    pub fn meetings(&self) -> Result<Vec<Meeting>, Damage> {
        let Place::Frame { line_len, body_start, .. } = self.place else { return Ok(Vec::new()) };
        parse_meetings(&self.window.bytes()[line_len..body_start], self.body_len())
    }

    /// Why there is no frame here, unless the file simply ends.
    pub fn damage(&self) -> Option<Damage> {
        if let Place::Bad(damage) = self.place { Some(damage) } else { None }
    }

    /// Steps over the current frame, or from damage to the next place where a frame may start.
    pub fn advance(&mut self) -> Result<(), DiskError> {
        match self.place {
            Place::Frame { len, .. } if len <= self.window.bytes().len() => {
                self.window.consume(len)
            }
            Place::Frame { len, .. } => self.window.seek(self.offset() + len as u64),
            Place::Bad(_) => self.skip_to_frame_mark()?,
            Place::End => {}
        }
        self.place = self.examine()?;
        Ok(())
    }

    fn skip_to_frame_mark(&mut self) -> Result<(), DiskError> {
        self.window.consume(1);
        loop {
            self.window.fill(FRAME_MARK.len())?;
            let bytes = self.window.bytes();
            let found = memchr::memmem::find(bytes, FRAME_MARK);
            let last_bytes = (bytes.len() < FRAME_MARK.len()).then_some(bytes.len());
            if let Some(skipped) = found.or(last_bytes) {
                self.window.consume(skipped);
                return Ok(());
            }
            self.window.consume(bytes.len() + 1 - FRAME_MARK.len());
        }
    }

    fn examine(&mut self) -> Result<Place, DiskError> {
        let (offset, left) = (self.offset(), self.size() - self.offset());
        if left == 0 {
            return Ok(Place::End);
        }
        self.window.fill(MAX_LINE_BYTES)?;
        let Some(parsed) = FrameHeader::parse(self.window.bytes()) else {
            return Ok(Place::Bad(Damage::FrameHeader));
        };
        if parsed.body_len > left - parsed.line_len as u64 {
            return Ok(Place::Bad(Damage::FrameCutShort));
        }
        let (line_len, len) = (parsed.line_len, parsed.line_len + parsed.body_len as usize);
        self.window.fill(len.min(self.most_held_bytes))?;
        let mut sum = parsed.begin_sum(self.window.bytes(), &self.id, self.placement, offset);
        self.window.peek(line_len..len, |bytes| {
            sum.add(bytes);
            Ok(())
        })?;
        if !sum.is_in(&self.window.bytes()[..line_len]) {
            return Ok(Place::Bad(Damage::FrameChecksum));
        }
        let body_start = line_len + self.meetings_len(line_len..len)?;
        Ok(Place::Frame { header: parsed.header, line_len, body_start, len })
    }

    /// How much of a frame's `contents` its meetings take. That much is then at hand.
    fn meetings_len(&mut self, contents: Range<usize>) -> Result<usize, DiskError> {
        loop {
            let held = self.window.bytes();
            let bytes = &held[contents.start..contents.end.min(held.len())];
            if !bytes.starts_with(MEETINGS_MARK) {
                return Ok(0);
            } else if let Some(end) = memchr::memchr(b'\n', bytes) {
                return Ok(end + 1);
            } else if bytes.len() == contents.len() || !self.window.grow()? {
                // Whoever reads the body will find it damaged.
                return Ok(0);
            }
        }
    }
}

/// Walks a generation's segments side by side, one whole ticket at a time.
pub struct GenerationReader {
    segments: Vec<SegmentReader>,
    wanted: WriteTicket,
    last: Option<WriteTicket>,
}

impl GenerationReader {
    /// Starts at the ticket that follows `after`.
    pub fn open(
        dir: &LogDir,
        entry: &GenerationEntry,
        after: WriteTicket,
    ) -> Result<Self, LogError> {
        Self::resume(dir, entry, after, &[])
    }

    /// Goes on where an earlier reader stood, after ticket `after` and at its [`Self::offsets`].
    pub fn resume(
        dir: &LogDir,
        entry: &GenerationEntry,
        after: WriteTicket,
        offsets: &[u64],
    ) -> Result<Self, LogError> {
        Self::open_at(dir, entry, after, offsets, usize::MAX)
    }

    /// [`Self::resume`], or [`Self::open`] if there are no `offsets`, in little memory however long the
    /// frames are. See [`SegmentReader::frame`].
    pub fn skim(
        dir: &LogDir,
        entry: &GenerationEntry,
        after: WriteTicket,
        offsets: &[u64],
    ) -> Result<Self, LogError> {
        Self::open_at(dir, entry, after, offsets, BLOCK_BYTES)
    }

    fn open_at(
        dir: &LogDir,
        entry: &GenerationEntry,
        after: WriteTicket,
        offsets: &[u64],
        most_held_bytes: usize,
    ) -> Result<Self, LogError> {
        let segments = ShardId::all(entry.shards).map(|shard| {
            let offset = offsets.get(shard.index()).copied().unwrap_or(0);
            SegmentReader::open_at(dir, entry, shard, offset, most_held_bytes)
        });
        Ok(Self::over(segments.collect::<Result<_, _>>()?, entry, after))
    }

    pub fn offsets(&self) -> Vec<u64> {
        self.segments.iter().map(SegmentReader::offset).collect()
    }

    pub(crate) fn over(
        segments: Vec<SegmentReader>,
        entry: &GenerationEntry,
        after: WriteTicket,
    ) -> Self {
        Self { segments, wanted: after.next(), last: entry.last }
    }

    /// The current ticket's header, if all its parts are there.
    pub fn ticket(&self) -> Option<FrameHeader> {
        let (_, header, _) = self.frames().next()?;
        let is_void = self.last.is_some_and(|last| header.ticket > last);
        (!is_void && self.frames().count() == usize::from(header.parts)).then_some(header)
    }

    /// The current ticket's frames, each with its segment.
    pub fn frames(&self) -> impl Iterator<Item = (&SegmentReader, FrameHeader, &[u8])> {
        self.segments.iter().filter_map(|segment| {
            let (header, body) = segment.frame()?;
            (header.ticket == self.wanted).then_some((segment, header, body))
        })
    }

    pub fn advance(&mut self) -> Result<(), DiskError> {
        for segment in &mut self.segments {
            if segment.frame().is_some_and(|(header, _)| header.ticket == self.wanted) {
                segment.advance()?;
            }
        }
        self.wanted = self.wanted.next();
        Ok(())
    }

    /// The segments, each standing after the last ticket that was stepped over.
    pub fn into_segments(self) -> Vec<SegmentReader> {
        self.segments
    }
}
