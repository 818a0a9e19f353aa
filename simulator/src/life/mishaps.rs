//! What befalls a running server besides its disk's faults, and the checks that it has coped.

use shardkeep_disk::Disk;
use shardkeep_engine::Environment;

use super::Life;
use crate::Failure;
use crate::run::Run;

/// How far the server's clock may stand ahead of the machine's.
const MOST_CLOCK_LEAD_MS: i64 = 1500;

impl Life<'_, '_> {
    pub(super) fn step_clock(&mut self) -> Result<(), Failure> {
        let true_ms = self.true_ms();
        let Run { clock, features, random, tally, .. } = &mut *self.run;
        clock.peak_ms = clock.peak_ms.max(self.machine.hub.clock_ms());
        let step_ms = clock.step(true_ms, features, random);
        self.machine.world.0.lock().wall_ms += step_ms;
        tally.clock_steps += u64::from(step_ms != 0);
        match self.machine.hub.clock_ms() - self.machine.world.wall_ms() {
            0..=MOST_CLOCK_LEAD_MS => Ok(()),
            lead_ms => Err(Failure::WrongClock(lead_ms)),
        }
    }

    /// Someone removes the log's directory, or one file of it.
    pub(super) fn lose_files(&mut self) {
        let (Run { disk, random, promises, .. }, dir) =
            (&mut *self.run, &self.operator.policy.log_dir);
        if promises.is_log_on && self.operator.is_idle() {
            let mut names = disk.list(dir).unwrap_or_default();
            names.retain(|name| [".log", ".rdb", ".manifest"].iter().any(|it| name.ends_with(it)));
            let name = random.choice(names).filter(|_| random.bool());
            disk.destroy(&name.map_or(dir.clone(), |name| dir.join(name)));
            promises.is_log_lost = true;
        }
    }

    /// For a server that is healthy and idle, and has had time to look at its files.
    pub(super) fn check_log_files(&mut self) -> Result<(), Failure> {
        let (Run { disk, promises, tally, shards, .. }, status) =
            (&mut *self.run, self.machine.persistence.status());
        if std::mem::take(&mut promises.is_log_lost) {
            tally.lost_logs_replaced += u64::from(status.log_losses > 0);
        }
        let (failures, dir) = (status.rewrite_failures_in_a_row, &self.operator.policy.log_dir);
        drop(status);
        // A failed rewrite may leave segments for the next one, a replica its snapshot, and a failed
        // disk any reserve.
        let (files, reserves) = (disk.open_files(), disk.reserves_in(dir));
        let may_keep_reserves = disk.has_given_errors();
        if files > 2 * *shards + 1 || (reserves > *shards && !may_keep_reserves) {
            return Err(Failure::Leak { shards: *shards, files, reserves });
        }
        tally.failed_rewrites_checked += u64::from(failures > 0);
        Ok(())
    }
}
