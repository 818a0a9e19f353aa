//! Starts the threads for `backup-dir`, and ends them when it changes.
//!
//! The old archive gets all that was written before the change. The new one starts as it would at a
//! start of the server: from the log's base, or where it already leads to the log, from there.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use anyhow::Context;
use shardkeep_admin::Backups;
use shardkeep_disk::OsDisk;
use shardkeep_s3::Store;

use super::archiver::archive_until_end;
use super::command::{Program, run_command_until_end};
use super::remote::upload_until_end;
use crate::server::{Duty, Server, Tenure, check_backup_senders, wait_within_timeout};

pub struct Handover {
    server: Arc<Server>,
    program: Option<Arc<Program>>,
    store: Option<Arc<Store>>,
    is_first: bool,
    stragglers: u32,
}

impl Handover {
    /// Starts the backups that the server is configured for.
    pub fn start(server: &Arc<Server>) -> anyhow::Result<Self> {
        let config = server.configuration.get();
        let store = Backups::remote_store(&config)?.map(Arc::new);
        check_backup_senders(&config)?;
        let line = Some(&config.backup_command).filter(|line| !line.is_empty());
        let program = line.map(|line| Program::parse(line).map(Arc::new)).transpose()?;
        let mut handover =
            Self { server: server.clone(), program, store, is_first: true, stragglers: 0 };
        handover.begin(config.backup_path())?;
        Ok(handover)
    }

    /// The life of the thread that follows `backup-dir`.
    pub fn run(mut self) {
        loop {
            let waiters = self.server.backups.wait_for_change();
            let wanted = self.server.configuration.get().backup_path();
            let current = self.server.backups.tenure.lock().clone();
            if current.as_ref().map(|tenure| &tenure.dir) != wanted.as_ref() {
                current.inspect(|tenure| self.end(tenure));
                if let Err(error) = self.begin(wanted) {
                    tracing::warn!("No backups are kept: {error:#}");
                    let failed = Duty { error: Some(error.to_string()), ..Duty::default() };
                    let tenure = self.server.backups.tenure.lock();
                    tenure.iter().for_each(|it| it.status.lock().archive = failed.clone());
                }
            }
            waiters.into_iter().for_each(|waiter| waiter());
        }
    }

    fn end(&mut self, tenure: &Tenure) {
        // Only what is synced gets archived. A failure is logged, and refuses writes.
        _ = self.server.persistence.sync_segments(&OsDisk);
        tenure.is_ending.store(true, SeqCst);
        let config = self.server.configuration.get();
        wait_within_timeout(&config, Instant::now(), || tenure.has_ended(&config));
        tenure.is_over.store(true, SeqCst);
        self.stragglers += u32::from(!tenure.status.lock().archive.has_ended);
        tenure.report_end(&config, &format!("Leaving {}", tenure.dir.display()));
        tracing::info!("The backups in {} have ended", tenure.dir.display());
    }

    fn begin(&mut self, dir: Option<PathBuf>) -> anyhow::Result<()> {
        let Server { persistence, backups, .. } = &*self.server;
        persistence.set_has_backups(dir.is_some());
        let Some(dir) = dir else {
            backups.is_wanted.store(false, SeqCst);
            *backups.tenure.lock() = None;
            return Ok(());
        };
        tracing::info!("Keeping backups in {}", dir.display());
        let (is_first, stragglers) = (std::mem::take(&mut self.is_first), self.stragglers);
        let tenure = Arc::new(Tenure { dir, is_first, stragglers, ..Tenure::default() });
        *backups.tenure.lock() = Some(tenure.clone());
        if let Some(program) = self.program.clone() {
            self.spawn("backup-command", &tenure, move |server, tenure| {
                run_command_until_end(server, tenure, &program)
            })?;
        }
        if let Some(store) = self.store.clone() {
            self.spawn("backup-remote", &tenure, move |server, tenure| {
                upload_until_end(server, tenure, &store)
            })?;
        }
        self.spawn("backup", &tenure, archive_until_end)
    }

    fn spawn(
        &self,
        name: &str,
        tenure: &Arc<Tenure>,
        life: impl FnOnce(&Server, &Tenure) + Send + 'static,
    ) -> anyhow::Result<()> {
        let (server, tenure) = (self.server.clone(), tenure.clone());
        let thread = std::thread::Builder::new().name(name.to_owned());
        thread.spawn(move || life(&server, &tenure)).map(drop).context("cannot start a thread")
    }
}
