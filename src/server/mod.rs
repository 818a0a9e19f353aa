//! What all cores share, beside the engine.

mod acceptor;
mod backups;
mod configure;
mod diagnostics;
mod environment;
mod listeners;
mod memory;
mod names;
mod pause;
pub mod tls;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

pub use acceptor::{Accepted, accept_for_ever};
pub use backups::{BackupStatus, Backups, Duty, Tenure, check_backup_senders, wait_within_timeout};
pub use configure::{Configuration, log_lock_name, policy_of};
pub use diagnostics::{Delays, Diagnostics, LogKind, LoggedCommand};
pub use environment::Host;
pub use listeners::{Audience, Listeners, Watch};
pub use memory::MemoryUse;
pub use names::Names;
use parking_lot::Mutex;
pub use pause::{Pause, PauseScope};
use shardkeep_commands::acl;
use shardkeep_config::{Config, ShutdownOptions};
use shardkeep_disk::OsDisk;
use shardkeep_engine::Hub;
use shardkeep_keeper::load::LoadError;
use shardkeep_keeper::{Persistence, Refusal, Request};
use shardkeep_process::{Allocator, Tenant, os};

use crate::replication::Replication;

pub struct Server {
    pub host: Arc<Host>,
    pub hub: Arc<Hub>,
    pub persistence: Arc<Persistence>,
    pub configuration: Configuration,
    pub listeners: Listeners,
    pub names: Names,
    pub pause: Pause,
    pub replication: Replication,
    pub diagnostics: Diagnostics,
    /// ACL LOG, and the counts of refusals.
    pub refusals: Mutex<acl::Log>,
    pub backups: Backups,
    /// The keys in all cores' tracking tables.
    pub tracked_keys: AtomicUsize,
    /// The most that was ever reported as in use.
    peak_bytes: AtomicUsize,
    /// How many connections each core has.
    pub client_counts: Vec<AtomicUsize>,
    pub rejected_connections: AtomicU64,
    /// Shutdowns that were asked for and have not failed.
    pub shutdowns: AtomicUsize,
    pub started: Instant,
    pub run_id: String,
}

impl Server {
    pub fn new(config: Config, host: Arc<Host>, listeners: Listeners) -> anyhow::Result<Arc<Self>> {
        let hub = Hub::new(config.shards, Default::default(), host.clone());
        hub.set_following(config.replicaof.is_some());
        let renamed =
            config.rename_command.iter().flat_map(|(old, new)| [old.clone(), new.clone()]);
        hub.settings().scripting.routes.set_renamed(renamed.collect());
        let persistence = Persistence::new(hub.clone());
        Ok(Arc::new(Self {
            names: Names::new(&config.rename_command)?,
            pause: Pause::default(),
            replication: Replication::new(
                config.replicaof.clone(),
                hub.clone(),
                persistence.clone(),
                host.clone(),
            ),
            diagnostics: Diagnostics::default(),
            refusals: Mutex::default(),
            backups: Backups::default(),
            tracked_keys: AtomicUsize::new(0),
            peak_bytes: AtomicUsize::new(0),
            client_counts: (0..config.shards).map(|_| AtomicUsize::new(0)).collect(),
            rejected_connections: AtomicU64::new(0),
            shutdowns: AtomicUsize::new(0),
            started: Instant::now(),
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            configuration: Configuration::new(config, &hub)?,
            listeners,
            host,
            hub,
            persistence,
        }))
    }

    pub fn note_startup_memory(&self) {
        self.hub.memory().set_startup_bytes(Allocator::used_bytes());
    }

    pub fn client_count(&self) -> usize {
        self.client_counts.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// False if acknowledged writes may be missing from the log's files.
    pub fn is_log_trusted(&self) -> bool {
        self.hub.log_fault().is_none_or(|fault| !fault.needs_rewrite)
    }

    /// `hide-user-data-from-log`
    pub fn fit_for_log(&self, mut error: LoadError) -> LoadError {
        if self.configuration.get().hide_user_data_from_log {
            error.hide_user_data();
        }
        error
    }

    /// Exits without a last cut or a dump. The log is synced, and otherwise as after a crash.
    pub fn halt(&self, is_failure: bool) -> ! {
        // A failure leaves the log distrusted.
        _ = self.persistence.sync_segments(&OsDisk);
        self.backups.wait_for_last_rounds(&self.configuration.get(), self.backups.begin_stop());
        os::exit(i32::from(is_failure || !self.is_log_trusted()))
    }

    /// Exits once the log is synced and any dump is saved, or else calls `failed`.
    pub fn shut_down(
        self: &Arc<Self>,
        options: ShutdownOptions,
        failed: impl FnOnce(Refusal) + Send + 'static,
    ) {
        // Saving now would replace the dump with less than it holds.
        if self.persistence.is_loading() {
            tracing::warn!("Stopping during the load; the files are as they were");
            os::exit(0);
        }
        let save = options.save || (!options.nosave && !self.configuration.get().save.is_empty());
        let server = self.clone();
        self.shutdowns.fetch_add(1, Relaxed);
        self.persistence.request(Request::Shutdown { save, force: options.force }, move |result| {
            let Err(refusal) = result else {
                let stopped = server.backups.begin_stop();
                if !options.now {
                    let seconds = server.configuration.get().shutdown_timeout_seconds;
server.replication.wait_for_replicas(Duration::from_secs(seconds));
                }
                server.backups.wait_for_last_rounds(&server.configuration.get(), stopped);
                tracing::warn!("shardkeep is now ready to exit");
                let is_safe = save || options.force || server.is_log_trusted();
                os::exit(if is_safe { 0 } else { 1 });
            };
            tracing::warn!(
                "Not stopping, because the data could not be saved: {refusal}. SHUTDOWN NOSAVE FORCE \
                 stops without"
            );
            server.shutdowns.fetch_sub(1, Relaxed);
            failed(refusal);
        });
    }
}

impl Tenant for Server {
    fn activity(&self) -> u64 {
        self.hub.traffic().batches
    }

    fn is_loading(&self) -> bool {
        self.persistence.is_loading()
    }

    fn is_saving(&self) -> bool {
        self.persistence.status().job.is_some()
    }

    fn compact(&self) {
        self.hub.compact();
    }
}
