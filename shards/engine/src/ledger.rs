//! The order: it hands out tickets, and follows each until it commits.
//!
//! A ticket is *sealed* once it and all before it have run. Only then is it known which shards had
//! effects, so only then does it get a write ticket, and only if some had. That keeps write tickets
//! dense without logging anything for parts that changed nothing. It *commits* once every frame up
//! to it is written, or synced if it was issued under `always`.
//!
//! All cores share this behind one lock, so it hears of a ticket only from the last part to run and
//! the last frame to be written, whatever the number of shards.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::{Arc, OnceLock};

use shardkeep_aof::{Body, FrameHeader, ShardId, WriteTicket};
use shardkeep_commands::{Event, ShardSet};
use smallvec::SmallVec;

use crate::clock::Clock;
use crate::feed::{Fed, Feed};
use crate::hub::Places;
use crate::inbox::{Place, Stamp};
use crate::part::Events;
use crate::pool::Roster;
use crate::sampling::Sighting;
use crate::sync_rounds::SyncRounds;
use crate::{Listener, Traffic};

pub(crate) type Shards = SmallVec<[ShardId; 8]>;
/// Says whom to ring for a shard.
pub(crate) type Whom = fn(ShardId) -> Listener;
/// Committed, in ticket order.
pub type CommittedEvents = Vec<(Ticket, Arc<[Event]>)>;

/// A place in the one order. A batch that only reads shares the ticket before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub(crate) u64);

/// What a ticket's frames must be before it commits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Durability {
    #[default]
    Written,
    Synced,
}

/// How far the log has come, on all shards.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct LogPoints {
    pub issued: WriteTicket,
    pub written: WriteTicket,
    pub synced: WriteTicket,
}

/// What a ticket's parts left behind.
#[derive(Default)]
pub(crate) struct Outcome {
    /// The shards that have a frame.
    pub(crate) framed: Shards,
    pub(crate) events: Events,
    /// The effects for the feed.
    pub(crate) bodies: Vec<Body>,
}

/// A ticket's events in their order, made ready before the ledger is locked.
pub(crate) struct News {
    events: Arc<[Event]>,
    bytes: usize,
    /// `None` if they concern every core.
    cores: Option<ShardSet>,
}

impl News {
    #[inline]
    pub(crate) fn of(mut events: Events) -> Option<Self> {
        if events.is_empty() {
            return None;
        }
        events.sort_by_key(|(position, _)| *position);
        let events: Arc<[Event]> = events.into_iter().map(|(_, event)| event).collect();
        let bytes = events.iter().map(Event::memory_bytes).sum();
        Some(Self { cores: events.iter().map(Event::only_core).collect(), bytes, events })
    }
}

/// What the ledger and a ticket's shards share of its frames.
pub(crate) struct Seal {
    header: OnceLock<FrameHeader>,
    unwritten: AtomicUsize,
    worker: Whom,
}

impl Seal {
    /// `worker` says whom to ring for each frame, once it is sealed.
    pub(crate) fn new(worker: Whom) -> Self {
        Self { header: OnceLock::new(), unwritten: AtomicUsize::new(0), worker }
    }

    pub(crate) fn header(&self) -> Option<&FrameHeader> {
        self.header.get()
    }

    /// True for the last frame, whose shard must then have the ledger advance.
    pub(crate) fn count_written(&self) -> bool {
        let unwritten = self.unwritten.fetch_sub(1, AcqRel);
        assert!(unwritten > 0, "each frame is written once, and only after its seal");
        unwritten == 1
    }
}

/// A ticket that has not committed.
struct Open {
    now_ms: i64,
    durability: Durability,
    has_run: bool,
    /// It marks a step of the clock.
    is_mark: bool,
    /// How many calls wait for it, if it waits for a sync.
    calls: u64,
    frames: Option<(Shards, Arc<Seal>)>,
    /// Once it is sealed: the newest write ticket up to and including it.
    through: WriteTicket,
    wake: SmallVec<[Listener; 2]>,
    news: Option<News>,
    fed: Option<Fed>,
}

/// The end of a shard's queue.
#[derive(Clone, Default)]
struct Queue {
    next_place: Place,
    last_write: Ticket,
}

/// Who is to be rung once the lock is released.
#[derive(Default)]
pub(crate) struct Notices {
    sealed: SmallVec<[(Shards, Whom); 2]>,
    pub(crate) with_events: Shards,
    woken: SmallVec<[Listener; 4]>,
}

impl Notices {
    pub(crate) fn listeners(&self) -> impl Iterator<Item = Listener> {
        let sealed =
            self.sealed.iter().flat_map(|(shards, worker)| shards.iter().copied().map(worker));
        let with_events = self.with_events.iter().copied().map(Listener::Core);
        sealed.chain(with_events).chain(self.woken.iter().copied())
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    /// For each core, with the size of all that it has to take.
    events: Vec<(CommittedEvents, usize)>,
    cores_with_events: usize,
    /// The largest of those sizes. The cores share each event.
    pub(crate) message_bytes: usize,
    pub(crate) feed: Feed,
    pub(crate) durability: Durability,
    pub(crate) clock: Clock,
    pub(crate) committed: Ticket,
    pub(crate) points: LogPoints,
    /// The newest cut, and once it is sealed, the last write ticket before it.
    pub(crate) cut: (Ticket, Option<WriteTicket>),
    pub(crate) cut_ms: i64,
    /// No ticket after this one is sealed.
    pub(crate) last_allowed: Option<Ticket>,
    /// How many open tickets wait for a sync.
    pub(crate) sync_demands: usize,
    pub(crate) sync_rounds: SyncRounds,
    pub(crate) notices: Notices,
    pub(crate) traffic: Traffic,
    /// The tickets after `committed`. The first `sealed` of them are.
    open: VecDeque<Open>,
    sealed: usize,
    queues: Vec<Queue>,
    last_pooled_write: Ticket,
    roster: Roster,
    /// The write tickets after `points.written`.
    unwritten: VecDeque<Arc<Seal>>,
    /// Each shard's oldest frame that is not synced, and the oldest of those.
    unsynced: Vec<Option<WriteTicket>>,
    oldest_unsynced: Option<WriteTicket>,
}

impl Ledger {
    pub(crate) fn new(shard_count: usize, clock: Clock) -> Self {
        Self {
            clock,
            events: vec![Default::default(); shard_count],
            queues: vec![Queue::default(); shard_count],
            roster: Roster::new(shard_count),
            unsynced: vec![None; shard_count],
            ..Self::default()
        }
    }

    fn newest(&self) -> Ticket {
        Ticket(self.committed.0 + self.open.len() as u64)
    }

    /// Opens the next ticket. One with parts waits for [`Self::ticket_ran`].
    pub(crate) fn open_ticket(&mut self, has_parts: bool, durability: Durability) {
        self.sync_demands += usize::from(durability == Durability::Synced);
        self.open.push_back(Open {
            now_ms: self.clock.now_ms,
            durability,
            has_run: !has_parts,
            is_mark: false,
            calls: 0,
            frames: None,
            through: WriteTicket::default(),
            wake: SmallVec::new(),
            news: None,
            fed: None,
        });
    }

    pub(crate) fn open_mark(&mut self) {
        self.open_ticket(true, self.durability);
        self.open.back_mut().expect("it was opened").is_mark = true;
    }

    pub(crate) fn unsealed_marks(&self) -> u64 {
        self.open.range(self.sealed..).filter(|open| open.is_mark).count() as u64
    }

    /// Goes on from the last ticket of a log that was loaded.
    pub(crate) fn resume(&mut self, last: WriteTicket) {
        assert_eq!(self.points, LogPoints::default(), "nothing is logged before the load");
        self.points = LogPoints { issued: last, written: last, synced: last };
    }

    /// Counts calls whose replies wait for the newest ticket.
    pub(crate) fn count_calls(&mut self, calls: usize) {
        if let Some(open) = self.open.back_mut().filter(|it| it.durability == Durability::Synced) {
            open.calls += calls as u64;
            self.sync_rounds.joined += calls as u64;
        }
    }

    /// Says what the ticket that was just opened feeds to the replicas.
    pub(crate) fn feed_newest(&mut self, fed: Fed) {
        self.open.back_mut().expect("a ticket is open").fed = Some(fed);
    }

    /// Rings `listener` when the newest ticket commits, and returns that ticket.
    pub(crate) fn await_newest(&mut self, listener: Option<Listener>) -> Ticket {
        if let (Some(open), Some(listener)) = (self.open.back_mut(), listener)
            && !open.wake.contains(&listener)
        {
            open.wake.push(listener);
        }
        self.newest()
    }

    /// Gives each of these parts its place in its shard's queue, under the newest ticket.
    #[inline]
    pub(crate) fn place(&mut self, parts: &mut [(ShardId, Place)], may_write: bool) -> Stamp {
        let newest = self.newest();
        for (shard, _) in parts.iter() {
            self.roster.release(*shard);
            if may_write {
                self.queues[shard.index()].last_write = newest;
            }
        }
        self.give_places(parts)
    }

    /// Likewise for a batch that runs in the pool, whose parts are the loans that it lacks. Also returns
    /// how many loans the pool must have had by then.
    pub(crate) fn place_in_pool(&mut self, parts: &mut Places, may_write: bool) -> (Stamp, u64) {
        if may_write {
            self.last_pooled_write = self.newest();
        }
        self.roster.call_in(parts);
        (self.give_places(parts), self.roster.count_batch())
    }

    #[inline]
    fn give_places(&mut self, parts: &mut [(ShardId, Place)]) -> Stamp {
        for (shard, place) in parts {
            let next = &mut self.queues[shard.index()].next_place;
            *place = std::mem::replace(next, next.wrapping_add(1));
        }
        let (now_ms, is_fed) = (self.clock.now_ms, self.feed.is_on);
        Stamp { ticket: self.newest(), now_ms, is_fed, pooled_before: self.roster.batches() }
    }

    /// Whether a part that is placed now would find its shard as it was reported.
    pub(crate) fn confirms(&self, sighting: &Sighting) -> bool {
        let last_write = self.queues[sighting.shard.index()].last_write.max(self.last_pooled_write);
        last_write <= sighting.ticket && self.clock.now_ms <= sighting.due_ms
    }

    pub(crate) fn ticket_ran(
        &mut self,
        ticket: Ticket,
        frames: Option<(Shards, Arc<Seal>)>,
        news: Option<News>,
        fed: Option<Fed>,
    ) {
        let open = &mut self.open[(ticket.0 - self.committed.0 - 1) as usize];
        assert!(!open.has_run, "a ticket runs once");
        (open.has_run, open.news, open.frames) = (true, news, frames);
        if open.fed.is_none() {
            open.fed = fed;
        }
        self.advance();
    }

    pub(crate) fn take_events(&mut self, core: ShardId) -> CommittedEvents {
        let (events, bytes) = std::mem::take(&mut self.events[core.index()]);
        self.cores_with_events -= usize::from(!events.is_empty());
        if self.cores_with_events == 0 {
            self.message_bytes = 0;
        } else if bytes == self.message_bytes {
            self.message_bytes = self.events.iter().map(|(_, bytes)| *bytes).max().unwrap_or(0);
        }
        events
    }

    /// Gives the events of a read a ticket of their own.
    pub(crate) fn add_news(&mut self, news: News) {
        self.open_ticket(true, self.durability);
        self.ticket_ran(self.newest(), None, Some(news), None);
    }

    /// A shard must say this of a frame before it counts the frame as written.
    pub(crate) fn set_oldest_unsynced(&mut self, shard: ShardId, ticket: Option<WriteTicket>) {
        let before = std::mem::replace(&mut self.unsynced[shard.index()], ticket);
        self.oldest_unsynced = if before.is_some() && before == self.oldest_unsynced {
            self.unsynced.iter().flatten().min().copied()
        } else {
            self.oldest_unsynced.into_iter().chain(ticket).min()
        };
        self.advance();
    }

    pub(crate) fn advance(&mut self) {
        while self.open.get(self.sealed).is_some_and(|open| open.has_run)
            && self.last_allowed.is_none_or(|last| self.committed.0 + (self.sealed as u64) < last.0)
        {
            self.seal_next();
        }
        while self.unwritten.pop_front_if(|seal| seal.unwritten.load(Acquire) == 0).is_some() {
            self.points.written = self.points.written.next();
        }
        let LogPoints { issued, written, synced: synced_before } = self.points;
        let synced = self.oldest_unsynced.map_or(written, |it| written.min(it.previous()));
        assert!(synced_before <= synced && synced <= written, "what is synced stays so");
        assert_eq!(written.0 + self.unwritten.len() as u64, issued.0, "write tickets are dense");
        self.points.synced = synced;
        while self.sealed > 0 && self.is_durable(&self.open[0]) {
            self.commit_next();
        }
    }

    /// Under `always`, after each change.
    pub(crate) fn step_sync_rounds(&mut self, now_us: u64) {
        let before = self.sync_rounds.horizon();
        self.sync_rounds.step(self.points, now_us);
        let after = self.sync_rounds.horizon();
        if after > before {
            let shards = ShardId::all(self.unsynced.len()).zip(&self.unsynced);
            let due =
                shards.filter(|(_, oldest)| oldest.is_some_and(|it| before < it && it <= after));
            self.notices.woken.extend(due.map(|(shard, _)| Listener::Core(shard)));
        }
    }

    fn seal_next(&mut self) {
        let open = &mut self.open[self.sealed];
        self.sealed += 1;
        if let Some((framed, seal)) = open.frames.take() {
            self.points.issued = self.points.issued.next();
            let (LogPoints { issued: ticket, synced, .. }, parts) = (self.points, framed.len());
            seal.unwritten.store(parts, Relaxed);
            let header = FrameHeader { ticket, time_ms: open.now_ms, parts: parts as u16, synced };
            assert!(seal.header.set(header).is_ok(), "a ticket is sealed once");
            self.traffic.messages += parts as u64;
            self.notices.sealed.push((framed, seal.worker));
            self.unwritten.push_back(seal);
        }
        open.through = self.points.issued;
        if self.cut.0.0 == self.committed.0 + self.sealed as u64 {
            self.cut.1 = Some(self.points.issued);
            self.notices.woken.push(Listener::Keeper);
        }
    }

    fn is_durable(&self, open: &Open) -> bool {
        match open.durability {
            Durability::Written => open.through <= self.points.written,
            Durability::Synced => open.through <= self.points.synced,
        }
    }

    fn commit_next(&mut self) {
        let Open { durability, through, calls, mut wake, news, fed, .. } =
            self.open.pop_front().expect("it is sealed");
        assert!(through <= self.points.written, "no reply shows what is not written");
        self.sealed -= 1;
        self.committed.0 += 1;
        self.sync_rounds.served += calls;
        self.sync_demands -= usize::from(durability == Durability::Synced);
        if let Some(fed) = fed {
            self.feed.uncounted_bytes += fed.len_bytes();
            self.feed.committed.push(fed);
            wake.push(Listener::Feeder);
        }
        self.notices.woken.extend(wake);
        match &news {
            Some(news @ News { cores: Some(cores), .. }) => {
                cores.iter().for_each(|core| self.tell(*core, news))
            }
            Some(news) => ShardId::all(self.events.len()).for_each(|core| self.tell(core, news)),
            None => {}
        }
    }

    fn tell(&mut self, core: ShardId, news: &News) {
        let (queue, queued_bytes) = &mut self.events[core.index()];
        self.cores_with_events += usize::from(queue.is_empty());
        queue.push((self.committed, news.events.clone()));
        *queued_bytes += news.bytes;
        self.message_bytes = self.message_bytes.max(*queued_bytes);
        self.notices.with_events.push(core);
    }
}
