//! Between a shard's parts and its segment: frames wait here for their seals, and the outcome of
//! each write and sync goes back to the ledger.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use shardkeep_aof::{
    Body, Fault, FrameBody, Generation, IoKind, IoRequest, LogWriter, Segment, SyncRule,
    WriteTicket,
};
use shardkeep_commands::Shard;

use super::ShardRunner;
use crate::ledger::{Ledger, Seal};

const KEPT_BODY_BYTES: usize = 1 << 20;
/// A sync that takes this long makes `everysec` miss its second.
const SLOW_SYNC: Duration = Duration::from_secs(2);
/// A direct write blocks the core if the disk stalls, so a slow one turns them off for a while.
const SLOW_DIRECT_WRITE_MS: u64 = 20;
const PAUSE_AFTER_SLOW_WRITE_MS: u64 = 10_000;

/// How an [`IoRequest`] went.
#[derive(Debug)]
pub enum IoResult {
    Wrote(io::Result<usize>),
    Synced(io::Result<()>),
    Reserved(io::Result<()>),
}

enum Pending {
    Frame(Body, Arc<Seal>),
    Switch(Option<Segment>),
}

#[derive(Default)]
pub(super) struct ShardLog {
    writer: LogWriter,
    /// As of the part that runs, which the writer may not have reached.
    is_on: bool,
    /// The part that runs is to have a frame although it has no effects.
    wants_mark: bool,
    unsealed: VecDeque<Pending>,
    spare_body: Vec<u8>,
    unwritten: VecDeque<(WriteTicket, Arc<Seal>)>,
    /// With the time at which each was sealed.
    unsynced: VecDeque<(WriteTicket, u64)>,
    reported_unsynced: Option<WriteTicket>,
    syncs_begun: Vec<(Generation, Instant)>,
    direct_writes_from_ms: u64,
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
    pub(super) fn keep_frame(
        &mut self,
        shard: &mut Shard,
        is_fed: bool,
        seal: &Arc<Seal>,
    ) -> (bool, Vec<Body>) {
        if std::mem::take(&mut self.wants_mark) {
            self.unsealed.push_back(Pending::Frame(Body::default(), seal.clone()));
            return (true, Vec::new());
        }
        let (frame, fed) = self.take_effects(shard, is_fed);
        (frame.map(|body| self.queue_frame(body, seal.clone())).is_some(), fed)
    }

    /// The body of the frame, if there is one, and the bodies for the feed. All shards' logs are on
    /// or off from the same ticket, so this also works for a shard that was lent to this one's core.
    #[inline]
    pub(super) fn take_effects(
        &mut self,
        shard: &mut Shard,
        is_fed: bool,
    ) -> (Option<Body>, Vec<Body>) {
        let messages = shard.messages.as_mut().filter(|messages| !messages.is_empty());
        let mut fed = Vec::from_iter(messages.map(|messages| messages.take_body(Vec::new())));
        let Some(effects) = shard.effects.as_mut().filter(|effects| !effects.is_empty()) else {
            return (None, fed);
        };
        let body = effects.take_body(std::mem::take(&mut self.spare_body));
        if is_fed {
            fed.push(body.clone());
        }
        if self.is_on {
            return (Some(body), fed);
        }
        self.keep_spare(body.into_spare());
        (None, fed)
    }

    #[inline]
    pub(super) fn queue_frame(&mut self, body: Body, seal: Arc<Seal>) {
        self.unsealed.push_back(Pending::Frame(body, seal));
    }

    pub(super) fn mark_clock(&mut self) {
        self.wants_mark = self.is_on;
    }

    fn keep_spare(&mut self, body: Vec<u8>) {
        if (self.spare_body.capacity()..=KEPT_BODY_BYTES).contains(&body.capacity()) {
            self.spare_body = body;
        }
    }

    pub(super) fn switch(&mut self, next: Option<Segment>) {
        self.is_on = next.is_some();
        self.unsealed.push_back(Pending::Switch(next));
    }
}

impl ShardRunner {
    /// Returns whether there were any, which must then be reported.
    pub(super) fn append_sealed_frames(&mut self) -> bool {
        self.take_pooled_frames();
        let (log, environment) = (&mut self.log, &self.hub.environment);
        let before = log.unsealed.len();
        // The pool's core would hear of a finished write only after its next batch.
        log.writer.set_hurry(self.stay.is_some());
        let is_due = |pending: &mut Pending| match pending {
            Pending::Frame(_, seal) => seal.header().is_some(),
            Pending::Switch(_) => true,
        };
        while let Some(pending) = log.unsealed.pop_front_if(is_due) {
            let now_ms = environment.monotonic_ms();
            match pending {
                Pending::Switch(next) => log.writer.switch(next, now_ms),
                Pending::Frame(body, seal) => {
                    let header = *seal.header().expect("it is sealed");
                    let spare = log.writer.append(&header, body);
                    log.keep_spare(spare);
                    log.unwritten.push_back((header.ticket, seal));
                    log.unsynced.push_back((header.ticket, now_ms));
                }
            }
        }
        log.unsealed.len() < before
    }

    /// Writes a few frames with a plain system call, if the disk has nothing else of this shard's to
    /// do. io_uring would hand them to a kernel worker, which costs far more than the write.
    pub fn write_directly(&mut self) {
        if self.log.unwritten.is_empty() {
            return;
        }
        let (rule, log, environment) = (self.sync_rule(), &mut self.log, &self.hub.environment);
        let start_ms = environment.monotonic_ms();
        if start_ms >= log.direct_writes_from_ms && log.writer.write_directly(start_ms, rule) {
            let end_ms = environment.monotonic_ms();
            if end_ms - start_ms > SLOW_DIRECT_WRITE_MS {
                log.direct_writes_from_ms = end_ms + PAUSE_AFTER_SLOW_WRITE_MS;
            }
            self.report_log();
        }
    }

    fn sync_rule(&self) -> SyncRule {
        self.hub.sync_rule(self.log.reported_unsynced)
    }

    /// Whether [`Self::next_io`] has a request.
    pub fn wants_io(&self) -> bool {
        let (hub, log) = (&*self.hub, &self.log);
        !log.unsynced.is_empty()
            && log.writer.wants_io(hub.environment.monotonic_ms(), self.sync_rule())
    }

    /// The next I/O to start for the log. Ask until there is none, after each turn and each result.
    pub fn next_io(&mut self) -> Option<IoRequest> {
        let (rule, hub, log) = (self.sync_rule(), &*self.hub, &mut self.log);
        if log.writer.is_closed() {
            return None;
        }
        let request = log.writer.next_io(hub.environment.monotonic_ms(), rule)?;
        if let IoKind::Sync = request.kind {
            log.syncs_begun.push((request.generation, Instant::now()));
        }
        Some(request)
    }

    pub fn finish_io(&mut self, generation: Generation, result: IoResult) {
        let (log, now_ms) = (&mut self.log, self.hub.environment.monotonic_ms());
        match result {
            IoResult::Wrote(result) => log.writer.wrote(generation, result, now_ms),
            IoResult::Reserved(result) => log.writer.reserved(generation, result, now_ms),
            IoResult::Synced(result) => {
                let mut report = self.hub.shards[self.id.index()].report.lock();
                for (_, begun) in log.syncs_begun.extract_if(.., |(it, _)| *it == generation) {
                    report.sync_times.add(begun.elapsed());
                    report.delayed_syncs += u64::from(begun.elapsed() >= SLOW_SYNC);
                }
                log.writer.synced(generation, result);
            }
        }
        self.report_log();
    }

    /// Whether I/O for `generation` may still be asked for.
    pub fn uses(&self, generation: Generation) -> bool {
        self.log.writer.holds(generation)
    }

    pub(super) fn report_log(&mut self) {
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
        log.unsynced.drain(..log.unsynced.partition_point(|(it, _)| *it <= progress.synced));
        let (oldest_unsynced, since_ms) = log.unsynced.front().copied().unzip();
        let mut report = self.hub.shards[self.id.index()].report.lock();
        report.unwritten_log_bytes = log.writer.unwritten_bytes();
        report.syncing_since_ms = log.writer.syncing_since_ms();
        report.unsynced_since_ms = since_ms;
        drop(report);
        if std::mem::replace(&mut log.reported_unsynced, oldest_unsynced) != oldest_unsynced {
            self.hub.update(|ledger| ledger.set_oldest_unsynced(self.id, oldest_unsynced));
        }
        let mut completes_a_ticket = false;
        while let Some((_, seal)) = log.unwritten.pop_front_if(|(it, _)| *it <= progress.written) {
            completes_a_ticket |= seal.count_written();
        }
        if completes_a_ticket {
            self.hub.update(Ledger::advance);
        }
    }
}
