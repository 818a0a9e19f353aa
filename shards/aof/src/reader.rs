//! Reads frames back: from one segment, and ticket by ticket from all of a generation's.

use std::path::Path;

use shardkeep_disk::{DiskError, Window};

use crate::frame::{FRAME_MARK, MAX_LINE_BYTES, PADDING};
use crate::{
    Damage, FrameHeader, GenerationEntry, LogDir, LogError, SegmentId, ShardId, WriteTicket,
};

const BLOCK_BYTES: usize = 256 * 1024;

#[derive(Clone, Copy)]
enum Place {
    Frame { header: FrameHeader, line_len: usize, len: usize },
    End,
    Bad(Damage),
}

/// Stands on one verified frame of a segment at a time.
pub struct SegmentReader {
    id: SegmentId,
    window: Window,
    place: Place,
}

impl SegmentReader {
    pub fn open(dir: &LogDir, entry: &GenerationEntry, shard: ShardId) -> Result<Self, LogError> {
        Self::open_at(dir, entry, shard, 0)
    }

    /// Starts at the frame at `offset`, or at the first if that is later.
    fn open_at(
        dir: &LogDir,
        entry: &GenerationEntry,
        shard: ShardId,
        offset: u64,
    ) -> Result<Self, LogError> {
        let id = SegmentId { history: entry.history, generation: entry.generation, shard };
        let file = dir.open(dir.segment_path(id.generation, shard))?;
        let end = file.end_without(PADDING, 0)?;
        let mut window = Window::new(file, BLOCK_BYTES)?.ending_at(end);
        let header = id.header_line();
        window.fill(header.len())?;
        if !window.bytes().starts_with(header.as_bytes()) {
            return Err(LogError::damaged(window.path(), 0, Damage::SegmentHeader));
        }
        window.consume(header.len());
        if offset > window.offset() {
            window.seek(offset);
        }
        let mut reader = Self { id, window, place: Place::End };
        reader.place = reader.examine()?;
        Ok(reader)
    }

    pub fn shard(&self) -> ShardId {
        self.id.shard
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
    pub fn frame(&self) -> Option<(FrameHeader, &[u8])> {
        match self.place {
            Place::Frame { header, line_len, len } => {
                Some((header, &self.window.bytes()[line_len..len]))
            }
            Place::End | Place::Bad(_) => None,
        }
    }

    /// Why there is no frame here, unless the file simply ends.
    pub fn damage(&self) -> Option<Damage> {
        if let Place::Bad(damage) = self.place { Some(damage) } else { None }
    }

    /// Steps over the current frame, or from damage to the next place where a frame may start.
    pub fn advance(&mut self) -> Result<(), DiskError> {
        match self.place {
            Place::Frame { len, .. } => self.window.consume(len),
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
        let len = parsed.line_len + parsed.body_len as usize;
        self.window.fill(len)?;
        Ok(if parsed.verify(&self.window.bytes()[..len], &self.id, offset) {
            Place::Frame { header: parsed.header, line_len: parsed.line_len, len }
        } else {
            Place::Bad(Damage::FrameChecksum)
        })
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
        let segments =
            ShardId::all(entry.shards).map(|shard| SegmentReader::open(dir, entry, shard));
        Ok(Self::over(segments.collect::<Result<_, _>>()?, entry, after))
    }

    /// Goes on where an earlier reader stood, after ticket `after` and at its [`Self::offsets`].
    pub fn resume(
        dir: &LogDir,
        entry: &GenerationEntry,
        after: WriteTicket,
        offsets: &[u64],
    ) -> Result<Self, LogError> {
        let places = ShardId::all(entry.shards).zip(offsets);
        let segments = places.map(|(shard, at)| SegmentReader::open_at(dir, entry, shard, *at));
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
