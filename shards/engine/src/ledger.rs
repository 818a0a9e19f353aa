//! The order: it hands out tickets, and follows each until it commits.
//!
//! A ticket is *sealed* once it and all before it have run. Only then is it known which shards had
//! effects, so only then does it get a write ticket, and only if some had. That keeps write tickets
//! dense without logging anything for parts that changed nothing. It *commits* once every frame up
//! to it is written, or synced if it was issued under `always`.

use std::collections::VecDeque;
use std::sync::Arc;

use shardkeep_aof::{FrameHeader, Position, Progress, ShardId, WriteTicket};
use shardkeep_commands::Event;
use smallvec::SmallVec;

use crate::Listener;
use crate::batch::Batch;
use crate::claims::Claims;
use crate::feed::{Fed, Feed};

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

pub(crate) struct Delivery {
    pub(crate) batch: Arc<Batch>,
    pub(crate) ticket: Ticket,
    pub(crate) now_ms: i64,
    /// Its effects go to the replicas.
    pub(crate) is_fed: bool,
}

#[derive(Default)]
pub(crate) struct Mailbox {
    pub(crate) parts: VecDeque<Delivery>,
    /// The headers for this shard's unsealed frames, in order.
    pub(crate) seals: Vec<FrameHeader>,
    /// Committed, in ticket order.
    pub(crate) events: Vec<(Ticket, Arc<[Event]>)>,
}

/// A ticket that has not committed.
struct Open {
    now_ms: i64,
    durability: Durability,
    parts_left: usize,
    framed: SmallVec<[ShardId; 8]>,
    /// Once it is sealed: the newest write ticket up to and including it.
    through: WriteTicket,
    wake: SmallVec<[Listener; 2]>,
    events: Vec<(Position, Event)>,
    fed: Option<Fed>,
}

/// A shard's frames that are not written yet, and not synced yet.
#[derive(Default)]
struct Outstanding {
    unwritten: VecDeque<WriteTicket>,
    unsynced: VecDeque<WriteTicket>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) mailboxes: Vec<Mailbox>,
    pub(crate) claims: Claims,
    pub(crate) feed: Feed,
    pub(crate) durability: Durability,
    pub(crate) clock_ms: i64,
    pub(crate) committed: Ticket,
    pub(crate) points: LogPoints,
    /// The newest cut, and once it is sealed, the last write ticket before it.
    pub(crate) cut: (Ticket, Option<WriteTicket>),
    /// No ticket after this one is sealed.
    pub(crate) last_allowed: Option<Ticket>,
    /// How many open tickets wait for a sync.
    pub(crate) sync_demands: usize,
    /// To be rung once the lock is released; those with mail, and the others.
    pub(crate) mailed: SmallVec<[ShardId; 8]>,
    pub(crate) woken: SmallVec<[Listener; 8]>,
    /// The tickets after `committed`. The first `sealed` of them are.
    open: VecDeque<Open>,
    sealed: usize,
    outstanding: Vec<Outstanding>,
}

impl Ledger {
    pub(crate) fn new(shard_count: usize) -> Self {
        let mut ledger = Self::default();
        ledger.mailboxes.resize_with(shard_count, Mailbox::default);
        ledger.outstanding.resize_with(shard_count, Outstanding::default);
        ledger
    }

    fn newest(&self) -> Ticket {
        Ticket(self.committed.0 + self.open.len() as u64)
    }

    /// Opens the next ticket, for `parts` parts.
    pub(crate) fn open_ticket(&mut self, parts: usize, durability: Durability) {
        self.sync_demands += usize::from(durability == Durability::Synced);
        self.open.push_back(Open {
            now_ms: self.clock_ms,
            durability,
            parts_left: parts,
            framed: SmallVec::new(),
            through: WriteTicket::default(),
            wake: SmallVec::new(),
            events: Vec::new(),
            fed: None,
        });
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

    /// Queues the parts of `batch` under the newest ticket.
    pub(crate) fn deliver(&mut self, batch: &Arc<Batch>) {
        let (ticket, now_ms, is_fed) = (self.newest(), self.clock_ms, self.feed.is_on);
        for (shard, part) in ShardId::all(self.mailboxes.len()).zip(&batch.plan.parts) {
            if !part.steps.is_empty() {
                self.mailbox(shard).parts.push_back(Delivery {
                    batch: batch.clone(),
                    ticket,
                    now_ms,
                    is_fed,
                });
            }
        }
    }

    fn mailbox(&mut self, shard: ShardId) -> &mut Mailbox {
        if !self.mailed.contains(&shard) {
            self.mailed.push(shard);
        }
        &mut self.mailboxes[shard.index()]
    }

    pub(crate) fn part_ran(
        &mut self,
        ticket: Ticket,
        framed: Option<ShardId>,
        mut bodies: Vec<Vec<u8>>,
        events: Vec<(Position, Event)>,
    ) {
        let open = &mut self.open[(ticket.0 - self.committed.0 - 1) as usize];
        open.parts_left -= 1;
        open.framed.extend(framed);
        open.events.extend(events);
        if !bodies.is_empty()
            && let Fed::Effects(all) = open.fed.get_or_insert(Fed::Effects(Vec::new()))
        {
            all.append(&mut bodies);
        }
        self.advance();
    }

    /// Gives the events of a read a ticket of their own.
    pub(crate) fn add_events(&mut self, events: Vec<(Position, Event)>) {
        self.open_ticket(1, self.durability);
        self.part_ran(self.newest(), None, Vec::new(), events);
    }

    pub(crate) fn log_advanced(&mut self, shard: ShardId, progress: Progress) {
        let Outstanding { unwritten, unsynced } = &mut self.outstanding[shard.index()];
        unwritten.drain(..unwritten.partition_point(|ticket| *ticket <= progress.written));
        unsynced.drain(..unsynced.partition_point(|ticket| *ticket <= progress.synced));
        let point = |frames: fn(&Outstanding) -> &VecDeque<WriteTicket>| {
            let oldest = self.outstanding.iter().filter_map(|shard| frames(shard).front()).min();
            oldest.map_or(self.points.issued, |ticket| ticket.previous())
        };
        (self.points.written, self.points.synced) =
            (point(|o| &o.unwritten), point(|o| &o.unsynced));
        self.advance();
    }

    pub(crate) fn advance(&mut self) {
        while self.open.get(self.sealed).is_some_and(|open| open.parts_left == 0)
            && self.last_allowed.is_none_or(|last| self.committed.0 + (self.sealed as u64) < last.0)
        {
            self.seal_next();
        }
        while self.sealed > 0 && self.is_durable(&self.open[0]) {
            self.commit_next();
        }
    }

    fn seal_next(&mut self) {
        let open = &mut self.open[self.sealed];
        self.sealed += 1;
        let framed = std::mem::take(&mut open.framed);
        if !framed.is_empty() {
            self.points.issued = self.points.issued.next();
        }
        open.through = self.points.issued;
        if self.cut.0.0 == self.committed.0 + self.sealed as u64 {
            self.cut.1 = Some(self.points.issued);
            self.woken.push(Listener::Keeper);
        }
        let LogPoints { issued: ticket, synced, .. } = self.points;
        let header =
            FrameHeader { ticket, time_ms: open.now_ms, parts: framed.len() as u16, synced };
        for shard in framed {
            self.outstanding[shard.index()].unwritten.push_back(ticket);
            self.outstanding[shard.index()].unsynced.push_back(ticket);
            self.mailbox(shard).seals.push(header);
        }
    }

    fn is_durable(&self, open: &Open) -> bool {
        match open.durability {
            Durability::Written => open.through <= self.points.written,
            Durability::Synced => open.through <= self.points.synced,
        }
    }

    fn commit_next(&mut self) {
        let Open { durability, mut wake, mut events, fed, .. } =
            self.open.pop_front().expect("it is sealed");
        self.sealed -= 1;
        self.committed.0 += 1;
        self.sync_demands -= usize::from(durability == Durability::Synced);
        if let Some(fed) = fed {
            self.feed.uncounted_bytes += fed.len_bytes();
            self.feed.committed.push(fed);
            wake.push(Listener::Feeder);
        }
        for listener in wake {
            if !self.woken.contains(&listener) {
                self.woken.push(listener);
            }
        }
        if events.is_empty() {
            return;
        }
        events.sort_by_key(|(position, _)| *position);
        let events: Arc<[Event]> = events.into_iter().map(|(_, event)| event).collect();
        for shard in ShardId::all(self.mailboxes.len()) {
            if events.iter().any(|event| event.concerns(shard)) {
                let ticket = self.committed;
                self.mailbox(shard).events.push((ticket, events.clone()));
            }
        }
    }
}
