//! Holds the configuration, and puts it into force.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use parking_lot::Mutex;
use shardkeep_commands::acl::{Channels, DEFAULT_USER, Users};
use shardkeep_commands::{Class, Eviction, Ranking, Settings, quoted};
use shardkeep_config::{
    AclFileError, Address, AppendFsync, Config, MaxmemoryPolicy, OnPropagationError,
};
use shardkeep_engine::Hub;
use shardkeep_keeper::{Policy, Refusal, Request, SaveRule, SyncPolicy};
use shardkeep_process::{DirLock, log, oom_score};
use shardkeep_store::{EncodingLimits, PackedLimit};

use super::Server;
use super::backups::check_backup_dir;
use super::tls::Tls;

pub struct Configuration {
    state: Mutex<State>,
    version: AtomicU64,
    /// How many requests to turn the log on are not answered yet.
    log_starts: AtomicU64,
}

struct State {
    config: Arc<Config>,
    tls: Tls,
    /// A lock is kept after its file is given up, since a save to that file may still be running.
    locks: Vec<DirLock>,
}

impl State {
    fn lock(&mut self, dir: &Path, name: &str) -> anyhow::Result<()> {
        if !self.locks.iter().any(|lock| lock.covers(dir, name)) {
            self.locks.push(DirLock::take(dir, name)?);
        }
        Ok(())
    }

    fn lock_log(&mut self, config: &Config) -> anyhow::Result<()> {
        self.lock(&config.dir, &log_lock_name(config))
    }

    fn lock_files(&mut self, config: &Config) -> anyhow::Result<()> {
        self.lock(&config.dir, &config.dbfilename)?;
        if config.appendonly { self.lock_log(config) } else { Ok(()) }
    }

    fn adopt(&mut self, config: Config, hub: &Hub) {
        hub.set_settings(settings_of(&config, &hub.settings()));
        encoding_limits_of(&config).apply();
        hub.set_memory_limit(config.maxmemory_bytes as usize);
        hub.want_replica_eviction(!config.replica_ignore_maxmemory);
        log::follow(&config);
        self.config = Arc::new(config);
    }
}

fn adjust_oom_score(config: &Config) {
    if let Err(error) = oom_score::follow(config) {
        tracing::warn!("oom-score-adj cannot be applied: {error}");
    }
}

fn failed(name: &str, cause: &str) -> String {
    format!("CONFIG SET failed (possibly related to argument '{name}') - {cause}")
}

impl Configuration {
    pub(super) fn new(mut config: Config, hub: &Hub) -> anyhow::Result<Self> {
        if let Some(users) = config.read_acl_file()? {
            config.users = users;
        }
        if let Some(password) = &config.requirepass
            && config.users.log_in(DEFAULT_USER, password.as_bytes()).is_none()
        {
            tracing::warn!("requirepass has no effect: the default user's own rules override it");
        }
        let mut state =
            State { config: Arc::default(), tls: Tls::load(&config)?, locks: Vec::new() };
        state.lock_files(&config)?;
        adjust_oom_score(&config);
        state.adopt(config, hub);
        Ok(Self {
            state: Mutex::new(state),
            version: AtomicU64::new(0),
            log_starts: AtomicU64::new(0),
        })
    }

    /// Claims the log's files, which BGREWRITEAOF replaces even while the log is off.
    pub fn lock_log(&self) -> anyhow::Result<()> {
        let mut state = self.state.lock();
        let config = state.config.clone();
        state.lock_log(&config)
    }

    /// Claims the dump and the log again, if `dir` has been made anew. Blocks on the disk.
    pub fn renew_locks(&self) -> anyhow::Result<()> {
        let mut state = self.state.lock();
        state.locks.retain(|lock| !lock.is_stale());
        let config = state.config.clone();
        state.lock(&config.dir, &config.dbfilename).and_then(|()| state.lock_log(&config))
    }

    pub fn get(&self) -> Arc<Config> {
        self.state.lock().config.clone()
    }

    pub fn tls(&self) -> Tls {
        self.state.lock().tls.clone()
    }

    /// `change` also gets the channels that a new user starts with.
    pub fn change_users<T>(&self, change: impl FnOnce(&mut Users, Channels) -> T) -> T {
        let mut state = self.state.lock();
        let config = Arc::make_mut(&mut state.config);
        let outcome = change(&mut config.users, config.acl_pubsub_default);
        // Or else CONFIG REWRITE would bring the password back.
        config.requirepass.take_if(|_| config.users.default_user().takes_any_password());
        self.version.fetch_add(1, Release);
        outcome
    }

    /// ACL LOAD. Blocks on the disk.
    pub fn load_users(&self) -> Result<(), AclFileError> {
        if let Some(loaded) = self.get().read_acl_file()? {
            self.change_users(|users, _| users.replace_with(&loaded));
        }
        Ok(())
    }

    /// Whether the log may still lack its first base, without which it cannot be loaded.
    pub fn is_log_starting(&self) -> bool {
        self.log_starts.load(Acquire) > 0
    }

    /// Changes with each change of the configuration.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }
}

impl Server {
    /// Keeps `replicaof` in step with the role, for CONFIG GET and CONFIG REWRITE.
    pub fn note_primary(&self, primary: Option<Address>) {
        let mut state = self.configuration.state.lock();
        Arc::make_mut(&mut state.config).replicaof = primary;
        self.hub.set_settings(settings_of(&state.config, &self.hub.settings()));
        log::follow(&state.config);
        adjust_oom_score(&state.config);
        self.configuration.version.fetch_add(1, Release);
    }

    /// DEBUG SET-ACTIVE-EXPIRE
    pub fn set_sweeping(&self, sweeps_expired: bool) {
        // Every change of the settings is made under this lock.
        let _state = self.configuration.state.lock();
        self.hub.set_settings(Settings { sweeps_expired, ..Settings::clone(&self.hub.settings()) });
        self.configuration.version.fetch_add(1, Release);
    }

    /// As [`Self::reconfigure`]. A new `backup-dir` may be on a mount that hangs, so it is first
    /// looked at on a thread of its own, which holds no lock.
    pub fn reconfigure_from_core(
        self: &Arc<Self>,
        changes: &[(&[u8], &[u8])],
        client_is_local: bool,
        done: impl FnOnce(anyhow::Result<()>) + Send + 'static,
    ) {
        let old = self.configuration.get();
        let new_path =
            old.with_changes(changes, client_is_local).ok().and_then(|new| new.backup_path());
        if new_path.is_none() || new_path == old.backup_path() {
            return self.reconfigure(changes, client_is_local, done);
        }
        let owned = changes.iter().map(|(name, value)| (name.to_vec(), value.to_vec()));
        let (server, owned, (sender, given)) =
            (self.clone(), Vec::from_iter(owned), mpsc::channel());
        let look_and_change = move || {
            // The change itself reports what is wrong with it.
            _ = check_backup_dir(new_path, old.backup_path());
            let changes = Vec::from_iter(owned.iter().map(|(name, value)| (&name[..], &value[..])));
            given.recv().map(|done| server.reconfigure(&changes, client_is_local, done))
        };
        match std::thread::Builder::new().name("config-set".into()).spawn(look_and_change) {
            Ok(_) => _ = sender.send(done),
            Err(error) => done(Err(anyhow!(failed("backup-dir", &error.to_string())))),
        }
    }

    /// CONFIG SET. `done` is called once the change is in force, or has failed.
    pub fn reconfigure(
        self: &Arc<Self>,
        changes: &[(&[u8], &[u8])],
        client_is_local: bool,
        done: impl FnOnce(anyhow::Result<()>) + Send + 'static,
    ) {
        // The lock is held until the keeper has the request, which keeps changes in order.
        let mut state = self.configuration.state.lock();
        let old = state.config.clone();
        let names: Vec<_> = changes.iter().map(|(name, _)| *name).collect();
        let prepared = old.with_changes(changes, client_is_local).map_err(Into::into);
        match prepared.and_then(|new| self.prepare(&mut state, &new, &names).map(|()| new)) {
            Ok(new) => state.adopt(new, &self.hub),
            Err(error) => return done(Err(error)),
        }
        self.configuration.version.fetch_add(1, Release);
        let new = &*state.config;
        // A primary hears of the port only when the link is made.
        if (new.port, new.tls_port) != (old.port, old.tls_port)
            && new.announced_port() != old.announced_port()
        {
            self.replication.break_link();
        }
        let mover = (new.backup_path() != old.backup_path()).then(|| self.clone());
        let done = move |result| match mover {
            Some(server) => server.backups.after_handover(move || done(result)),
            None => done(result),
        };
        let policy = policy_of(new);
        if policy == policy_of(&old) {
            return done(Ok(()));
        }
        let (server, starts) = (self.clone(), u64::from(policy.log_on && !old.appendonly));
        self.configuration.log_starts.fetch_add(starts, Release);
        let old_values = old.get(&names);
        self.persistence.request(Request::Configure(Box::new(policy)), move |result| {
            // Only turning the log on can fail like this.
            let has_failed = matches!(result, Err(Refusal::Failed(_)));
            if has_failed {
                Arc::make_mut(&mut server.configuration.state.lock().config).appendonly = false;
                server.configuration.version.fetch_add(1, Release);
            }
            server.configuration.log_starts.fetch_sub(starts, Release);
            let result = result.map(drop).map_err(|refusal| {
                let name = if refusal == Refusal::NotSynced { "appendfsync" } else { "appendonly" };
                anyhow!(failed(name, &refusal.to_string()))
            });
            if has_failed {
                server.restore(&old_values, client_is_local, Box::new(|| done(result)));
            } else {
                done(result);
            }
        });
    }

    /// Takes back the other pairs of a CONFIG SET whose `appendonly yes` has failed.
    fn restore(
        self: &Arc<Self>,
        values: &[(&str, Vec<u8>)],
        client_is_local: bool,
        then: Box<dyn FnOnce() + Send>,
    ) {
        let others = values.iter().filter(|(name, _)| *name != "appendonly");
        let pairs: Vec<_> = others.map(|(name, value)| (name.as_bytes(), &value[..])).collect();
        self.reconfigure(&pairs, client_is_local, |result| {
            if let Err(error) = result {
                tracing::warn!("A failed CONFIG SET stays in force in part: {error:#}");
            }
            then();
        });
    }

    /// Does all that can fail of a change to `new`, and leaves nothing changed if any of it does.
    fn prepare(&self, state: &mut State, new: &Config, names: &[&[u8]]) -> anyhow::Result<()> {
        let (old, is_loading) = (state.config.clone(), self.persistence.is_loading());
        ensure!(
            new.dir == old.dir || !(old.appendonly || is_loading),
            failed("dir", "the log would stay behind; turn appendonly off first")
        );
        // Even with the same value: that is how renewed files are taken up.
        let tls = match names.iter().find(|name| name.to_ascii_lowercase().starts_with(b"tls-")) {
            Some(name) => Tls::load(new)
                .with_context(|| failed(&quoted(name), "Unable to update TLS configuration"))?,
            None => state.tls.clone(),
        };
        if new.backup_path() != old.backup_path() {
            ensure!(!is_loading, failed("backup-dir", "the data is still being loaded"));
            check_backup_dir(new.backup_path(), old.backup_path())
                .with_context(|| failed("backup-dir", "Unable to use this directory"))?;
        }
        let lock_count = state.locks.len();
        let result = state.lock_files(new).and_then(|()| self.move_score_and_ports(&old, new));
        match result {
            Ok(()) => state.tls = tls,
            Err(_) => state.locks.truncate(lock_count),
        }
        result
    }

    fn move_score_and_ports(&self, old: &Config, new: &Config) -> anyhow::Result<()> {
        let score = |config: &Config| (config.oom_score_adj, config.oom_score_adj_values);
        if score(new) != score(old) {
            oom_score::follow(new)
                .with_context(|| failed("oom-score-adj", "Failed to set current oom_score_adj"))?;
        }
        let (name, cause) = if new.bind != old.bind {
            ("bind", "Failed to bind to specified addresses")
        } else if new.port != old.port {
            ("port", "Unable to listen on this port")
        } else if new.tls_port != old.tls_port {
            ("tls-port", "Unable to listen on this port")
        } else {
            return Ok(());
        };
        let moved = self.listeners.follow(new).inspect_err(|_| adjust_oom_score(old));
        moved.with_context(|| failed(name, cause))?;
        self.listeners.log_addresses();
        Ok(())
    }
}

pub fn log_lock_name(config: &Config) -> String {
    format!("{}/{}", config.appenddirname, config.appendfilename)
}

pub fn policy_of(config: &Config) -> Policy {
    Policy {
        dump_path: config.dir.join(&config.dbfilename),
        save_rules: config
            .save
            .iter()
            .map(|rule| SaveRule { seconds: rule.seconds, changes: rule.changes })
            .collect(),
        compress: config.rdbcompression,
        checksum_dumps: config.rdbchecksum,
        stop_writes_on_save_error: config.stop_writes_on_bgsave_error,
        skip_module_data: config.rdb_skip_module_data,
        log_on: config.appendonly,
        log_dir: config.dir.join(&config.appenddirname),
        log_prefix: config.appendfilename.clone(),
        sync: match config.appendfsync {
            AppendFsync::Always => SyncPolicy::Always,
            AppendFsync::Everysec => SyncPolicy::EverySecond,
            AppendFsync::No => SyncPolicy::Rarely,
        },
        hold_syncs_during_snapshots: config.no_appendfsync_on_rewrite,
        load_torn_log: config.aof_load_truncated,
        rewrite_growth_percent: config.auto_aof_rewrite_percentage,
        rewrite_min_bytes: config.auto_aof_rewrite_min_size_bytes,
    }
}

fn encoding_limits_of(config: &Config) -> EncodingLimits {
    let limit = |entries, value_bytes| PackedLimit { entries, value_bytes };
    EncodingLimits {
        hash: limit(
            config.hash_max_listpack_entries,
            config.hash_max_listpack_value_bytes as usize,
        ),
        set: limit(config.set_max_listpack_entries, config.set_max_listpack_value_bytes),
        sorted_set: limit(
            config.zset_max_listpack_entries,
            config.zset_max_listpack_value_bytes as usize,
        ),
        intset_entries: config.set_max_intset_entries,
        list_size: config.list_max_listpack_size,
    }
}

fn settings_of(config: &Config, old: &Settings) -> Settings {
    use MaxmemoryPolicy::*;
    let policy = config.maxmemory_policy;
    let ranking = match policy {
        VolatileLru | AllkeysLru => Some(Ranking::LeastRecent),
        VolatileLrm | AllkeysLrm => Some(Ranking::LeastRecentlyModified),
        VolatileLfu | AllkeysLfu => Some(Ranking::LeastFrequent),
        VolatileRandom | AllkeysRandom => Some(Ranking::Random),
        VolatileTtl => Some(Ranking::SoonestExpiry),
        NoEviction => None,
    };
    let only_expiring =
        matches!(policy, VolatileLru | VolatileLrm | VolatileLfu | VolatileRandom | VolatileTtl);
    Settings {
        busy_threshold: Some(Duration::from_millis(config.busy_reply_threshold_ms))
            .filter(|threshold| !threshold.is_zero()),
        is_replica: config.replicaof.is_some(),
        hides_user_data: config.hide_user_data_from_log,
        refuses_failed_replays: config.propagation_error_behavior == OnPropagationError::Panic,
        databases: config.databases as u32,
        max_string_bytes: config.proto_max_bulk_len_bytes.min(u32::MAX as u64 / 2) as usize,
        compress_dumps: config.rdbcompression,
        notify: Class::from_letters(&config.notify_keyspace_events),
        eviction: ranking.map(|ranking| Eviction { ranking, only_expiring }),
        eviction_samples: config.maxmemory_samples,
        evicts_with_unlink: config.lazyfree_lazy_eviction,
        lfu_log_factor: config.lfu_log_factor,
        lfu_decay_minutes: config.lfu_decay_time_minutes,
        stream_node_max_entries: config.stream_node_max_entries,
        stream_node_max_bytes: config.stream_node_max_bytes as usize,
        stream_idmp_duration_seconds: config.stream_idmp_duration_seconds,
        stream_idmp_maxsize: config.stream_idmp_maxsize,
        hll_sparse_max_bytes: config.hll_sparse_max_bytes as usize,
        ..old.clone()
    }
}
