//! When the shards sync, under `always`.
//!
//! Syncing as soon as possible splits the clients into groups that take turns, so that each sync
//! serves only some. If those just answered come back soon, it is faster to wait for them, and have
//! all shards sync together. So the next round waits, for at most twice as long as the last one took.
//! If that was in vain, the shards are left to themselves for a while.

use shardkeep_aof::WriteTicket;

use crate::LogPoints;

const LONGEST_WAIT_US: u64 = 2000;
const MOST_FREE_ROUNDS: u32 = 64;
const NO_LIMIT: WriteTicket = WriteTicket(u64::MAX);

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    Syncing {
        through: WriteTicket,
        began_us: u64,
        calls: u64,
    },
    Gathering {
        until_us: u64,
        awaited_calls: u64,
    },
}

#[derive(Default)]
pub(crate) struct SyncRounds {
    /// How many calls have come to wait for a sync since the start, and how many have had it.
    pub(crate) joined: u64,
    pub(crate) served: u64,
    phase: Phase,
    free_rounds: u32,
    /// How many rounds are free after the next wait in vain.
    back_off: u32,
}

impl SyncRounds {
    /// A shard syncs only if it has an unsynced frame up to this.
    pub(crate) fn horizon(&self) -> WriteTicket {
        match self.phase {
            Phase::Syncing { through, .. } if self.free_rounds == 0 => through,
            Phase::Gathering { .. } => WriteTicket::default(),
            _ => NO_LIMIT,
        }
    }

    /// When [`Self::step`] must be called again, on the monotonic clock.
    pub(crate) fn deadline_us(&self) -> Option<u64> {
        if let Phase::Gathering { until_us, .. } = self.phase { Some(until_us) } else { None }
    }

    pub(crate) fn step(&mut self, points: LogPoints, now_us: u64) {
        if let Phase::Syncing { through, began_us, calls } = self.phase
            && through <= points.synced
        {
            self.free_rounds = self.free_rounds.saturating_sub(1);
            self.phase = Phase::Idle;
            if self.free_rounds == 0 && calls + (self.joined - self.served) > 1 {
                let until_us = now_us + (2 * (now_us - began_us)).min(LONGEST_WAIT_US);
                // The last few are not worth waiting for.
                let awaited_calls = self.joined + calls - calls / 8;
                self.phase = Phase::Gathering { until_us, awaited_calls };
            }
        }
        if let Phase::Gathering { until_us, awaited_calls } = self.phase {
            if self.joined >= awaited_calls {
                (self.phase, self.back_off) = (Phase::Idle, self.back_off / 2);
            } else if now_us >= until_us {
                (self.phase, self.free_rounds) = (Phase::Idle, self.back_off);
                self.back_off = (2 * self.back_off + 1).min(MOST_FREE_ROUNDS);
            }
        }
        if matches!(self.phase, Phase::Idle) && points.synced < points.issued {
            let (through, calls) = (points.issued, self.joined - self.served);
            self.phase = Phase::Syncing { through, began_us: now_us, calls };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYNC_US: u64 = 500;

    #[derive(Default)]
    struct Server {
        rounds: SyncRounds,
        points: LogPoints,
        now_us: u64,
    }

    impl Server {
        /// `calls` come after `delay_us`, and are synced. Returns whether that had to wait.
        fn serve(&mut self, delay_us: u64, calls: u64) -> bool {
            let is_held = self.rounds.deadline_us().is_some();
            self.now_us += delay_us;
            self.rounds.step(self.points, self.now_us);
            self.rounds.joined += calls;
            self.points.issued = self.points.issued.next();
            self.rounds.step(self.points, self.now_us);
            assert!(self.rounds.horizon() >= self.points.issued);
            self.now_us += SYNC_US;
            (self.points.synced, self.rounds.served) = (self.points.issued, self.rounds.joined);
            self.rounds.step(self.points, self.now_us);
            is_held
        }
    }

    #[test]
    fn a_lone_client_never_waits() {
        let mut server = Server::default();
        assert!((0..10).all(|_| !server.serve(10, 1)));
    }

    #[test]
    fn clients_that_come_back_in_time_are_waited_for() {
        let mut server = Server::default();
        server.serve(0, 50);
        assert_eq!(server.rounds.deadline_us(), Some(3 * SYNC_US));
        assert!((0..100).all(|_| server.serve(SYNC_US / 2, 50)));
    }

    #[test]
    fn clients_that_come_back_too_late_are_seldom_waited_for() {
        let mut server = Server::default();
        let waits = (0..1000).filter(|_| server.serve(3 * SYNC_US, 50)).count();
        assert!((10..30).contains(&waits), "{waits}");
    }
}
