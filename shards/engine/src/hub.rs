//! What the cores share: the ledger behind one lock, and copies of its state to read without it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};

use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use shardkeep_aof::{Body, Generation, ShardId, SyncRule, WriteTicket};
use shardkeep_commands::{Eviction, Memory, Settings};
use smallvec::SmallVec;

use crate::batch::{Batch, BatchBuilder, Chore, Cut, Part, Plan, Step};
use crate::claims::Claims;
use crate::clock::{Clock, Reading};
use crate::faults::Faults;
use crate::feed::{Fed, FeedGauges};
use crate::inbox::{Delivery, Inbox, Place, Stamp};
use crate::ledger::{CommittedEvents, Ledger, News, Outcome, Seal};
use crate::memory::Pressure;
use crate::pool::Pool;
use crate::{
    Durability, Environment, Listener, LogPoints, ShardReport, SnapshotQueue, Ticket, Traffic,
};

/// One hold of the ledger in this many is timed. It is prime, so as to meet every kind.
const TIMED_HOLDS: u64 = 31;
const MOST_MESSAGE_BYTES: usize = 32 << 20;

pub(crate) type Places = SmallVec<[(ShardId, Place); 8]>;

/// Keeps neighbouring shards' state off each other's cache lines.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct PerShard {
    has_parts: AtomicBool,
    has_events: AtomicBool,
    turns: AtomicU64,
    pub(crate) must_compact: AtomicBool,
    pub(crate) is_compacting: AtomicBool,
    inbox: Mutex<Inbox<Delivery>>,
    pub(crate) report: Mutex<ShardReport>,
    /// What batches in the pool have left for its log, in their order.
    pub(crate) pooled_frames: Mutex<Vec<(Body, Arc<Seal>)>>,
}

pub struct Hub {
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) shards: Box<[PerShard]>,
    pub(crate) pool: Pool,
    pub(crate) memory: Memory,
    pub(crate) pressure: Pressure,
    pub(crate) compactions: AtomicU64,
    /// Seeds the next choice of a shard by chance.
    pub(crate) draws: AtomicU64,
    pub snapshot: SnapshotQueue,
    pub(crate) feed: FeedGauges,
    pub(crate) ledger: Mutex<Ledger>,
    pub(crate) claims: RwLock<Claims>,
    pub(crate) has_claims: AtomicBool,
    pub(crate) clock_offset_ms: AtomicI64,
    settings: RwLock<Arc<Settings>>,
    committed: AtomicU64,
    message_bytes: AtomicUsize,
    sync_demanded: AtomicBool,
    sync_horizon: AtomicU64,
    /// When a round of syncs that is held back must begin, or 0.
    sync_deadline_us: AtomicU64,
    is_always: AtomicBool,
    sync_interval_ms: AtomicU64,
    oldest_needed: AtomicU64,
    pub(crate) faults: Mutex<Faults>,
    pub(crate) has_fault: AtomicBool,
}

impl Hub {
    pub fn new(
        shard_count: usize,
        settings: Settings,
        environment: Arc<dyn Environment>,
    ) -> Arc<Self> {
        let reading = Reading::exact(&*environment);
        Arc::new(Self {
            shards: (0..shard_count).map(|_| PerShard::default()).collect(),
            pool: Pool::new(shard_count),
            memory: Memory::new(shard_count),
            pressure: Pressure::default(),
            compactions: AtomicU64::new(0),
            draws: AtomicU64::new(reading.offset_ms() as u64),
            snapshot: SnapshotQueue::new(shard_count, environment.clone()),
            feed: FeedGauges::default(),
            ledger: Mutex::new(Ledger::new(shard_count, Clock::new(reading))),
            claims: RwLock::default(),
            has_claims: AtomicBool::new(false),
            clock_offset_ms: AtomicI64::new(reading.offset_ms()),
            settings: RwLock::new(Arc::new(settings)),
            committed: AtomicU64::new(0),
            message_bytes: AtomicUsize::new(0),
            sync_demanded: AtomicBool::new(false),
            sync_horizon: AtomicU64::new(u64::MAX),
            sync_deadline_us: AtomicU64::new(0),
            is_always: AtomicBool::new(false),
            sync_interval_ms: AtomicU64::new(1000),
            oldest_needed: AtomicU64::new(0),
            faults: Mutex::new(Faults::new(shard_count)),
            has_fault: AtomicBool::new(false),
            environment,
        })
    }

    pub fn shard_count(&self) -> usize {
        self.shards.len()
    }

    pub fn environment(&self) -> &dyn Environment {
        &*self.environment
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    pub(crate) fn eviction(&self) -> Option<Eviction> {
        self.settings.read().eviction
    }

    pub fn set_settings(&self, settings: Settings) {
        let eviction = settings.eviction;
        if std::mem::replace(&mut *self.settings.write(), Arc::new(settings)).eviction != eviction {
            self.leave_excess_to_chores();
        }
    }

    /// Changes the ledger, and then wakes those whom the change concerns.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let mut ledger = self.ledger.lock();
        ledger.traffic.holds += 1;
        let start = ledger.traffic.holds.is_multiple_of(TIMED_HOLDS).then(Instant::now);
        let result = change(&mut ledger);
        if ledger.durability == Durability::Synced || ledger.sync_rounds.deadline_us().is_some() {
            ledger.step_sync_rounds(self.environment.monotonic_us());
            self.sync_horizon.store(ledger.sync_rounds.horizon().0, Release);
            self.sync_deadline_us.store(ledger.sync_rounds.deadline_us().unwrap_or(0), Release);
        }
        let notices = std::mem::take(&mut ledger.notices);
        // Events show first: whoever has seen a reply must find those that came with it.
        for core in &notices.with_events {
            self.shards[core.index()].has_events.store(true, Release);
        }
        if ledger.feed.uncounted_bytes > 0 {
            let bytes = std::mem::take(&mut ledger.feed.uncounted_bytes);
            self.feed.waiting_bytes.fetch_add(bytes, Release);
        }
        if !notices.with_events.is_empty() {
            self.message_bytes.store(ledger.message_bytes, Relaxed);
        }
        self.committed.store(ledger.committed.0, Release);
        self.sync_demanded.store(ledger.sync_demands > 0, Release);
        if let Some(start) = start {
            ledger.traffic.held_nanos += start.elapsed().as_nanos() as u64 * TIMED_HOLDS;
        }
        drop(ledger);
        notices.listeners().for_each(|listener| self.environment.ring(listener));
        result
    }

    pub fn ring_cores(&self) {
        ShardId::all(self.shard_count())
            .for_each(|shard| self.environment.ring(Listener::Core(shard)));
    }

    /// At the start of a turn: moves the parts that have arrived for `shard` to the end of `into`.
    pub(crate) fn collect_parts(&self, shard: ShardId, into: &mut VecDeque<Delivery>) {
        let PerShard { has_parts, inbox, turns, .. } = &self.shards[shard.index()];
        // One core at a time has the turn.
        turns.store(turns.load(Relaxed) + 1, Relaxed);
        if has_parts.load(Acquire) {
            let mut inbox = inbox.lock();
            has_parts.store(false, Relaxed);
            into.extend(std::iter::from_fn(|| inbox.pop()));
        }
    }

    /// The events that have committed, for the clients of `core`.
    pub fn take_events(&self, core: ShardId) -> CommittedEvents {
        let has_events = &self.shards[core.index()].has_events;
        if !has_events.load(Acquire) {
            return Vec::new();
        }
        let mut ledger = self.ledger.lock();
        has_events.store(false, Relaxed);
        let events = ledger.take_events(core);
        let bytes = ledger.message_bytes;
        let bytes_before = self.message_bytes.swap(bytes, Relaxed);
        drop(ledger);
        if bytes_before >= MOST_MESSAGE_BYTES && bytes < MOST_MESSAGE_BYTES {
            self.ring_cores();
        }
        events
    }

    /// The messages that have committed, and that some core has yet to take.
    pub fn waiting_message_bytes(&self) -> usize {
        self.message_bytes.load(Relaxed)
    }

    /// Whether a snapshot, the feed or a core's subscribers have fallen behind. The cores are rung when
    /// that ends.
    #[inline]
    pub fn writers_must_wait(&self) -> bool {
        self.snapshot.writers_must_wait()
            || self.feed.is_full()
            || self.waiting_message_bytes() >= MOST_MESSAGE_BYTES
    }

    pub(crate) fn deliver(&self, batch: &Arc<Batch>, stamp: Stamp, places: Places) {
        for (part, (shard, place)) in places.into_iter().enumerate() {
            let PerShard { has_parts, inbox, .. } = &self.shards[shard.index()];
            let mut inbox = inbox.lock();
            inbox.put(place, Delivery { batch: batch.clone(), stamp, part });
            has_parts.store(true, Release);
            drop(inbox);
            self.environment.ring(batch.plan.worker()(shard));
        }
    }

    /// Tells the ledger that the last part of a ticket has run.
    #[inline]
    pub(crate) fn ticket_ran(&self, ticket: Ticket, outcome: Outcome, seal: Arc<Seal>) {
        let Outcome { framed, events, bodies } = outcome;
        let frames = (!framed.is_empty()).then_some((framed, seal));
        let (news, fed) = (News::of(events), (!bodies.is_empty()).then(|| Fed::of(bodies)));
        self.update(|ledger| ledger.ticket_ran(ticket, frames, news, fed));
    }

    pub(crate) fn chore_batch(
        &self,
        chores: impl IntoIterator<Item = (ShardId, Chore)>,
    ) -> Arc<Batch> {
        let mut plan = Plan::default();
        let (mut requests, mut is_light) = (BatchBuilder::default(), true);
        for (shard, chore) in chores {
            is_light &= matches!(chore, Chore::Reclaim | Chore::ComeHome);
            // New data comes with its own libraries.
            requests.changes_code |=
                matches!(&chore, Chore::Cut(cut) if cut.lock().keyspace.is_some());
            requests.may_write |= !matches!(chore, Chore::ComeHome);
            plan.parts.push(Part::new(shard, vec![Step::Chore(chore)]));
        }
        plan.is_light = is_light;
        Arc::new(Batch::new(requests, plan, self.settings(), None))
    }

    /// Takes a ticket for some shards' chores. `open` opens it.
    fn submit_chores<T>(
        &self,
        chores: impl IntoIterator<Item = (ShardId, Chore)>,
        open: impl FnOnce(&mut Ledger) -> T,
    ) -> T {
        let (batch, reading) = (self.chore_batch(chores), self.read_clock());
        let mut places = places_for(&batch.plan);
        let (result, stamp) = self.update(|ledger| {
            ledger.clock.advance(reading);
            (open(ledger), ledger.place(&mut places, batch.requests.may_write))
        });
        self.deliver(&batch, stamp, places);
        result
    }

    pub(crate) fn submit_chore(&self, shard: ShardId, chore: Chore) {
        self.submit_chores([(shard, chore)], |ledger| ledger.open_ticket(true, ledger.durability));
    }

    /// Takes a shard out of the pool, for the chores that it does between parts. That needs no ticket.
    pub(crate) fn call_home(&self, shard: ShardId) {
        self.submit_chores([(shard, Chore::ComeHome)], |_| {});
    }

    /// A ticket on all shards, with one [`Cut`] for each. The keeper is rung when it is sealed and
    /// when it commits.
    ///
    /// A last cut commits only once it is synced, and no later ticket is logged or answered until
    /// [`Self::reopen`].
    pub fn cut(&self, cuts: Vec<Cut>, is_last: bool) -> Ticket {
        self.cut_with(cuts, is_last, |_| {}).0
    }

    pub(crate) fn cut_with<T>(
        &self,
        cuts: Vec<Cut>,
        is_last: bool,
        then: impl FnOnce(&mut Ledger) -> T,
    ) -> (Ticket, T) {
        let chores = cuts.into_iter().map(|cut| Chore::Cut(Box::new(Mutex::new(cut))));
        self.submit_chores(ShardId::all(self.shard_count()).zip(chores), |ledger| {
            ledger.open_ticket(true, if is_last { Durability::Synced } else { ledger.durability });
            let ticket = ledger.await_newest(Some(Listener::Keeper));
            (ledger.cut, ledger.cut_ms) = ((ticket, None), ledger.clock.now_ms);
            ledger.last_allowed = is_last.then_some(ticket);
            (ticket, then(ledger))
        })
    }

    /// The last write ticket before the newest cut, once that cut is sealed.
    pub fn cut_point(&self) -> Option<WriteTicket> {
        self.ledger.lock().cut.1
    }

    /// The time of the newest cut.
    pub fn cut_ms(&self) -> i64 {
        self.ledger.lock().cut_ms
    }

    /// Calls off a last cut.
    pub fn reopen(&self) {
        self.update(|ledger| {
            ledger.last_allowed = None;
            ledger.advance();
        });
    }

    /// A ticket that commits once everything before it is synced, whatever the policy.
    pub fn sync_barrier(&self, listener: Listener) -> Ticket {
        let ticket = self.update(|ledger| {
            ledger.open_ticket(false, Durability::Synced);
            let ticket = ledger.await_newest(Some(listener));
            ledger.advance();
            ticket
        });
        self.ring_cores();
        ticket
    }

    #[inline]
    pub fn is_committed(&self, ticket: Ticket) -> bool {
        ticket <= self.commit_point()
    }

    #[inline]
    pub fn commit_point(&self) -> Ticket {
        Ticket(self.committed.load(Acquire))
    }

    /// For later tickets. A switch to `Synced` needs a [`Self::sync_barrier`] to cover earlier ones.
    pub fn set_sync_policy(&self, durability: Durability, interval_ms: u64) {
        self.update(|ledger| {
            ledger.durability = durability;
            self.is_always.store(durability == Durability::Synced, Relaxed);
        });
        self.ring_cores();
        self.sync_interval_ms.store(interval_ms, Relaxed);
    }

    /// If a round of syncs is held back: how soon some core must call [`Self::begin_due_syncs`].
    #[inline]
    pub fn time_to_sync_round(&self) -> Option<Duration> {
        let deadline_us = Some(self.sync_deadline_us.load(Acquire)).filter(|it| *it > 0)?;
        Some(Duration::from_micros(deadline_us.saturating_sub(self.environment.monotonic_us())))
    }

    #[inline]
    pub fn begin_due_syncs(&self) {
        if self.time_to_sync_round().is_some_and(|time| time.is_zero()) {
            self.update(|_| {});
        }
    }

    /// For the shard whose oldest unsynced frame this is.
    pub(crate) fn sync_rule(&self, oldest_unsynced: Option<WriteTicket>) -> SyncRule {
        if !self.sync_demanded.load(Acquire) {
            SyncRule::Every { ms: self.sync_interval_ms.load(Relaxed) }
        } else if !self.is_always.load(Relaxed) {
            SyncRule::Now
        } else if oldest_unsynced.is_some_and(|it| it.0 > self.sync_horizon.load(Acquire)) {
            SyncRule::Gathering
        } else {
            SyncRule::Always
        }
    }

    pub fn log_points(&self) -> LogPoints {
        self.ledger.lock().points
    }

    /// Says that a durable base holds, or that nobody wants, the writes of earlier generations.
    /// Whatever is left of those then counts as synced.
    pub fn release_generations_before(&self, generation: Generation) {
        self.oldest_needed.store(generation.0, Release);
        self.ring_cores();
    }

    pub(crate) fn oldest_needed(&self) -> Generation {
        Generation(self.oldest_needed.load(Acquire))
    }

    /// A fault may hold the commit point back for long. Reads then go on, except under `always`,
    /// which promises that no reply shows unsynced data.
    pub(crate) fn reads_pass_commit_point(&self) -> bool {
        self.has_log_fault() && !self.is_always.load(Relaxed)
    }

    pub fn reset_stats(&self) {
        for mut report in self.shards.iter().map(|shard| shard.report.lock()) {
            report.stats_at_reset = report.stats.clone();
        }
    }

    /// Since the start.
    pub fn traffic(&self) -> Traffic {
        self.ledger.lock().traffic
    }

    /// How often any core has taken a turn on any shard.
    pub fn shard_turns(&self) -> u64 {
        self.shards.iter().map(|shard| shard.turns.load(Relaxed)).sum()
    }

    /// How long the oldest frame that is not synced has waited, or 0.
    pub fn oldest_unsynced_age_ms(&self) -> u64 {
        let since_ms = self.shards.iter().filter_map(|it| it.report.lock().unsynced_since_ms).min();
        since_ms.map_or(0, |since_ms| self.environment.monotonic_ms() - since_ms)
    }

    /// Each shard as of its last part.
    pub fn reports(&self) -> Vec<ShardReport> {
        self.shards.iter().map(|shard| shard.report.lock().clone()).collect()
    }
}

pub(crate) fn places_for(plan: &Plan) -> Places {
    plan.parts.iter().map(|part| (part.shard, 0)).collect()
}
