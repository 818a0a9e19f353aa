//! Drives the real archiver in rounds, as the server's thread does.

mod chronicle;
mod restores;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError};

pub use chronicle::Chronicle;
use fastrand::Rng;
pub use restores::check_restores;
use shardkeep_aof::LogDir;
use shardkeep_backup::{Archive, Archiver, Kind, Retention};
use shardkeep_disk::Disk;
use shardkeep_keeper::{Answer, BackupCut, Parcel, Policy, Refusal, Request};

use crate::Failure;
use crate::disk::ROOT;
use crate::features::Features;
use crate::machine::Machine;

fn archive_path() -> PathBuf {
    Path::new(ROOT).join("backups")
}

struct Asked {
    kind: Kind,
    cut: Parcel<BackupCut>,
    answer: Receiver<Result<Answer, Refusal>>,
}

pub struct Backups {
    archiver: Option<Archiver>,
    retention: Retention,
    snapshot: Option<Asked>,
}

impl Backups {
    pub fn new(features: &Features, random: &mut Rng) -> Self {
        let mut retention =
            Retention { hourly: 48, daily: 31, manual: 2, log_hours: 48, log_bytes: u64::MAX };
        if features.has_clock_steps {
            // Once a start under a wrong clock has pruned the log, no time in it can be told.
            retention.log_hours = u32::MAX;
        } else if random.u8(..4) == 0 {
            retention.log_bytes = random.u64(..5_000);
        }
        Self { archiver: None, retention, snapshot: None }
    }

    pub fn round(
        &mut self,
        machine: &Machine,
        policy: &Policy,
        random: &mut Rng,
    ) -> Result<(), Failure> {
        let (disk, spool) = (Arc::new(machine.disk.clone()), Path::new(ROOT).join("spool"));
        let archiver = match &mut self.archiver {
            Some(archiver) => archiver,
            None => {
                let archive = Archive::open(disk.clone(), &archive_path())?;
                self.archiver.insert(Archiver::new(
                    machine.persistence.clone(),
                    archive,
                    true,
                    false,
                ))
            }
        };
        archiver.archive_log(&LogDir::new(
            disk.clone(),
            policy.log_dir.clone(),
            &policy.log_prefix,
        ))?;
        if let Some(asked) = &self.snapshot {
            let answer = asked.answer.try_recv();
            if answer == Err(TryRecvError::Empty) {
                return Ok(());
            }
            let Asked { kind, cut, .. } = self.snapshot.take().expect("it was asked for");
            if let Some(cut) = cut.take().filter(|_| matches!(answer, Ok(Ok(_)))) {
                archiver.add_snapshot(kind, cut, &spool)?;
            }
            _ = disk.remove(&spool);
        } else if let Some(kind) =
            archiver.due_snapshot(&self.retention).or((random.u8(..8) == 0).then_some(Kind::Manual))
        {
            let cut = Parcel::new(None);
            let answer = machine.ask_keeper(Request::Backup { path: spool, cut: cut.clone() });
            self.snapshot = Some(Asked { kind, cut, answer });
        }
        Ok(archiver.prune(&self.retention)?)
    }
}
