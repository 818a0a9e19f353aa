//! The keeper's state machine: which request or rule gets the one snapshot that can run at a time.

mod base;
mod lineage;
mod log;
mod replace;
mod snapshot;
mod start;
mod upkeep;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use lineage::Lineage;
use log::LiveLog;
use shardkeep_aof::Generation;
use shardkeep_disk::Disk;
use shardkeep_engine::{Cut, Durability, Hub, Listener, Ticket};
use snapshot::{Goal, Snapshot};
pub use start::Prospect;

use crate::handle::Responder;
use crate::load::LoadError;
use crate::{Answer, Persistence, Policy, Refusal, Request, SaveMode, SyncPolicy};

const EVERY_SECOND_MS: u64 = 1000;
const RARELY_MS: u64 = 30_000;
const SAVE_RETRY_MS: u64 = 5000;

/// Something that goes on when a ticket has committed.
enum Then {
    Respond(Responder),
    CloseLog(Responder),
    /// The shards have let go of a log that failed, or was replaced.
    Drained(Responder),
    Stop(Responder),
    FinishLoading,
}

type Claim = Box<dyn Fn() -> Result<(), String> + Send>;

pub struct Keeper {
    hub: Arc<Hub>,
    disk: Arc<dyn Disk>,
    handle: Arc<Persistence>,
    policy: Policy,
    random: fastrand::Rng,
    log: Option<LiveLog>,
    lineage: Lineage,
    /// The log is off, and its files could not be marked so yet.
    owes_off_mark: bool,
    /// The log's files are those of another server that is running.
    is_log_taken: bool,
    claim_directory: Option<Claim>,
    /// The directory whose log is a base alone, which this process wrote with the log off.
    lone_base_dir: Option<PathBuf>,
    /// The newest that the shards were given. They tell segments apart by it, so none is used twice.
    last_generation: Generation,
    snapshot: Option<Snapshot>,
    /// Requests that wait for the snapshot to end.
    queue: VecDeque<(Request, Responder)>,
    /// Nothing else starts meanwhile.
    awaited: Option<(Ticket, Then)>,
    last_save_ms: u64,
    next_save_ms: u64,
    next_rewrite_ms: u64,
    next_check_ms: u64,
    /// The shutdown at the head of the queue has had its try at mending the log.
    is_mending_to_stop: bool,
    is_stopped: bool,
    fatal: Option<LoadError>,
}

fn nobody() -> Responder {
    Box::new(|_| {})
}

impl Keeper {
    pub fn new(handle: Arc<Persistence>, disk: Arc<dyn Disk>, policy: Policy, seed: u64) -> Self {
        let hub = handle.hub().clone();
        let keeper = Self {
            last_save_ms: hub.environment().monotonic_ms(),
            hub,
            disk,
            handle,
            policy,
            random: fastrand::Rng::with_seed(seed),
            log: None,
            lineage: Lineage::default(),
            owes_off_mark: false,
            is_log_taken: false,
            claim_directory: None,
            lone_base_dir: None,
            last_generation: Generation::default(),
            snapshot: None,
            queue: VecDeque::new(),
            awaited: None,
            next_save_ms: 0,
            next_rewrite_ms: 0,
            next_check_ms: 0,
            is_mending_to_stop: false,
            is_stopped: false,
            fatal: None,
        };
        keeper.apply_policy();
        keeper
    }

    /// Before the start: says that backups read the log, so a rewrite must not delete it unread.
    pub fn serve_backups(&mut self) {
        self.handle.set_has_backups(true);
    }

    /// Before a start with the log off: says that a running server owns the log's files.
    pub fn leave_log_alone(&mut self) {
        self.is_log_taken = true;
    }

    /// `claim` is asked before a lost log is replaced. The directory may be a new one by then, which
    /// another server has taken.
    pub fn claim_directory_with(
        &mut self,
        claim: impl Fn() -> Result<(), String> + Send + 'static,
    ) {
        self.claim_directory = Some(Box::new(claim));
    }

    /// Does the next piece of work, which may block on the disk. After `false`, call again when the
    /// keeper is rung or 100 ms have passed. An error means that the server cannot start.
    pub fn step(&mut self) -> Result<bool, LoadError> {
        if self.is_stopped {
            return Ok(false);
        }
        for (request, responder) in self.handle.take_requests() {
            self.receive(request, responder);
        }
        // On an idle server, only this reading notices a step of the clock.
        self.hub.clock_ms();
        self.keep_up_log();
        let worked = if self.awaited.is_some() {
            self.resume_awaited()
        } else if self.snapshot.is_some() {
            self.continue_snapshot()
        } else if let Some((request, responder)) = self.queue.pop_front() {
            self.begin(request, responder);
            true
        } else {
            self.follow_rules()
        };
        self.publish_schedule();
        self.fatal.take().map_or(Ok(worked), Err)
    }

    /// Answers what can be answered while a snapshot runs, and queues the rest.
    fn receive(&mut self, request: Request, responder: Responder) {
        let running = self.snapshot.as_ref().map(|snapshot| &snapshot.goal);
        let is_saving = matches!(running, Some(Goal::Dump(None)));
        let is_transferring = matches!(running, Some(Goal::Transfer { .. } | Goal::Backup { .. }));
        let is_rewriting = matches!(running, Some(Goal::Base(_)));
        match request {
            Request::Save(_) if is_saving => responder(Err(Refusal::AlreadySaving)),
            Request::Save(SaveMode::Background) if is_rewriting => {
                responder(Err(Refusal::BusyRewriting))
            }
            Request::CancelSave => responder(self.cancel_save()),
            Request::Rewrite if is_rewriting => responder(Err(Refusal::AlreadyRewriting)),
            Request::Save(SaveMode::Schedule) if is_rewriting => self.schedule(request, responder),
            Request::Save(SaveMode::Background | SaveMode::Schedule) if is_transferring => {
                self.schedule(Request::Save(SaveMode::Schedule), responder)
            }
            Request::Rewrite if running.is_some() => self.schedule(request, responder),
            Request::Configure(policy) if self.is_minor_change(&policy) => {
                self.policy = *policy;
                self.apply_policy();
                responder(Ok(Answer::Done));
            }
            Request::Shutdown { .. } => {
                self.cancel_background_snapshot();
                self.queue.push_front((request, responder));
            }
            Request::Configure(ref policy) if is_rewriting && !policy.log_on => {
                self.cancel_background_snapshot();
                self.queue.push_back((request, responder));
            }
            _ => self.queue.push_back((request, responder)),
        }
    }

    fn cancel_save(&mut self) -> Result<Answer, Refusal> {
        if self.cancel_dump() {
            tracing::info!("The background save is cancelled, and the old dump stands");
            return Ok(Answer::Done);
        }
        let is_save =
            |(request, _): &(Request, _)| matches!(request, Request::Save(SaveMode::Schedule));
        let Some((_, responder)) =
            self.queue.iter().position(is_save).and_then(|at| self.queue.remove(at))
        else {
            let cause = "Background saving is currently not in progress or scheduled";
            return Err(Refusal::Failed(cause.to_owned()));
        };
        // Its client may not have been answered yet.
        responder(Ok(Answer::Scheduled));
        self.publish_schedule();
        Ok(Answer::Scheduled)
    }

    fn is_minor_change(&self, policy: &Policy) -> bool {
        let is_queued =
            self.queue.iter().any(|(queued, _)| matches!(queued, Request::Configure(_)));
        !is_queued && policy.log_on == self.policy.log_on && !self.needs_barrier(policy)
    }

    fn needs_barrier(&self, policy: &Policy) -> bool {
        policy.log_on && policy.sync == SyncPolicy::Always && self.policy.sync != SyncPolicy::Always
    }

    fn schedule(&mut self, request: Request, responder: Responder) {
        let kind = std::mem::discriminant(&request);
        if !self
            .queue
            .iter()
            .any(|(queued, _)| is_scheduled(queued) && std::mem::discriminant(queued) == kind)
        {
            self.queue.push_back((request, nobody()));
        }
        self.publish_schedule();
        responder(Ok(Answer::Scheduled));
    }

    fn publish_schedule(&self) {
        let mut status = self.handle.edit_status();
        let mut queued = self.queue.iter().map(|(request, _)| request);
        status.is_rewrite_scheduled =
            queued.clone().any(|request| matches!(request, Request::Rewrite));
        status.is_save_scheduled = queued.any(|request| matches!(request, Request::Save(_)));
    }

    fn begin(&mut self, request: Request, responder: Responder) {
        match request {
            Request::Save(SaveMode::Wait) => self.begin_dump(Goal::Dump(Some(responder))),
            Request::Save(_) => {
                self.begin_dump(Goal::Dump(None));
                responder(Ok(Answer::Started));
            }
            Request::Rewrite => {
                let result = self.begin_rewrite();
                responder(result.map(|()| Answer::Started));
            }
            Request::Configure(policy) => self.configure(*policy, responder),
            Request::Shutdown { save, force } => self.shut_down(save, force, responder),
            Request::Transfer { number, file } => self.begin_transfer(number, file, responder),
            Request::Backup { path, cut } => self.begin_backup(path, cut, responder),
            Request::Replace(data) => self.replace(data.take().unwrap_or_default(), responder),
            Request::CancelSave => unreachable!("it is never queued"),
        }
    }

    /// After a failed sync or a loss of files, memory is the only sure copy of some writes. So a new
    /// base is tried first.
    fn shut_down(&mut self, save: bool, force: bool, responder: Responder) {
        let (has_tried, is_lost) =
            (std::mem::take(&mut self.is_mending_to_stop), self.is_log_lost());
        let needs_rewrite = self.hub.log_fault().is_some_and(|fault| fault.needs_rewrite);
        if needs_rewrite && self.log.is_some() && !has_tried {
            self.is_mending_to_stop = true;
            self.queue.push_front((Request::Shutdown { save, force }, responder));
            _ = self.begin_rewrite();
        } else if save {
            self.begin_dump(Goal::LastDump { force, responder });
        } else if is_lost && !force {
            let cause = "the log's files are lost, and a new log could not be written";
            responder(Err(Refusal::Failed(cause.to_owned())));
        } else {
            self.stop_after(None, responder);
        }
    }

    fn configure(&mut self, policy: Policy, responder: Responder) {
        let (needs_barrier, was_on) = (self.needs_barrier(&policy), self.policy.log_on);
        self.policy = policy;
        self.apply_policy();
        match (was_on, self.policy.log_on) {
            (false, true) => self.turn_log_on(Some(responder)),
            (true, false) => self.turn_log_off(responder),
            _ if needs_barrier => {
                self.awaited =
                    Some((self.hub.sync_barrier(Listener::Keeper), Then::Respond(responder)))
            }
            _ => responder(Ok(Answer::Done)),
        }
    }

    fn apply_policy(&self) {
        let is_held = self.policy.hold_syncs_during_snapshots && self.snapshot.is_some();
        let (durability, interval_ms) = match self.policy.sync {
            SyncPolicy::Always => (Durability::Synced, EVERY_SECOND_MS),
            SyncPolicy::EverySecond if !is_held => (Durability::Written, EVERY_SECOND_MS),
            _ => (Durability::Written, RARELY_MS),
        };
        self.hub.set_sync_policy(durability, interval_ms);
        self.guard_writes(self.handle.edit_status().last_save_error.is_some());
    }

    /// `stop-writes-on-bgsave-error`
    fn guard_writes(&self, has_save_failed: bool) {
        let stops = self.policy.stop_writes_on_save_error && !self.policy.save_rules.is_empty();
        self.handle.set_save_failure_stops_writes(has_save_failed && stops);
    }

    fn cuts(&self, cut: impl FnMut() -> Cut) -> Vec<Cut> {
        std::iter::repeat_with(cut).take(self.hub.shard_count()).collect()
    }

    /// Takes the last cut, unless a dump has, and stops once it is synced.
    fn stop_after(&mut self, last_cut: Option<Ticket>, responder: Responder) {
        let ticket = last_cut.unwrap_or_else(|| self.hub.cut(self.cuts(Cut::default), true));
        self.awaited = Some((ticket, Then::Stop(responder)));
    }

    fn resume_awaited(&mut self) -> bool {
        // A fault may keep the ticket from ever committing, and mending it needs the keeper. But
        // the cut must be sealed first, or a later frame could call the abandoned ones synced.
        let is_abandoned = self.hub.has_log_fault() && self.hub.cut_point().is_some();
        let is_due = |(ticket, then): &mut (Ticket, Then)| {
            self.hub.is_committed(*ticket)
                || (is_abandoned && !matches!(then, Then::Drained(_) | Then::FinishLoading))
        };
        let Some((ticket, then)) = self.awaited.take_if(is_due) else { return false };
        let is_synced = self.hub.is_committed(ticket);
        match then {
            Then::Respond(responder) if !is_synced => {
                responder(Err(Refusal::NotSynced));
            }
            Then::Respond(responder) | Then::Drained(responder) => responder(Ok(Answer::Done)),
            Then::CloseLog(responder) if !is_synced => {
                // Nobody wants these writes logged any more, so their clients need not wait.
                self.close_log(false);
                self.hub.release_generations_before(Generation(u64::MAX));
                self.awaited = Some((ticket, Then::Drained(responder)));
            }
            Then::CloseLog(responder) => {
                self.close_log(true);
                responder(Ok(Answer::Done));
            }
            Then::Stop(responder) => {
                self.close_log(is_synced);
                self.is_stopped = true;
                responder(Ok(Answer::Done));
            }
            Then::FinishLoading => self.handle.finish_loading(),
        }
        true
    }

    fn follow_rules(&mut self) -> bool {
        let now_ms = self.hub.environment().monotonic_ms();
        if now_ms >= self.next_rewrite_ms
            && let Some(reason) = self.reason_to_rewrite()
        {
            tracing::info!("Rewriting the log: {reason}");
            _ = self.begin_rewrite();
            return true;
        }
        let changes = self.hub.reports().iter().map(|report| report.stats.changes).sum::<u64>();
        let changes = changes - self.handle.edit_status().saved_changes;
        let seconds = (now_ms - self.last_save_ms) / 1000;
        let is_due = self
            .policy
            .save_rules
            .iter()
            .any(|rule| changes >= rule.changes && seconds >= rule.seconds);
        // Refused writes add no changes, so a failed save is tried again whatever the rules say.
        if now_ms >= self.next_save_ms && (is_due || self.handle.save_failure_stops_writes()) {
            tracing::info!("{changes} changes in {seconds} seconds: saving");
            self.begin_dump(Goal::Dump(None));
            return true;
        }
        self.record_quiet_sync(now_ms);
        false
    }
}

/// Whether its client has been answered already.
fn is_scheduled(request: &Request) -> bool {
    matches!(request, Request::Rewrite | Request::Save(SaveMode::Schedule))
}
