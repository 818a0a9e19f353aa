//! Paces the deletion of expired keys.
//!
//! Where keys expire all the time, some page is always due. So the sweep goes in *rounds*, each over the pages
//! that were due when it began, and rests between them.

use shardkeep_commands::Db;

use super::ShardRunner;
use crate::inbox::Delivery;

/// A ticket takes one page, and one more for so many changes since the last. So it keeps up with the keys
/// that a busy shard gets, however long its turns are.
const CHANGES_PER_PAGE: u64 = 256;
const MOST_PAGES: u64 = 64;
/// Pages with less than this to delete are quick, and count apart.
const LEAN_DELETIONS: u64 = 32;
const MOST_LEAN_PAGES: u64 = 8;
/// A round may cost a frame and a pass over the pages, so deadlines are gathered for this long. After a long
/// round it is a millisecond for each page, up to the interval that Redis has.
pub(super) const SHORTEST_REST_MS: u64 = 20;
const LONGEST_REST_MS: u64 = 100;

#[derive(Default)]
pub(super) struct Sweep {
    round: Option<Round>,
    rests_until_ms: u64,
    /// The shard's count of changes at the last ticket.
    changes_seen: u64,
}

struct Round {
    began_ms: i64,
    pages: u64,
}

fn deletions(db: &mut Db) -> u64 {
    let stats = &db.shards_mut()[0].stats;
    stats.expired_keys + stats.expired_fields
}

impl ShardRunner {
    pub(super) fn is_sweep_due(&self) -> bool {
        let due_ms = self.shard.as_ref().expect("the shard is not lent").keyspace.due_ms();
        due_ms < i64::MAX
            && !self.hub.is_following()
            && self.hub.environment.monotonic_ms() >= self.sweep.rests_until_ms
            && due_ms < self.hub.environment.wall_ms()
            && self.hub.settings().sweeps_expired
    }

    pub(super) fn go_on_sweeping(&mut self, Delivery { batch, stamp, .. }: &Delivery) {
        let (hub, shard) = (&*self.hub, self.shard.as_mut().expect("the shard is not lent"));
        let seen = std::mem::replace(&mut self.sweep.changes_seen, shard.stats.changes);
        let earned_pages = shard.stats.changes.saturating_sub(seen) / CHANGES_PER_PAGE;
        let (mut pages, mut lean_pages) = (MOST_PAGES.min(1 + earned_pages), MOST_LEAN_PAGES);
        let round = self.sweep.round.get_or_insert(Round { began_ms: stamp.now_ms, pages: 0 });
        // The clock may have stepped back.
        let since_ms = round.began_ms.min(stamp.now_ms);

        let shards = std::slice::from_mut(shard);
        let mut db = Db::new(shards, hub.shard_count(), &batch.settings, stamp.now_ms);
        while pages > 0 && lean_pages > 0 {
            let before = deletions(&mut db);
            if db.sweep_due_since(since_ms, 1) {
                break;
            }
            let is_lean = deletions(&mut db) - before < LEAN_DELETIONS;
            *(if is_lean { &mut lean_pages } else { &mut pages }) -= 1;
            round.pages += 1;
        }
        self.progress.events.append(&mut db.into_events());

        if let Some(round) = self.sweep.round.take_if(|_| shard.keyspace.due_ms() >= since_ms) {
            let rest_ms = round.pages.clamp(SHORTEST_REST_MS, LONGEST_REST_MS);
            self.sweep.rests_until_ms = hub.environment.monotonic_ms() + rest_ms;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;

    use shardkeep_aof::ShardId;
    use shardkeep_commands::{Caller, Settings, Table};
    use shardkeep_resp::CommandList;
    use shardkeep_store::Garbage;

    use super::*;
    use crate::{Environment, Hub, Listener};

    #[derive(Default)]
    struct StillClock {
        now_ms: AtomicU64,
    }

    impl Environment for StillClock {
        fn ring(&self, _: Listener) {}

        fn wall_ms(&self) -> i64 {
            self.now_ms.load(Relaxed) as i64
        }

        fn monotonic_us(&self) -> u64 {
            self.now_ms.load(Relaxed) * 1000
        }

        fn discard(&self, _: Garbage) {}
    }

    fn run(runner: &mut ShardRunner, line: &str) {
        let words = CommandList::of(&Vec::from_iter(line.split(' ')));
        let command = Table::get().resolve(words.get(0)).ok().unwrap();
        let (shards, settings) = (runner.shard.as_mut_slice(), Settings::default());
        let mut db = Db::new(shards, 1, &settings, 0);
        db.execute(command, words.get(0), &Caller::default(), (0, None), &mut Vec::new());
    }

    #[test]
    fn a_round_takes_all_that_is_due_however_sparse_and_only_then_rests() {
        let clock = Arc::new(StillClock::default());
        let hub = Hub::new(1, Settings::default(), clock.clone());
        let mut runner = ShardRunner::new(hub, ShardId(0), 1);
        let fields: String = (0..100).map(|field| format!(" {field} v")).collect();
        (0..50_000).for_each(|n| run(&mut runner, &format!("SET lasting:{n} v")));
        for n in 0..500 {
            run(&mut runner, &format!("SET key:{n} v PX 10"));
            run(&mut runner, &format!("HSET hash:{n}{fields}"));
            run(&mut runner, &format!("HPEXPIRE hash:{n} 10 FIELDS 1 7"));
        }
        run(&mut runner, "SET late v PX 1005");

        let mut deleted_at = |now_ms| {
            clock.now_ms.store(now_ms, Relaxed);
            (0..200).for_each(|_| runner.turn());
            let stats = &runner.shard.as_ref().unwrap().stats;
            (stats.expired_keys, stats.expired_fields)
        };
        assert_eq!(deleted_at(1000), (500, 500));
        assert_eq!(deleted_at(1000 + SHORTEST_REST_MS - 1), (500, 500));
        assert_eq!(deleted_at(1000 + LONGEST_REST_MS), (501, 500));
    }
}
