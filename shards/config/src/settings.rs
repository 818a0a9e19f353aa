//! The settings and their defaults, which are those of Redis 7.4.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::{env, fmt, fs, io, thread};

use shardkeep_commands::acl::{Channels, Users};

use super::values::{
    Address, AllowedFrom, AppendFsync, BindAddress, ClientCertificates, ClientsLimit, FileMode,
    IoBackend, LogFormat, LogLevel, MaxmemoryPolicy, OnEmptyStart, OnPropagationError, OomScoreAdj,
    OomScores, OutputBufferLimit, OutputBufferLimits, Password, SaveRule, ShutdownOptions,
    Supervised, SyslogFacility, TimestampFormat,
};

pub(super) const MAX_SHARDS: usize = 1024;

const MIB: u64 = 1 << 20;

/// Every setting of the server. docs/configuration.md says what each does.
///
/// The paths of other files than the config are kept as written. Redis changes into `dir`, so a
/// relative one lies there: open `dir.join(path)`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Config {
    /// The absolute path of the config file.
    pub file: Option<PathBuf>,

    /// 0 means no TCP listener.
    pub port: u16,
    /// 0 means no metrics.
    pub metrics_port: u16,
    pub bind: Vec<BindAddress>,
    pub bind_source_addr: String,
    pub unixsocket: Option<PathBuf>,
    /// 0 leaves the mode to the umask.
    pub unixsocketperm: FileMode,
    pub tcp_backlog: u32,
    pub tcp_keepalive_seconds: u64,
    pub timeout_seconds: u64,
    pub maxclients: usize,
    pub proto_max_bulk_len_bytes: u64,
    pub client_query_buffer_limit_bytes: u64,
    pub client_output_buffer_limit: OutputBufferLimits,

    pub protected_mode: bool,
    /// Only to be shown and saved: `users` decides who gets in.
    pub requirepass: Option<Password>,
    /// Those of the `user` lines. The server replaces them with those of any `aclfile`.
    pub users: Users,
    pub aclfile: Option<PathBuf>,
    pub acl_pubsub_default: Channels,
    pub acllog_max_len: usize,
    /// Old and new names in lower case, to apply in order. An empty new name removes the command.
    pub rename_command: Vec<(Vec<u8>, Vec<u8>)>,
    pub enable_protected_configs: AllowedFrom,
    pub enable_debug_command: AllowedFrom,

    pub tls_port: u16,
    pub tls_cert_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    pub tls_key_file_pass: Option<Password>,
    pub tls_client_cert_file: Option<PathBuf>,
    pub tls_client_key_file: Option<PathBuf>,
    pub tls_client_key_file_pass: Option<Password>,
    pub tls_ca_cert_file: Option<PathBuf>,
    pub tls_ca_cert_dir: Option<PathBuf>,
    pub tls_auth_clients: ClientCertificates,
    pub tls_replication: bool,
    pub tls_cluster: bool,
    pub tls_protocols: String,
    pub tls_ciphers: String,
    pub tls_ciphersuites: String,
    pub tls_prefer_server_ciphers: bool,
    pub tls_session_caching: bool,
    pub tls_session_cache_size: usize,
    pub tls_session_cache_timeout_seconds: u64,

    pub shards: usize,
    pub io_backend: IoBackend,
    pub databases: usize,
    pub daemonize: bool,
    pub supervised: Supervised,
    pub pidfile: Option<PathBuf>,
    pub logfile: Option<PathBuf>,
    pub loglevel: LogLevel,
    pub log_format: LogFormat,
    pub log_timestamp_format: TimestampFormat,
    pub hide_user_data_from_log: bool,
    pub syslog_enabled: bool,
    pub syslog_ident: String,
    pub syslog_facility: SyslogFacility,
    pub oom_score_adj: OomScoreAdj,
    pub oom_score_adj_values: OomScores,
    pub server_cpulist: String,
    pub availability_zone: String,
    pub shutdown_on_sigint: ShutdownOptions,
    pub shutdown_on_sigterm: ShutdownOptions,

    /// Absolute, and a directory when it was set.
    pub dir: PathBuf,
    pub dbfilename: String,
    pub save: Vec<SaveRule>,
    pub stop_writes_on_bgsave_error: bool,
    pub rdbcompression: bool,
    pub rdbchecksum: bool,
    pub rdb_skip_module_data: bool,
    pub ignore_other_data_files: bool,

    pub appendonly: bool,
    pub appendfilename: String,
    pub appenddirname: String,
    pub appendfsync: AppendFsync,
    pub no_appendfsync_on_rewrite: bool,
    pub aof_load_truncated: bool,
    pub auto_aof_rewrite_percentage: u64,
    pub auto_aof_rewrite_min_size_bytes: u64,

    pub backup_dir: Option<PathBuf>,
    pub backup_keep_hourly: usize,
    pub backup_keep_daily: usize,
    pub backup_keep_manual: usize,
    pub backup_keep_log_hours: u32,
    pub backup_keep_log_bytes: u64,
    pub backup_log_interval_seconds: u64,
    pub backup_stop_timeout_seconds: u64,
    pub backup_on_empty_start: OnEmptyStart,
    pub backup_command: String,
    pub backup_remote: String,
    pub backup_remote_region: String,
    pub backup_remote_access_key: Option<Password>,
    pub backup_remote_secret_key: Option<Password>,
    pub backup_remote_interval_seconds: u64,
    pub backup_remote_keep_hourly: usize,
    pub backup_remote_keep_daily: usize,
    pub backup_remote_keep_log_hours: u32,

    pub maxmemory_bytes: u64,
    pub maxmemory_policy: MaxmemoryPolicy,
    pub maxmemory_samples: usize,
    pub maxmemory_clients: ClientsLimit,
    pub lazyfree_lazy_eviction: bool,
    pub lfu_log_factor: u32,
    pub lfu_decay_time_minutes: u32,
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value_bytes: u64,
    pub list_max_listpack_size: i64,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value_bytes: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value_bytes: u64,
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: u64,
    pub stream_idmp_duration_seconds: u64,
    pub stream_idmp_maxsize: usize,
    pub hll_sparse_max_bytes: u64,

    pub replicaof: Option<Address>,
    pub masterauth: Option<Password>,
    pub masteruser: String,
    pub replica_read_only: bool,
    pub replica_serve_stale_data: bool,
    pub replica_ignore_maxmemory: bool,
    pub propagation_error_behavior: OnPropagationError,
    pub replica_priority: u32,
    pub replica_announced: bool,
    pub replica_announce_ip: String,
    pub replica_announce_port: u16,
    pub repl_backlog_size_bytes: u64,
    pub repl_backlog_ttl_seconds: u64,
    pub repl_ping_period_seconds: u64,
    pub repl_timeout_seconds: u64,
    pub min_replicas_to_write: usize,
    pub min_replicas_max_lag_seconds: u64,
    pub shutdown_timeout_seconds: u64,

    /// Event classes in a fixed order, with `A` for all of `g$lshzxetd`.
    pub notify_keyspace_events: String,
    /// -1 turns the slow log off.
    pub slowlog_log_slower_than_us: i64,
    pub slowlog_max_len: usize,
    pub slowlog_entry_max_argc: usize,
    pub slowlog_entry_max_string_bytes: usize,
    /// -1 turns that log off, here and for replies.
    pub large_request_bytes: i64,
    pub large_request_max_len: usize,
    pub large_reply_bytes: i64,
    pub large_reply_max_len: usize,
    pub latency_monitor_threshold_ms: u64,
    pub latency_tracking: bool,
    /// Numbers from 0 to 100, with spaces between.
    pub latency_percentiles: String,
    pub busy_reply_threshold_ms: u64,
    pub tracking_table_max_keys: usize,

    /// Public only so that `..Config::default()` works in other modules.
    #[doc(hidden)]
    pub remembered: Remembered,
}

/// The values given to directives that have no field, by name.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Remembered(pub(super) BTreeMap<&'static str, Vec<u8>>);

impl fmt::Debug for Remembered {
    // Some of the values are passwords.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

impl Default for Config {
    fn default() -> Self {
        let address = |host: &str, optional| BindAddress { host: host.into(), optional };
        let limit = |hard_mib, soft_mib| OutputBufferLimit {
            hard_bytes: hard_mib * MIB,
            soft_bytes: soft_mib * MIB,
            soft_seconds: 60,
        };
        Self {
            file: None,

            port: 6379,
            metrics_port: 0,
            bind: vec![address("*", false), address("::*", true)],
            bind_source_addr: String::new(),
            unixsocket: None,
            unixsocketperm: FileMode(0),
            tcp_backlog: 511,
            tcp_keepalive_seconds: 300,
            timeout_seconds: 0,
            maxclients: 10_000,
            proto_max_bulk_len_bytes: 512 * MIB,
            client_query_buffer_limit_bytes: 1024 * MIB,
            client_output_buffer_limit: OutputBufferLimits {
                normal: OutputBufferLimit::default(),
                replica: limit(256, 64),
                pubsub: limit(32, 8),
            },

            protected_mode: true,
            requirepass: None,
            users: Users::default(),
            aclfile: None,
            acl_pubsub_default: Channels::None,
            acllog_max_len: 128,
            rename_command: Vec::new(),
            enable_protected_configs: AllowedFrom::Nowhere,
            enable_debug_command: AllowedFrom::Nowhere,

            tls_port: 0,
            tls_cert_file: None,
            tls_key_file: None,
            tls_key_file_pass: None,
            tls_client_cert_file: None,
            tls_client_key_file: None,
            tls_client_key_file_pass: None,
            tls_ca_cert_file: None,
            tls_ca_cert_dir: None,
            tls_auth_clients: ClientCertificates::Required,
            tls_replication: false,
            tls_cluster: false,
            tls_protocols: String::new(),
            tls_ciphers: String::new(),
            tls_ciphersuites: String::new(),
            tls_prefer_server_ciphers: false,
            tls_session_caching: true,
            tls_session_cache_size: 20_480,
            tls_session_cache_timeout_seconds: 300,

            shards: thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_SHARDS)),
            io_backend: IoBackend::Auto,
            databases: 16,
            daemonize: false,
            supervised: Supervised::No,
            pidfile: None,
            logfile: None,
            loglevel: LogLevel::Notice,
            log_format: LogFormat::Legacy,
            log_timestamp_format: TimestampFormat::Legacy,
            hide_user_data_from_log: false,
            syslog_enabled: false,
            syslog_ident: "redis".into(),
            syslog_facility: SyslogFacility::Local0,
            oom_score_adj: OomScoreAdj::No,
            oom_score_adj_values: OomScores { primary: 0, replica: 200, child: 800 },
            server_cpulist: String::new(),
            availability_zone: String::new(),
            shutdown_on_sigint: ShutdownOptions::default(),
            shutdown_on_sigterm: ShutdownOptions::default(),

            dir: env::current_dir().unwrap_or_else(|_| ".".into()),
            dbfilename: "dump.rdb".into(),
            save: [(3600, 1), (300, 100), (60, 10_000)]
                .map(|(seconds, changes)| SaveRule { seconds, changes })
                .into(),
            stop_writes_on_bgsave_error: true,
            rdbcompression: true,
            rdbchecksum: true,
            rdb_skip_module_data: false,
            ignore_other_data_files: false,

            appendonly: false,
            appendfilename: "appendonly.aof".into(),
            appenddirname: "appendonlydir".into(),
            appendfsync: AppendFsync::Everysec,
            no_appendfsync_on_rewrite: false,
            aof_load_truncated: true,
            auto_aof_rewrite_percentage: 100,
            auto_aof_rewrite_min_size_bytes: 64 * MIB,

            backup_dir: None,
            backup_keep_hourly: 48,
            backup_keep_daily: 31,
            backup_keep_manual: 8,
            backup_keep_log_hours: 48,
            backup_keep_log_bytes: 16 * 1024 * MIB,
            backup_log_interval_seconds: 10,
            backup_stop_timeout_seconds: 10,
            backup_on_empty_start: OnEmptyStart::Warn,
            backup_command: String::new(),
            backup_remote: String::new(),
            backup_remote_region: "us-east-1".into(),
            backup_remote_access_key: None,
            backup_remote_secret_key: None,
            backup_remote_interval_seconds: 60,
            backup_remote_keep_hourly: 48,
            backup_remote_keep_daily: 31,
            backup_remote_keep_log_hours: 48,

            maxmemory_bytes: 0,
            maxmemory_policy: MaxmemoryPolicy::NoEviction,
            maxmemory_samples: 5,
            maxmemory_clients: ClientsLimit::Bytes(0),
            lazyfree_lazy_eviction: false,
            lfu_log_factor: 10,
            lfu_decay_time_minutes: 1,
            hash_max_listpack_entries: 512,
            hash_max_listpack_value_bytes: 64,
            list_max_listpack_size: -2,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value_bytes: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value_bytes: 64,
            stream_node_max_entries: 100,
            stream_idmp_duration_seconds: 100,
            stream_idmp_maxsize: 100,
            stream_node_max_bytes: 4096,
            hll_sparse_max_bytes: 3000,

            replicaof: None,
            masterauth: None,
            masteruser: String::new(),
            replica_read_only: true,
            replica_serve_stale_data: true,
            replica_ignore_maxmemory: true,
            propagation_error_behavior: OnPropagationError::Ignore,
            replica_priority: 100,
            replica_announced: true,
            replica_announce_ip: String::new(),
            replica_announce_port: 0,
            repl_backlog_size_bytes: MIB,
            repl_backlog_ttl_seconds: 3600,
            repl_ping_period_seconds: 10,
            repl_timeout_seconds: 60,
            min_replicas_to_write: 0,
            min_replicas_max_lag_seconds: 10,
            shutdown_timeout_seconds: 10,

            notify_keyspace_events: String::new(),
            slowlog_log_slower_than_us: 10_000,
            slowlog_max_len: 128,
            slowlog_entry_max_argc: 32,
            slowlog_entry_max_string_bytes: 128,
            large_request_bytes: MIB as i64,
            large_request_max_len: 128,
            large_reply_bytes: MIB as i64,
            large_reply_max_len: 128,
            latency_monitor_threshold_ms: 0,
            latency_tracking: true,
            latency_percentiles: "50 99 99.9".into(),
            busy_reply_threshold_ms: 5000,
            tracking_table_max_keys: 1_000_000,

            remembered: Remembered::default(),
        }
    }
}

impl Config {
    /// Where `backup-dir` is.
    pub fn backup_path(&self) -> Option<PathBuf> {
        self.backup_dir.as_ref().map(|path| self.dir.join(path))
    }

    /// The port that a replica gives its primary.
    pub fn announced_port(&self) -> u16 {
        let tls_port = if self.tls_replication { self.tls_port } else { 0 };
        [self.replica_announce_port, tls_port].into_iter().find(|it| *it > 0).unwrap_or(self.port)
    }

    /// The CPUs of `server-cpulist`. `None` if it is empty, or no list such as `0,2,8-15:2`.
    pub fn server_cpus(&self) -> Option<BTreeSet<usize>> {
        let mut cpus = BTreeSet::new();
        for part in self.server_cpulist.split(',') {
            let (range, step) = part.split_once(':').unwrap_or((part, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let [first, last, step] = [first, last, step].map(|it| it.trim().parse::<u16>().ok());
            let range = Some(first?..=last?).filter(|range| !range.is_empty())?;
            cpus.extend(range.step_by(step.filter(|step| *step > 0)?.into()).map(usize::from));
        }
        Some(cpus)
    }

    /// Makes `dir` absolute and checks that it is a directory.
    pub(super) fn resolve_dir(&mut self) -> io::Result<()> {
        // The trailing dot makes the system refuse anything that is not a directory.
        self.dir = fs::canonicalize(self.dir.join("."))?;
        Ok(())
    }
}
