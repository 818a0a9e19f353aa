//! One shard's side of the log, as a state machine: frames go in, I/O requests come out, and the
//! caller reports how each went.
//!
//! One write and one sync are in flight at a time for a segment, each covering all that gathered
//! since the last. After a cut the old segment drains beside the new one.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use shardkeep_disk::File;

use crate::frame::PADDING;
use crate::unwritten::{COPIED_BYTES, Piece, Unwritten};
use crate::{Body, FrameHeader, Generation, SegmentId, WriteTicket};

const HURRIED_BYTES: usize = 256 * 1024;
/// At least this much disk space is held ahead of the log, so that a full disk shows before a
/// write that was already applied fails.
const RESERVE_BYTES: u64 = 4 << 20;
/// A sync of bytes that replace others stores no new size or blocks, and takes about half as long.
/// So where each small write is synced, one that extends the file brings up to this much padding.
const MOST_PADDING_BYTES: u64 = 256 << 10;
const RETRY_AFTER_MS: u64 = 100;

/// A new segment, with its header line written and synced.
pub struct Segment {
    pub id: SegmentId,
    pub file: Arc<dyn File>,
    pub size: u64,
}

pub struct IoRequest {
    pub generation: Generation,
    pub file: Arc<dyn File>,
    pub kind: IoKind,
}

#[derive(Debug)]
pub enum IoKind {
    /// The pieces, one after another. Report to [`LogWriter::wrote`].
    Write { offset: u64, pieces: Vec<Piece> },
    /// fdatasync. Report to [`LogWriter::synced`].
    Sync,
    /// Allocate disk space up to `size` without growing the file. Report to [`LogWriter::reserved`].
    Reserve { size: u64 },
}

/// When written frames are synced.
#[derive(Debug, Clone, Copy)]
pub enum SyncRule {
    Every {
        ms: u64,
    },
    /// Something waits for a sync.
    Now,
    /// Everything does, so a few frames need not be written before their sync can start.
    Always,
    /// Likewise, but more frames are expected in a moment, and the sync waits for them.
    Gathering,
}

/// Why the log cannot take more writes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    pub cause: String,
    /// A sync failed. The page cache may have dropped those bytes, so only a rewrite mends it.
    pub needs_rewrite: bool,
}

/// This shard's frames are written, or synced, up to these tickets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Progress {
    pub written: WriteTicket,
    pub synced: WriteTicket,
}

struct OpenSegment {
    id: SegmentId,
    file: Arc<dyn File>,
    /// The bytes from `written_size` on.
    unwritten: Unwritten,
    written_size: u64,
    /// The size of the file, with its padding.
    padded_size: u64,
    reserved_size: u64,
    appended: WriteTicket,
    progress: Progress,
    /// The length of the frames being written, and the last ticket in it.
    writing: Option<(usize, WriteTicket)>,
    syncing: Option<WriteTicket>,
    reserving: Option<u64>,
    sync_started_ms: u64,
    retry_at_ms: u64,
    write_error: Option<String>,
    reserve_error: Option<String>,
    sync_error: Option<String>,
    /// A cut has ended it.
    closed: bool,
}

#[derive(Default)]
pub struct LogWriter {
    segments: VecDeque<OpenSegment>,
    appended: WriteTicket,
    is_in_hurry: bool,
}

impl LogWriter {
    /// In a hurry, [`Self::write_directly`] takes on longer writes.
    pub fn set_hurry(&mut self, is_in_hurry: bool) {
        self.is_in_hurry = is_in_hurry;
    }

    fn direct_bytes(&self) -> usize {
        if self.is_in_hurry { HURRIED_BYTES } else { COPIED_BYTES }
    }

    /// Ends the current segment. Later frames go to `next`.
    pub fn switch(&mut self, next: Option<Segment>, now_ms: u64) {
        if let Some(current) = self.segments.back_mut() {
            let is_newer = |next: &Segment| next.id.generation > current.id.generation;
            assert!(next.as_ref().is_none_or(is_newer), "no generation is used twice");
            current.closed = true;
        }
        self.segments.extend(next.map(|Segment { id, file, size }| OpenSegment {
            id,
            file,
            unwritten: Unwritten::default(),
            written_size: size,
            padded_size: size,
            reserved_size: 0,
            appended: self.appended,
            progress: Progress { written: self.appended, synced: self.appended },
            writing: None,
            syncing: None,
            reserving: None,
            sync_started_ms: now_ms,
            retry_at_ms: 0,
            write_error: None,
            reserve_error: None,
            sync_error: None,
            closed: false,
        }));
    }

    /// Adds a frame, and returns a buffer for the next body.
    pub fn append(&mut self, header: &FrameHeader, body: impl Into<Body>) -> Vec<u8> {
        let (body, direct_bytes) = (body.into(), self.direct_bytes());
        let segment = self.segments.back_mut().expect("effects are kept only while a log is on");
        assert!(!segment.closed, "no frame follows a segment's cut");
        assert!(header.ticket > self.appended, "a segment's tickets rise");
        assert!(header.synced < header.ticket, "a frame cannot call itself synced");
        let offset = segment.written_size + segment.unwritten.len() as u64;
        header.encode(segment.unwritten.tail(), &segment.id, offset, &body);
        (segment.appended, self.appended) = (header.ticket, header.ticket);
        segment.unwritten.push(body, direct_bytes)
    }

    /// The next I/O to start. `now_ms` is a monotonic clock.
    pub fn next_io(&mut self, now_ms: u64, rule: SyncRule) -> Option<IoRequest> {
        self.segments.iter_mut().find_map(|segment| {
            let kind = segment.begin(segment.due(now_ms, rule)?, now_ms);
            Some(IoRequest { generation: segment.id.generation, file: segment.file.clone(), kind })
        })
    }

    /// Whether [`Self::next_io`] has a request.
    pub fn wants_io(&self, now_ms: u64, rule: SyncRule) -> bool {
        self.segments.iter().any(|segment| segment.due(now_ms, rule).is_some())
    }

    /// Writes on the spot, if there is little to write and no I/O is in flight that it could get
    /// stuck behind. Returns whether it tried.
    pub fn write_directly(&mut self, now_ms: u64, rule: SyncRule) -> bool {
        let direct_bytes = self.direct_bytes();
        let [segment] = self.segments.make_contiguous() else { return false };
        let is_idle =
            segment.writing.is_none() && segment.syncing.is_none() && segment.reserving.is_none();
        let bytes = segment.unwritten.as_slice().unwrap_or_default();
        let is_due = matches!(segment.due(now_ms, rule), Some(Due::Write { padding: 0 }));
        if !(1..=direct_bytes).contains(&bytes.len()) || !is_idle || !is_due {
            return false;
        }
        segment.writing = Some((bytes.len(), segment.appended));
        let result = segment.file.write_at(bytes, segment.written_size);
        let generation = segment.id.generation;
        self.wrote(generation, result.map_err(|error| error.source), now_ms);
        true
    }

    pub fn wrote(&mut self, generation: Generation, result: io::Result<usize>, now_ms: u64) {
        let Some(segment) = self.find(generation) else { return };
        let (len, ticket) = segment.writing.take().expect("a write was in flight");
        let result =
            result.and_then(|n| if n == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(n) });
        match result {
            Ok(padded) => {
                segment.padded_size = segment.padded_size.max(segment.written_size + padded as u64);
                let written = padded.min(len);
                segment.unwritten.consume(written);
                segment.written_size += written as u64;
                if written == len {
                    segment.write_error = None;
                    segment.progress.written = ticket;
                }
            }
            Err(error) => {
                segment.write_error = Some(error.to_string());
                segment.retry_at_ms = now_ms + RETRY_AFTER_MS;
            }
        }
    }

    pub fn synced(&mut self, generation: Generation, result: io::Result<()>) {
        let Some(segment) = self.find(generation) else { return };
        let ticket = segment.syncing.take().expect("a sync was in flight");
        let Progress { written, synced } = segment.progress;
        assert!(synced <= ticket && ticket <= written, "a sync covers only what was written");
        assert!(segment.sync_error.is_none(), "a failed sync is never tried again");
        match result {
            Ok(()) => segment.progress.synced = ticket,
            Err(error) => segment.sync_error = Some(error.to_string()),
        }
    }

    pub fn reserved(&mut self, generation: Generation, result: io::Result<()>, now_ms: u64) {
        let Some(segment) = self.find(generation) else { return };
        let size = segment.reserving.take().expect("a reservation was in flight");
        segment.reserve_error = None;
        match result {
            Ok(()) => segment.reserved_size = size,
            Err(error) if is_out_of_space(&error) => {
                segment.reserve_error = Some(error.to_string());
                segment.retry_at_ms = now_ms + RETRY_AFTER_MS;
            }
            // The file system cannot reserve space; the writes will tell.
            Err(_) => segment.reserved_size = u64::MAX,
        }
    }

    /// Lets go of ended segments that are synced, or older than `oldest_needed` because a durable
    /// base holds their writes. Returns how far the log has come.
    pub fn progress(&mut self, oldest_needed: Generation) -> Progress {
        if self.segments.front().is_some_and(|oldest| oldest.closed) {
            // The space of one that is let go is given back, so no reservation may follow that.
            self.segments.retain(|it| {
                let is_done = it.progress.synced == it.appended && it.reserving.is_none();
                !(it.closed && (is_done || it.id.generation < oldest_needed))
            });
        }
        let through = |level: fn(&Progress) -> WriteTicket| {
            let behind = self.segments.iter().find(|s| level(&s.progress) < s.appended);
            behind.map_or(self.appended, |segment| level(&segment.progress))
        };
        Progress { written: through(|p| p.written), synced: through(|p| p.synced) }
    }

    pub fn fault(&self) -> Option<Fault> {
        let failed_sync = self.segments.iter().find_map(|segment| segment.sync_error.as_ref());
        let cause = failed_sync.or_else(|| {
            self.segments.iter().find_map(|segment| {
                segment
                    .write_error
                    .as_ref()
                    .or(segment.reserve_error.as_ref().filter(|_| !segment.closed))
            })
        })?;
        Some(Fault { cause: cause.clone(), needs_rewrite: failed_sync.is_some() })
    }

    /// Whether there is no segment, not even one that still drains.
    pub fn is_closed(&self) -> bool {
        self.segments.is_empty()
    }

    /// Whether I/O for `generation` may still be asked for.
    pub fn holds(&self, generation: Generation) -> bool {
        self.segments.iter().any(|segment| segment.id.generation == generation)
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.unwritten.len()).sum()
    }

    /// When the oldest sync in flight began.
    pub fn syncing_since_ms(&self) -> Option<u64> {
        self.segments.iter().filter(|s| s.syncing.is_some()).map(|s| s.sync_started_ms).min()
    }

    fn find(&mut self, generation: Generation) -> Option<&mut OpenSegment> {
        self.segments.iter_mut().find(|segment| segment.id.generation == generation)
    }
}

fn is_out_of_space(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
    )
}

enum Due {
    Write { padding: usize },
    Sync,
    Reserve,
}

impl OpenSegment {
    fn due(&self, now_ms: u64, rule: SyncRule) -> Option<Due> {
        let (may_retry, waiting) = (now_ms >= self.retry_at_ms, self.unwritten.len());
        let can_wait = waiting <= COPIED_BYTES
            && match rule {
                SyncRule::Every { .. } | SyncRule::Now => false,
                SyncRule::Always => self.syncing.is_some(),
                SyncRule::Gathering => true,
            };
        // Writes go on after a failed sync: those that were let in before it showed are owed a reply.
        if self.writing.is_none()
            && waiting > 0
            && !can_wait
            && (self.write_error.is_none() || may_retry)
        {
            let is_padded = matches!(rule, SyncRule::Always)
                && waiting <= COPIED_BYTES
                && self.written_size + waiting as u64 > self.padded_size;
            let padding = if is_padded { self.written_size.min(MOST_PADDING_BYTES) } else { 0 };
            return Some(Due::Write { padding: padding as usize });
        }
        if self.sync_error.is_some() {
            return None;
        }
        let is_sync_due = match rule {
            SyncRule::Every { ms } => now_ms.saturating_sub(self.sync_started_ms) >= ms,
            SyncRule::Now | SyncRule::Always => true,
            SyncRule::Gathering => false,
        };
        if self.syncing.is_none()
            && self.progress.synced < self.progress.written
            && (is_sync_due || self.closed)
        {
            return Some(Due::Sync);
        }
        let is_short = self.reserved_size < self.written_size + waiting as u64 + RESERVE_BYTES;
        (is_short && self.reserving.is_none() && may_retry && !self.closed).then_some(Due::Reserve)
    }

    fn begin(&mut self, due: Due, now_ms: u64) -> IoKind {
        match due {
            Due::Write { padding } => {
                self.writing = Some((self.unwritten.len(), self.appended));
                let mut pieces = self.unwritten.share();
                pieces.extend((padding > 0).then(|| vec![PADDING; padding].into()));
                IoKind::Write { offset: self.written_size, pieces }
            }
            Due::Sync => {
                (self.syncing, self.sync_started_ms) = (Some(self.progress.written), now_ms);
                IoKind::Sync
            }
            Due::Reserve => {
                let size = self.written_size + self.unwritten.len() as u64 + 2 * RESERVE_BYTES;
                self.reserving = Some(size);
                IoKind::Reserve { size }
            }
        }
    }
}
