//! Between a shard's parts and its segment: frames wait here for their seals, and the outcome of
//! each write and sync goes back to the ledger.

use std::collections::VecDeque;
use std::io;

use shardkeep_aof::{Fault, FrameBody, Generation, IoRequest, LogWriter, Progress, Segment};
use shardkeep_commands::Shard;

use super::ShardRunner;

const KEPT_BODY_BYTES: usize = 1 << 20;
/// A sync that takes this long makes `everysec` miss its second.
const SLOW_SYNC_MS: u64 = 2000;

/// How an [`IoRequest`] went.
#[derive(Debug)]
pub enum IoResult {
    Wrote(io::Result<usize>),
    Synced(io::Result<()>),
    Reserved(io::Result<()>),
}

enum Pending {
    Frame(Vec<u8>),
    Switch(Option<Segment>),
}

#[derive(Default)]
pub(super) struct ShardLog {
    writer: LogWriter,
    /// As of the part that runs, which the writer may not have reached.
    is_on: bool,
    unsealed: VecDeque<Pending>,
    spare_body: Vec<u8>,
    reported: Progress,
    fault: Option<Fault>,
}

impl ShardLog {
    /// Has the shard collect what the log and the feed need of the part that starts.
    #[inline]
    pub(super) fn prepare(&self, shard: &mut Shard, is_fed: bool) {
        for (body, is_wanted) in
            [(&mut shard.effects, self.is_on || is_fed), (&mut shard.messages, is_fed)]
        {
            if body.is_some() != is_wanted {
                *body = is_wanted.then(FrameBody::default);
            }
        }
    }

    /// Takes the effects of the part that has just run. Returns whether the log has a frame of
    /// them, and the bodies for the feed.
    pub(super) fn keep_frame(&mut self, shard: &mut Shard, is_fed: bool) -> (bool, Vec<Vec<u8>>) {
        let messages = shard.messages.as_mut().filter(|messages| !messages.is_empty());
        let mut fed = Vec::from_iter(messages.map(|messages| messages.take(Vec::new())));
        let Some(effects) = shard.effects.as_mut().filter(|effects| !effects.is_empty()) else {
            return (false, fed);
        };
        let body = effects.take(std::mem::take(&mut self.spare_body));
        if is_fed {
            fed.push(body.clone());
        }
        if self.is_on {
            self.unsealed.push_back(Pending::Frame(body));
        } else if body.capacity() <= KEPT_BODY_BYTES {
            self.spare_body = body;
        }
        (self.is_on, fed)
    }

    pub(super) fn switch(&mut self, next: Option<Segment>) {
        self.is_on = next.is_some();
        self.unsealed.push_back(Pending::Switch(next));
    }
}

impl ShardRunner {
    pub(super) fn append_sealed_frames(&mut self) {
        let (log, mut seals) = (&mut self.log, self.mail.seals.drain(..));
        while let Some(pending) = log.unsealed.pop_front() {
            match pending {
                Pending::Switch(next) => {
                    log.writer.switch(next, self.hub.environment.monotonic_ms())
                }
                Pending::Frame(body) => {
                    let Some(header) = seals.next() else {
                        log.unsealed.push_front(Pending::Frame(body));
                        break;
                    };
                    log.writer.append(&header, &body);
                    if body.capacity() <= KEPT_BODY_BYTES {
                        log.spare_body = body;
                    }
                }
            }
        }
        drop(seals);
        self.report_log();
    }

    /// The next I/O to start for the log. Ask until there is none, after each turn and each result.
    pub fn next_io(&mut self) -> Option<IoRequest> {
        if self.log.writer.is_closed() {
            return None;
        }
        let (sync_now, interval_ms) = self.hub.sync_policy();
        self.log.writer.next_io(self.hub.environment.monotonic_ms(), sync_now, interval_ms)
    }

    pub fn finish_io(&mut self, generation: Generation, result: IoResult) {
        let (writer, now_ms) = (&mut self.log.writer, self.hub.environment.monotonic_ms());
        match result {
            IoResult::Wrote(result) => writer.wrote(generation, result, now_ms),
            IoResult::Reserved(result) => writer.reserved(generation, result, now_ms),
            IoResult::Synced(result) => {
                if writer
                    .syncing_since_ms()
                    .is_some_and(|since_ms| now_ms - since_ms >= SLOW_SYNC_MS)
                {
                    self.hub.shards[self.id.index()].report.lock().delayed_syncs += 1;
                }
                writer.synced(generation, result);
            }
        }
        self.report_log();
    }

    /// Whether I/O for `generation` may still be asked for.
    pub fn uses(&self, generation: Generation) -> bool {
        self.log.writer.holds(generation)
    }

    fn report_log(&mut self) {
        let log = &mut self.log;
        if log.writer.is_closed() {
            return;
        }
        let progress = log.writer.progress(self.hub.oldest_needed());
        // The fault goes first, so that a client who sees the effect of a repair is not refused.
        let fault = log.writer.fault();
        if fault != log.fault {
            log.fault = fault.clone();
            self.hub.set_log_fault(self.id, fault);
        }
        let mut report = self.hub.shards[self.id.index()].report.lock();
        report.unwritten_log_bytes = log.writer.unwritten_bytes();
        report.syncing_since_ms = log.writer.syncing_since_ms();
        drop(report);
        if std::mem::replace(&mut log.reported, progress) != progress {
            self.hub.update(|ledger| ledger.log_advanced(self.id, progress));
        }
    }
}
