//! One shard's side of the log, as a state machine: frames go in, I/O requests come out, and the
//! caller reports how each went.
//!
//! One write and one sync are in flight at a time for a segment, each covering all that gathered
//! since the last. After a cut the old segment drains beside the new one.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use shardkeep_disk::File;

use crate::{FrameHeader, Generation, SegmentId, WriteTicket};

/// At least this much disk space is held ahead of the log, so that a full disk shows before a
/// write that was already applied fails.
const RESERVE_BYTES: u64 = 4 << 20;
const RETRY_AFTER_MS: u64 = 100;
const KEPT_BUFFER_BYTES: usize = 4 << 20;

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
    /// Report to [`LogWriter::wrote`].
    Write { offset: u64, bytes: Vec<u8> },
    /// fdatasync. Report to [`LogWriter::synced`].
    Sync,
    /// Allocate disk space up to `size` without growing the file. Report to [`LogWriter::reserved`].
    Reserve { size: u64 },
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
    /// The bytes from `written_size` on. They stay here until a write of them succeeds.
    unwritten: Vec<u8>,
    written_size: u64,
    reserved_size: u64,
    appended: WriteTicket,
    progress: Progress,
    /// The length of the write in flight, and the last ticket in it.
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
}

impl LogWriter {
    /// Ends the current segment. Later frames go to `next`.
    pub fn switch(&mut self, next: Option<Segment>, now_ms: u64) {
        if let Some(current) = self.segments.back_mut() {
            current.closed = true;
        }
        self.segments.extend(next.map(|Segment { id, file, size }| OpenSegment {
            id,
            file,
            unwritten: Vec::new(),
            written_size: size,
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

    /// Adds a frame, and returns its size.
    pub fn append(&mut self, header: &FrameHeader, body: &[u8]) -> usize {
        let segment = self.segments.back_mut().expect("effects are kept only while a log is on");
        let before = segment.unwritten.len();
        let offset = segment.written_size + before as u64;
        header.encode(&mut segment.unwritten, &segment.id, offset, body);
        (segment.appended, self.appended) = (header.ticket, header.ticket);
        segment.unwritten.len() - before
    }

    /// The next I/O to start. Written frames are synced at once if `sync_now`, and otherwise
    /// every `sync_interval_ms`. `now_ms` is a monotonic clock.
    pub fn next_io(
        &mut self,
        now_ms: u64,
        sync_now: bool,
        sync_interval_ms: u64,
    ) -> Option<IoRequest> {
        self.segments.iter_mut().find_map(|segment| {
            let kind = segment.next_io(now_ms, sync_now, sync_interval_ms)?;
            Some(IoRequest { generation: segment.id.generation, file: segment.file.clone(), kind })
        })
    }

    pub fn wrote(&mut self, generation: Generation, result: io::Result<usize>, now_ms: u64) {
        let Some(segment) = self.find(generation) else { return };
        let (len, ticket) = segment.writing.take().expect("a write was in flight");
        let result =
            result.and_then(|n| if n == 0 { Err(ErrorKind::WriteZero.into()) } else { Ok(n) });
        match result {
            Ok(written) => {
                segment.unwritten.drain(..written);
                segment.unwritten.shrink_to(KEPT_BUFFER_BYTES);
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
        while let Some(oldest) = self.segments.front()
            && oldest.closed
            && (oldest.progress.synced == oldest.appended || oldest.id.generation < oldest_needed)
        {
            self.segments.pop_front();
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

impl OpenSegment {
    fn next_io(&mut self, now_ms: u64, sync_now: bool, interval_ms: u64) -> Option<IoKind> {
        if self.sync_error.is_some() {
            return None;
        }
        let may_retry = now_ms >= self.retry_at_ms;
        if self.writing.is_none()
            && !self.unwritten.is_empty()
            && (self.write_error.is_none() || may_retry)
        {
            self.writing = Some((self.unwritten.len(), self.appended));
            return Some(IoKind::Write {
                offset: self.written_size,
                bytes: self.unwritten.clone(),
            });
        }
        if self.syncing.is_none() && self.progress.synced < self.progress.written {
            let is_due = now_ms.saturating_sub(self.sync_started_ms) >= interval_ms;
            if is_due || self.closed || sync_now {
                self.syncing = Some(self.progress.written);
                self.sync_started_ms = now_ms;
                return Some(IoKind::Sync);
            }
        }
        let size = self.written_size + self.unwritten.len() as u64;
        let is_short = self.reserved_size < size + RESERVE_BYTES;
        if is_short && self.reserving.is_none() && may_retry && !self.closed {
            let size = size + 2 * RESERVE_BYTES;
            self.reserving = Some(size);
            return Some(IoKind::Reserve { size });
        }
        None
    }
}
