//! Which core works on which shard.
//!
//! A shard's own core runs its parts, its chores and its log. But waking that core costs more than a
//! few commands do, so a core that has light work for another shard takes a turn on it as a guest.
//! Nobody waits for a shard: whoever finds it taken leaves word. For a guest, the holder then comes back
//! in its place, so a core that works through a run of loans takes on the others' too and wakes nobody.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, fence};

use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_commands::Attendant;
use shardkeep_engine::ShardRunner;

use super::log_io::LogIo;
use super::{Doorbell, Service};

/// A batch needs up to three: to run or lend, to take back, and to write its frames.
const ROUNDS: usize = 4;

struct Errands {
    are_taken: bool,
    /// Those that this core will visit: in this round, last first, and in the next.
    round: Vec<ShardId>,
    shards: Vec<ShardId>,
}

thread_local! {
    static ERRANDS: RefCell<Errands> =
        const { RefCell::new(Errands { are_taken: false, round: Vec::new(), shards: Vec::new() }) };
}

/// Says that `shard` has light work. False if this thread will not see to it.
pub fn take_errand(shard: ShardId) -> bool {
    ERRANDS.with_borrow_mut(|errands| {
        errands.shards.extend(errands.are_taken.then_some(shard));
        errands.are_taken
    })
}

/// This thread takes no more errands in this turn, and `ring`s the cores for those that it has.
pub fn drop_errands(ring: impl Fn(ShardId)) {
    ERRANDS.with_borrow_mut(|errands| {
        errands.are_taken = false;
        errands.round.drain(..).chain(errands.shards.drain(..)).for_each(ring);
    });
}

#[repr(align(128))]
pub struct Seat {
    runner: Mutex<ShardRunner>,
    /// Who has found it taken.
    wanted_by: AtomicU8,
    pub(super) doorbell: Arc<Doorbell>,
}

const OWNER: u8 = 1;
const GUEST: u8 = 2;

impl Seat {
    pub fn new(runner: ShardRunner, doorbell: Arc<Doorbell>) -> Self {
        Self { runner: Mutex::new(runner), wanted_by: AtomicU8::new(0), doorbell }
    }

    /// If the seat is taken, `work` is not done, and someone takes another turn once it is free.
    fn try_with(&self, shard: ShardId, role: u8, work: impl FnOnce(&mut ShardRunner)) {
        // The two fences make sure that either the holder sees the word, or the second try succeeds.
        let runner = self.runner.try_lock().or_else(|| {
            self.wanted_by.fetch_or(role, Relaxed);
            fence(SeqCst);
            self.runner.try_lock()
        });
        let Some(mut runner) = runner else { return };
        work(&mut runner);
        drop(runner);
        fence(SeqCst);
        if self.wanted_by.load(Relaxed) != 0 {
            let wanted_by = self.wanted_by.swap(0, SeqCst);
            if wanted_by & OWNER != 0 || (wanted_by == GUEST && !take_errand(shard)) {
                self.doorbell.ring();
            }
        }
    }
}

/// One core's hold on the shards.
pub struct Crew {
    own: ShardId,
    seats: Arc<[Seat]>,
    log: LogIo,
    /// As of the last turn on its own shard.
    pub(super) is_at_long_chore: bool,
}

impl Crew {
    pub(super) fn new(own: ShardId, seats: Arc<[Seat]>) -> Self {
        Self { own, seats, log: LogIo::default(), is_at_long_chore: false }
    }

    pub(super) fn begin_turn(&mut self) {
        ERRANDS.with_borrow_mut(|errands| errands.are_taken = true);
        if self.log.has_results() {
            let seat = &self.seats[self.own.index()];
            seat.try_with(self.own, OWNER, |runner| self.log.report_to(runner));
        }
    }

    /// The errands that are left wait for the next turn, which then follows at once.
    pub(super) fn end_turn(&mut self) {
        if ERRANDS.with_borrow(|errands| !errands.shards.is_empty()) {
            self.seats[self.own.index()].doorbell.ring();
        }
    }

    /// Takes a turn on this core's shard, and on those for which it has errands.
    pub fn work(&mut self, service: &mut (impl Service + Attendant + 'static), may_reclaim: bool) {
        self.log.collect_results(service.sockets());
        for round in 0..ROUNDS {
            let is_own_due = begin_round(self.own) || round == 0;
            while let Some(shard) = ERRANDS.with_borrow_mut(|errands| errands.round.pop()) {
                visit(shard, &self.seats[shard.index()], service, may_reclaim);
            }
            if is_own_due {
                self.seats[self.own.index()].try_with(self.own, OWNER, |runner| {
                    self.log.report_to(runner);
                    runner.pause_reclaiming(!may_reclaim);
                    runner.turn_attended(service);
                    self.is_at_long_chore = runner.is_at_long_chore();
                    strike_off(self.own);
                    runner.write_directly();
                    self.log.start_all(runner, service.sockets());
                });
            }
        }
    }
}

/// Returns whether there is an errand for `own`, which is left out.
fn begin_round(own: ShardId) -> bool {
    ERRANDS.with_borrow_mut(|Errands { round, shards, .. }| {
        let has_own = shards.contains(&own);
        round.extend(shards.drain(..).filter(|shard| *shard != own));
        round.sort_unstable_by(|first, second| second.cmp(first));
        round.dedup();
        has_own
    })
}

fn visit(shard: ShardId, seat: &Seat, guest: &mut (dyn Attendant + 'static), may_reclaim: bool) {
    let mut needs_owner = false;
    seat.try_with(shard, GUEST, |runner| {
        runner.pause_reclaiming(!may_reclaim);
        needs_owner = runner.turn_as_attended_guest(guest);
        strike_off(shard);
        runner.write_directly();
        needs_owner |= runner.wants_io();
    });
    if needs_owner {
        seat.doorbell.ring();
    }
}

/// A turn ends by appending the frames that it has sealed, so it leaves no errand for its own shard.
fn strike_off(shard: ShardId) {
    ERRANDS.with_borrow_mut(|errands| errands.shards.retain(|it| *it != shard));
}
