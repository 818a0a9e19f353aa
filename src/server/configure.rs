//! Holds the configuration, and puts it into force.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use parking_lot::Mutex;
use shardkeep_commands::acl::{Channels, DEFAULT_USER, Users};
use shardkeep_commands::{Class, Eviction, Ranking, Settings, quoted};
use shardkeep_config::{AclFileError, Address, AppendFsync, Config, MaxmemoryPolicy};
use shardkeep_engine::Hub;
use shardkeep_keeper::{Policy, Refusal, Request, SaveRule, SyncPolicy};
use shardkeep_process::{DirLock, log};
use shardkeep_store::{EncodingLimits, PackedLimit};

use super::Server;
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

    fn adopt(&mut self, config: Config, hub: &Hub) -> anyhow::Result<()> {
        self.lock(&config.dir, &config.dbfilename)?;
        if config.appendonly {
            self.lock_log(&config)?;
        }
        hub.set_settings(settings_of(&config, &hub.settings()));
        encoding_limits_of(&config).apply();
        hub.set_memory_limit(config.maxmemory_bytes as usize);
        log::set_level(config.loglevel);
        self.config = Arc::new(config);
        Ok(())
    }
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
        state.adopt(config, hub)?;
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
        self.configuration.version.fetch_add(1, Release);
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
        let adopted = old.with_changes(changes, client_is_local).map_err(Into::into).and_then(|new| {
            ensure!(
                new.dir == old.dir || !(old.appendonly || self.persistence.is_loading()),
                "CONFIG SET failed (possibly related to argument 'dir') - the log would stay behind; \
                 turn appendonly off first"
            );
            // Even with the same value: that is how renewed files are taken up.
            let is_tls = |name: &&[u8]| name.to_ascii_lowercase().starts_with(b"tls-");
            let tls = match changes.iter().map(|(name, _)| *name).find(is_tls).map(quoted) {
                Some(name) => Tls::load(&new).with_context(|| {
                    format!("CONFIG SET failed (possibly related to argument '{name}') - Unable to update TLS configuration")
                })?,
                None => state.tls.clone(),
            };
            state.adopt(new, &self.hub).map(|()| state.tls = tls)
        });
        self.configuration.version.fetch_add(1, Release);
        let policy = policy_of(&state.config);
        if policy == policy_of(&old) {
            return done(adopted);
        }
        let (server, starts) = (self.clone(), u64::from(policy.log_on && !old.appendonly));
        self.configuration.log_starts.fetch_add(starts, Release);
        self.persistence.request(Request::Configure(Box::new(policy)), move |result| {
            // Only turning the log on can fail like this.
            if matches!(result, Err(Refusal::Failed(_))) {
                Arc::make_mut(&mut server.configuration.state.lock().config).appendonly = false;
                server.configuration.version.fetch_add(1, Release);
            }
            server.configuration.log_starts.fetch_sub(starts, Release);
            done(result.map(drop).map_err(|refusal| {
                let name = if refusal == Refusal::NotSynced { "appendfsync" } else { "appendonly" };
                anyhow!("CONFIG SET failed (possibly related to argument '{name}') - {refusal}")
            }));
        });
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
        VolatileLfu | AllkeysLfu => Some(Ranking::LeastFrequent),
        VolatileRandom | AllkeysRandom => Some(Ranking::Random),
        VolatileTtl => Some(Ranking::SoonestExpiry),
        NoEviction => None,
    };
    let only_expiring = matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl);
    Settings {
        busy_threshold: Some(Duration::from_millis(config.busy_reply_threshold_ms))
            .filter(|threshold| !threshold.is_zero()),
        is_replica: config.replicaof.is_some(),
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
        hll_sparse_max_bytes: config.hll_sparse_max_bytes as usize,
        ..old.clone()
    }
}
