//! Which core works on which shard.
//!
//! A shard's own core runs its parts, its chores and its log. But waking that core costs more than a
//! few commands do, so a core that has light work for another shard takes a turn on it as a guest.
//! Nobody waits for a shard: whoever finds it taken leaves word, and its own core is rung.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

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
    /// Those that this core will visit.
    shards: Vec<ShardId>,
}

thread_local! {
    static ERRANDS: RefCell<Errands> =
        const { RefCell::new(Errands { are_taken: false, shards: Vec::new() }) };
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
        errands.shards.drain(..).for_each(ring);
    });
}

#[repr(align(128))]
pub struct Seat {
    runner: Mutex<ShardRunner>,
    /// Someone has found it taken.
    is_wanted: AtomicBool,
    pub(super) doorbell: Arc<Doorbell>,
}

impl Seat {
    pub fn new(runner: ShardRunner, doorbell: Arc<Doorbell>) -> Self {
        Self { runner: Mutex::new(runner), is_wanted: AtomicBool::new(false), doorbell }
    }

    /// If the seat is taken, `work` is not done, and the shard's core takes a turn once it is free.
    fn try_with(&self, work: impl FnOnce(&mut ShardRunner)) {
        // The two fences make sure that either the holder sees the word, or the second try succeeds.
        let runner = self.runner.try_lock().or_else(|| {
            self.is_wanted.store(true, Relaxed);
            fence(SeqCst);
            self.runner.try_lock()
        });
        let Some(mut runner) = runner else { return };
        work(&mut runner);
        drop(runner);
        fence(SeqCst);
        if self.is_wanted.load(Relaxed) && self.is_wanted.swap(false, SeqCst) {
            self.doorbell.ring();
        }
    }
}

/// One core's hold on the shards.
pub struct Crew {
    own: ShardId,
    seats: Arc<[Seat]>,
    pub(super) log: LogIo,
    /// This round's errands.
    round: Vec<ShardId>,
}

impl Crew {
    pub(super) fn new(own: ShardId, seats: Arc<[Seat]>) -> Self {
        Self { own, seats, log: LogIo::default(), round: Vec::new() }
    }

    pub(super) fn begin_turn(&mut self) {
        ERRANDS.with_borrow_mut(|errands| errands.are_taken = true);
        if self.log.has_results() {
            self.seats[self.own.index()].try_with(|runner| self.log.report_to(runner));
        }
    }

    pub(super) fn end_turn(&mut self) {
        drop_errands(|shard| self.seats[shard.index()].doorbell.ring());
    }

    /// Takes a turn on this core's shard, and on those for which it has errands.
    pub fn work(&mut self, service: &mut (impl Service + Attendant + 'static), may_reclaim: bool) {
        self.log.collect_results(service.sockets());
        for round in 0..ROUNDS {
            ERRANDS.with_borrow_mut(|errands| self.round.append(&mut errands.shards));
            self.round.sort_unstable();
            self.round.dedup();
            // Its own shard comes last, since only there may it run a script that all have come to.
            let is_own_due = round == 0 || self.round.contains(&self.own);
            for shard in self.round.drain(..).filter(|shard| *shard != self.own) {
                visit(shard, &self.seats[shard.index()]);
            }
            if is_own_due {
                self.seats[self.own.index()].try_with(|runner| {
                    self.log.report_to(runner);
                    runner.pause_reclaiming(!may_reclaim);
                    runner.turn_attended(service);
                    strike_off(self.own);
                    runner.write_directly();
                    self.log.start_all(runner, service.sockets());
                });
            }
        }
    }
}

fn visit(shard: ShardId, seat: &Seat) {
    let mut needs_owner = false;
    seat.try_with(|runner| {
        needs_owner = runner.turn_as_guest();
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
