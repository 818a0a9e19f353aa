//! One seed's run: start, work, crash, and again, on one disk.

use fastrand::Rng;

use crate::backups::Chronicle;
use crate::clock::Clock;
use crate::disk::SimDisk;
use crate::features::Features;
use crate::life::Life;
use crate::promises::Promises;
use crate::replica::Replica;
use crate::{Failure, Tally};

const LIVES: usize = 20;

/// What outlasts the server's lives.
pub struct Run<'a> {
    pub features: &'a Features,
    pub random: Rng,
    pub disk: SimDisk,
    pub shards: usize,
    pub clock: Clock,
    /// What each life went through, if there are backups.
    pub chronicle: Chronicle,
    pub promises: Promises,
    pub replica: Option<Replica<'a>>,
    pub tally: &'a mut Tally,
}

/// Runs one seed, and adds what happened to `tally`.
pub fn run(seed: u64, tally: &mut Tally) -> Result<(), Failure> {
    shardkeep_store::seed_hash(1);
    let (mut random, clock) = (Rng::with_seed(seed), Clock::default());
    let features = &Features::choose(&mut random);
    let disk = SimDisk::new(random.u64(..));
    let replica =
        features.has_replica.then(|| Replica::new(features, random.fork(), clock.true_ms));
    let (promises, chronicle) = Default::default();
    let mut run =
        Run { features, random, disk, shards: 1, clock, chronicle, promises, replica, tally };
    for _ in 0..LIVES {
        if run.random.u8(..3) == 0 {
            run.shards = run.random.usize(1..=8);
        }
        let mut life = Life::begin(&mut run)?;
        life.live()?;
        life.crash()?;
    }
    Ok(())
}
