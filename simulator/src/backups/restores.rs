//! Restores to random moments after a crash. Each must give the data of that moment, or refuse.

use std::path::Path;
use std::sync::Arc;

use shardkeep_aof::LogDir;
use shardkeep_backup::restore::{FetchError, RestoreError, Sources, Surroundings, Target};
use shardkeep_backup::{Archive, BackupError};
use shardkeep_disk::{Disk, File};
use shardkeep_keeper::{InTurn, Policy};

use super::archive_path;
use crate::Failure;
use crate::clock::Clock;
use crate::disk::{Faults, ROOT, SimDisk};
use crate::run::Run;
use crate::state::State;

const RESTORES_AFTER_A_CRASH: usize = 2;

struct Folders<'a> {
    disk: &'a SimDisk,
    scratch: &'a Path,
}

impl Surroundings for Folders<'_> {
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>, FetchError> {
        Ok(self
            .disk
            .open(&self.scratch.join(name))?
            .or(self.disk.open(&archive_path().join(name))?))
    }

    fn say(&self, message: &str) {
        assert!(!message.starts_with("Stepping over a damaged file"), "{message}");
    }
}

pub fn check_restores(run: &mut Run, policy: &Policy) -> Result<(), Failure> {
    let Run { disk, random, clock, chronicle, promises, tally, features, .. } = run;
    disk.set_faults(Faults::default());
    let (scratch, now_ms) = (&Path::new(ROOT).join("scratch"), clock.true_ms + 1);
    let (folders, shared) = (Folders { disk, scratch }, Arc::new(disk.clone()));
    let mut sources = Sources::as_of(now_ms);
    sources.add_names(&disk.list(&archive_path()).map_err(BackupError::from)?)?;
    let mut has_whole_log = false;
    if random.bool() {
        let log = LogDir::new(shared.clone(), policy.log_dir.clone(), &policy.log_prefix);
        let mut archive = Archive::open(shared, scratch)?;
        has_whole_log = sources.add_logs(&log, &mut archive, &folders).is_ok();
        sources.add_dump(disk, &policy.dump_path, Some(&log), &mut archive, &folders)?;
    }
    // Backups that began under a wrong clock cannot know what came before them.
    let times_ms = sources.catalogue.snapshots.iter().map(|snapshot| snapshot.time_ms);
    let first_ms = times_ms.filter(|ms| *ms >= Clock::default().true_ms).min();
    let has_kept_time = clock.first_error_ms.is_none();

    for _ in 0..RESTORES_AFTER_A_CRASH {
        let time_ms = chronicle.choose_time(random).filter(|ms| *ms <= now_ms);
        let target =
            match time_ms.filter(|ms| has_kept_time || first_ms.is_some_and(|it| it <= *ms)) {
                Some(time_ms) if random.u8(..6) > 0 => Target::Time(time_ms),
                _ if has_whole_log
                    && has_kept_time
                    && !promises.has_left_log()
                    && !promises.is_log_lost
                    && !promises.has_no_log =>
                {
                    Target::Newest
                }
                _ => continue,
            };
        let state = match sources.clone().restore(&target, &folders, &InTurn) {
            Ok(restored) => State::of_shards(&restored.shards),
            Err(RestoreError::NotCovered { .. } | RestoreError::NeedsTarget { .. }) => {
                tally.restores_refused += 1;
                continue;
            }
            Err(error) => return Err(Failure::RefusedRestore { target, cause: error.to_string() }),
        };
        let is_right = match target {
            Target::Time(time_ms) => {
                let now_ms = if features.has_subscriber && chronicle.was_serving(time_ms) {
                    i64::MIN
                } else {
                    clock.peak_ms
                };
                chronicle.states_at(time_ms).iter().any(|past| past.looks_like(&state, now_ms))
            }
            _ => {
                promises.allows_recovery(&state, clock.peak_ms, clock.peak_ms)
                    || sources.marks.doubt(&sources.catalogue.lines()).is_some()
            }
        };
        if !is_right {
            return Err(Failure::WrongRestore { target });
        }
        tally.restores_checked += 1;
        tally.restores_past_clock_steps +=
            u64::from(time_ms > clock.first_error_ms && !has_kept_time);
    }
    disk.destroy(scratch);
    Ok(())
}
