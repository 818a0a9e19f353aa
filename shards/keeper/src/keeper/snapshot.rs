//! Runs one snapshot, from its cut to its file, for a dump, the log's base or replicas.

use std::path::PathBuf;
use std::sync::Arc;

use shardkeep_aof::{Relation, Segment};
use shardkeep_disk::{DiskError, File};
use shardkeep_engine::{Cut, LogChange, Ticket};

use super::base::NewBase;
use super::{Keeper, SAVE_RETRY_MS};
use crate::handle::Responder;
use crate::rdb_file::{Finished, RdbFile};
use crate::{Answer, BackupCut, JobKind, Parcel, Refusal};

pub(super) enum Goal {
    /// With the client of SAVE, if it is that.
    Dump(Option<Responder>),
    LastDump {
        force: bool,
        responder: Responder,
    },
    Base(Box<NewBase>),
    Backup {
        cut: Parcel<BackupCut>,
        responder: Responder,
    },
    Transfer {
        number: u64,
        file: Parcel<Arc<dyn File>>,
        responder: Responder,
    },
}

pub(super) struct Snapshot {
    pub(super) goal: Goal,
    ticket: Ticket,
    /// `None` once it is cancelled. The cursors must still run to their ends.
    file: Option<RdbFile>,
    started_ms: u64,
}

impl Goal {
    fn kind(&self) -> JobKind {
        if let Self::Base(_) = self { JobKind::Rewrite } else { JobKind::Save }
    }
}

impl Keeper {
    pub(super) fn create_file(&self, path: PathBuf) -> Result<RdbFile, DiskError> {
        RdbFile::create(&*self.disk, &path, self.policy.compress, self.hub.clock_ms())
    }

    pub(super) fn begin_dump(&mut self, goal: Goal) {
        match self.create_file(self.policy.dump_path.clone()) {
            Ok(file) => self.begin_snapshot(goal, file, Vec::new()),
            Err(error) => self.finish_dump(goal, None, Err(error), 0),
        }
    }

    pub(super) fn begin_transfer(
        &mut self,
        number: u64,
        file: Parcel<Arc<dyn File>>,
        responder: Responder,
    ) {
        match self.create_file(self.policy.dump_path.with_added_extension("outgoing")) {
            Ok(rdb) => {
                rdb.unlink(&*self.disk);
                self.begin_snapshot(Goal::Transfer { number, file, responder }, rdb, Vec::new())
            }
            Err(error) => responder(Err(Refusal::Failed(error.to_string()))),
        }
    }

    pub(super) fn begin_backup(
        &mut self,
        path: PathBuf,
        cut: Parcel<BackupCut>,
        responder: Responder,
    ) {
        match self.create_file(path) {
            Ok(file) => self.begin_snapshot(Goal::Backup { cut, responder }, file, Vec::new()),
            Err(error) => responder(Err(Refusal::Failed(error.to_string()))),
        }
    }

    /// Takes the cut. The shards go on in `segments`, if there are any.
    pub(super) fn begin_snapshot(&mut self, goal: Goal, mut file: RdbFile, segments: Vec<Segment>) {
        let started_ms = self.hub.environment().monotonic_ms();
        let keys =
            self.hub.reports().iter().flat_map(|report| &report.dbs).map(|db| db.keys as u64).sum();
        let mut status = self.handle.edit_status();
        (status.job, status.job_keys_done, status.job_keys_total) =
            (Some((goal.kind(), started_ms)), 0, keys);
        drop(status);

        let mut segments = segments.into_iter();
        let cuts = self.cuts(|| Cut {
            log: segments.next().map_or(LogChange::None, LogChange::Switch),
            snapshot_compressed: Some(self.policy.compress),
            // Commands may follow that find such a key alive: a primary's, or any after the clock
            // has stepped back.
            keeps_expired: !matches!(goal, Goal::Dump(_) | Goal::LastDump { .. }),
            ..Cut::default()
        });
        let ticket = if let Goal::Transfer { number, .. } = goal {
            let (ticket, db) = self.hub.cut_for_replicas(cuts, number);
            file.prepare_for_replicas(db);
            ticket
        } else {
            self.hub.cut(cuts, matches!(goal, Goal::LastDump { .. }))
        };
        self.snapshot = Some(Snapshot { goal, ticket, file: Some(file), started_ms });
        self.apply_policy();
    }

    /// Drops the running snapshot's file, unless someone waits for it.
    pub(super) fn cancel_background_snapshot(&mut self) {
        let Some(Snapshot { goal, file, .. }) = &mut self.snapshot else { return };
        let is_background = match goal {
            Goal::Dump(responder) => responder.is_none(),
            Goal::LastDump { .. } | Goal::Transfer { .. } => false,
            Goal::Base(base) => base.is_optional(),
            Goal::Backup { .. } => true,
        };
        if is_background
            && !self.hub.has_log_fault()
            && let Some(file) = file.take()
        {
            file.unlink(&*self.disk);
        }
    }

    /// Drops the running snapshot's file, and returns true, if it is a background save's.
    pub(super) fn cancel_dump(&mut self) -> bool {
        let Some(Snapshot { goal: Goal::Dump(None), file, .. }) = &mut self.snapshot else {
            return false;
        };
        file.take().map(|file| file.unlink(&*self.disk)).is_some()
    }

    /// Drops the running snapshot's file, if it is a rewrite's.
    pub(super) fn cancel_rewrite(&mut self) {
        if let Some(Snapshot { goal: Goal::Base(base), file, .. }) = &mut self.snapshot
            && base.is_optional()
            && let Some(file) = file.take()
        {
            file.unlink(&*self.disk);
        }
    }

    pub(super) fn continue_snapshot(&mut self) -> bool {
        let Some(snapshot) = &mut self.snapshot else { return false };
        if let Some(piece) = self.hub.snapshot.pop() {
            if let Some(file) = &mut snapshot.file {
                file.write(&*self.disk, piece, || self.hub.snapshot.pop_overflow());
                self.handle.edit_status().job_keys_done = file.keys();
            }
            return true;
        }
        let Some(cut_point) = self.hub.cut_point().filter(|_| self.hub.snapshot.finish()) else {
            return false;
        };
        let Snapshot { goal, ticket, file, started_ms } = self.snapshot.take().expect("it runs");
        let Some(file) = file else {
            self.end_job();
            return true;
        };
        if let Goal::Transfer { file: parcel, responder, .. } = goal {
            let result = file.into_file().map(|file| parcel.fill(file));
            self.end_job();
            responder(result.map(|()| Answer::Done).map_err(|it| Refusal::Failed(it.to_string())));
            return true;
        }
        let with_checksum =
            self.policy.checksum_dumps || matches!(goal, Goal::Base(_) | Goal::Backup { .. });
        let relation = match &goal {
            Goal::Base(base) => Relation::At(self.history_of_base(base, cut_point), cut_point),
            _ => self.relation_to_log(cut_point),
        };
        let provenance = self.provenance(file.keys(), relation);
        let result = file.publish(&*self.disk, with_checksum, &provenance);
        let duration_ms = self.hub.environment().monotonic_ms() - started_ms;
        match goal {
            Goal::Base(base) => self.finish_base(*base, cut_point, result, duration_ms),
            Goal::Backup { cut, responder } => {
                let history = self.log.as_ref().map(|log| log.manifest.history);
                cut.fill(BackupCut { history, ticket: cut_point, time_ms: provenance.time_ms });
                self.end_job();
                responder(
                    result.map(|_| Answer::Done).map_err(|it| Refusal::Failed(it.to_string())),
                );
            }
            dump => self.finish_dump(dump, Some(ticket), result, duration_ms),
        }
        true
    }

    /// Call it once the outcome is in the status, and before anyone is told.
    pub(super) fn end_job(&mut self) {
        self.apply_policy();
        self.handle.edit_status().job = None;
    }

    fn finish_dump(
        &mut self,
        goal: Goal,
        cut: Option<Ticket>,
        result: Result<Finished, DiskError>,
        duration_ms: u64,
    ) {
        let now_ms = self.hub.environment().monotonic_ms();
        let saved_changes = self.changes_at_cut();
        // First, so that whoever sees the outcome finds writes treated accordingly.
        self.guard_writes(result.is_err());
        let mut status = self.handle.edit_status();
        status.last_save_duration_ms = Some(duration_ms);
        status.last_save_error = result.as_ref().err().map(DiskError::to_string);
        match &result {
            Ok(Finished { size, .. }) => {
                tracing::info!(
                    "DB saved on disk: {} keys, {size} bytes, {duration_ms} ms",
                    status.job_keys_done
                );
                status.saves += 1;
                status.saved_changes = saved_changes;
                status.last_save_unix_ms = self.hub.environment().wall_ms();
                (self.last_save_ms, self.next_save_ms) = (now_ms, now_ms);
            }
            Err(error) => {
                tracing::warn!("The save failed, and the old dump stands: {error}");
                self.next_save_ms = now_ms + SAVE_RETRY_MS;
            }
        }
        drop(status);
        self.end_job();

        let result =
            result.map(|_| Answer::Done).map_err(|error| Refusal::Failed(error.to_string()));
        match goal {
            Goal::LastDump { force, responder } if result.is_ok() || force => {
                self.stop_after(cut, responder)
            }
            Goal::LastDump { responder, .. } => {
                self.hub.reopen();
                responder(result);
            }
            Goal::Dump(Some(responder)) => responder(result),
            Goal::Dump(None) | Goal::Base(_) | Goal::Backup { .. } | Goal::Transfer { .. } => {}
        }
    }
}
