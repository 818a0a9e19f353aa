//! Finds one shard that is enough for RANDOMKEY, or for the first call of a SCAN.
//!
//! Their answers are wrong if that shard has too few keys while others have some. The choice rests on the
//! shards' reports, so the ticket step checks that no write has been placed on the shard since its report.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::ShardId;
use shardkeep_commands::Sample;
use smallvec::SmallVec;

use crate::{Hub, ShardReport, Ticket};

/// A shard as it has reported itself.
#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    pub(crate) shard: ShardId,
    /// The report shows all writes up to this one.
    pub(crate) ticket: Ticket,
    /// No key expires before this.
    pub(crate) due_ms: i64,
}

impl Hub {
    /// `None` if the command needs all shards.
    pub(crate) fn shard_for(&self, sample: Sample, db: u32) -> Option<Sighting> {
        let sight = |shard: ShardId| {
            let ShardReport { dbs, ticket, due_ms, .. } =
                &*self.shards[shard.index()].report.lock();
            let keys = dbs.get(db as usize).map_or(0, |db| db.keys);
            (keys, Sighting { shard, ticket: *ticket, due_ms: *due_ms })
        };
        match sample {
            Sample::First(wanted) => {
                let (keys, sighting) = sight(ShardId(0));
                // A scan counts expired keys too.
                (keys > wanted).then_some(Sighting { due_ms: i64::MAX, ..sighting })
            }
            Sample::Any => {
                let all: SmallVec<[_; 16]> = ShardId::all(self.shard_count()).map(sight).collect();
                let mut random = fastrand::Rng::with_seed(self.draws.fetch_add(1, Relaxed));
                let mut rank = random.choice(0..all.iter().map(|(keys, _)| keys).sum())?;
                let (_, sighting) = all.iter().find(|(keys, _)| {
                    rank.checked_sub(*keys).inspect(|rest| rank = *rest).is_none()
                })?;
                Some(*sighting).filter(|it| it.due_ms > self.environment.wall_ms())
            }
        }
    }
}
