//! Every directive, declared once: those of Redis 7.4, those that Redis 8 and Valkey 9 added, and
//! retired ones that old files still have. To honour one, give it a field and change its line.

use super::directive::{Directive, Statement, honoured, ignored, retired, statement, unsupported};
use super::field::Field;
use super::settings::MAX_SHARDS;
use super::syntax::Syntax::{
    self, Bool, Bytes, FileName, Int, List, OneOf, Rows, Text, Word, Words,
};
use super::syntax::{
    event_classes, oom_scores, percentiles, primary, size_or_percent, slot_statistics, tls_versions,
};

macro_rules! field {
    ($name:ident) => {
        Field { read: |config| &config.$name, write: |config| &mut config.$name }
    };
}

const I32: i64 = i32::MAX as i64;
const U32: i64 = u32::MAX as i64;
const I64: i64 = i64::MAX;

const COUNT: Syntax = Int(0, I32);
const LONG: Syntax = Int(0, I64);
const SIGNED: Syntax = Int(-I32 - 1, I32);
const PORT: Syntax = Int(0, 65535);
const SIZE: Syntax = Bytes(0, I64 as u64);
const NONZERO_SIZE: Syntax = Bytes(1, I64 as u64);
const BUFFER: Syntax = Bytes(1 << 20, I64 as u64);

/// Finds a directive by either of its names in any case, and says which name matched.
pub(super) fn find(name: &[u8]) -> Option<(&'static str, &'static Directive)> {
    names().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
}

/// Every name and alias, with its directive.
pub(super) fn names() -> impl Iterator<Item = (&'static str, &'static Directive)> {
    DIRECTIVES.iter().flat_map(|directive| directive.names().map(move |name| (name, directive)))
}

#[rustfmt::skip]
pub(super) static DIRECTIVES: &[Directive] = &[
    // Connections
    honoured("port", PORT, field!(port)),
    honoured("metrics-port", PORT, field!(metrics_port)).immutable(),
    honoured("bind", List, field!(bind)),
    honoured("bind-source-addr", Text, field!(bind_source_addr)),
    honoured("unixsocket", Text, field!(unixsocket)).immutable(),
    honoured("unixsocketperm", Text, field!(unixsocketperm)).immutable(),
    honoured("tcp-backlog", COUNT, field!(tcp_backlog)).immutable(),
    honoured("tcp-keepalive", COUNT, field!(tcp_keepalive_seconds)),
    honoured("timeout", COUNT, field!(timeout_seconds)),
    honoured("maxclients", Int(1, U32), field!(maxclients)),
    honoured("proto-max-bulk-len", BUFFER, field!(proto_max_bulk_len_bytes)),
    honoured("client-query-buffer-limit", BUFFER, field!(client_query_buffer_limit_bytes)),
    honoured("client-output-buffer-limit", Rows(4), field!(client_output_buffer_limit)),

    // Access
    honoured("protected-mode", Bool, field!(protected_mode)),
    honoured("requirepass", Text, field!(requirepass)).secret(),
    statement("user", Statement::User),
    honoured("aclfile", Text, field!(aclfile)).immutable(),
    honoured("acl-pubsub-default", OneOf(&["allchannels", "resetchannels"]),
        field!(acl_pubsub_default)),
    honoured("acllog-max-len", LONG, field!(acllog_max_len)),
    statement("rename-command", Statement::RenameCommand),
    honoured("enable-protected-configs", Text, field!(enable_protected_configs)).immutable(),
    honoured("enable-debug-command", Text, field!(enable_debug_command)).immutable(),

    // TLS
    honoured("tls-port", PORT, field!(tls_port)),
    honoured("tls-cert-file", Text, field!(tls_cert_file)),
    honoured("tls-key-file", Text, field!(tls_key_file)),
    honoured("tls-key-file-pass", Text, field!(tls_key_file_pass)).secret(),
    honoured("tls-client-cert-file", Text, field!(tls_client_cert_file)),
    honoured("tls-client-key-file", Text, field!(tls_client_key_file)),
    honoured("tls-client-key-file-pass", Text, field!(tls_client_key_file_pass)).secret(),
    honoured("tls-ca-cert-file", Text, field!(tls_ca_cert_file)),
    honoured("tls-ca-cert-dir", Text, field!(tls_ca_cert_dir)),
    honoured("tls-auth-clients", Text, field!(tls_auth_clients)),
    honoured("tls-replication", Bool, field!(tls_replication)),
    honoured("tls-cluster", Bool, field!(tls_cluster)),
    honoured("tls-protocols", Words(tls_versions), field!(tls_protocols)),
    honoured("tls-ciphers", Text, field!(tls_ciphers)),
    honoured("tls-ciphersuites", Text, field!(tls_ciphersuites)),
    honoured("tls-prefer-server-ciphers", Bool, field!(tls_prefer_server_ciphers)),
    honoured("tls-session-caching", Bool, field!(tls_session_caching)),
    honoured("tls-session-cache-size", COUNT, field!(tls_session_cache_size)),
    honoured("tls-session-cache-timeout", COUNT, field!(tls_session_cache_timeout_seconds)),

    // The process
    statement("include", Statement::Include),
    honoured("shards", Int(1, MAX_SHARDS as i64), field!(shards)).immutable(),
    honoured("io-backend", Text, field!(io_backend)).immutable(),
    honoured("databases", Int(1, I32), field!(databases)).immutable(),
    honoured("daemonize", Bool, field!(daemonize)).immutable(),
    honoured("supervised", Text, field!(supervised)).immutable(),
    honoured("pidfile", Text, field!(pidfile)).immutable(),
    honoured("logfile", Text, field!(logfile)).immutable(),
    honoured("loglevel", Text, field!(loglevel)),
    honoured("log-format", Text, field!(log_format)),
    honoured("log-timestamp-format", Text, field!(log_timestamp_format)),
    honoured("hide-user-data-from-log", Bool, field!(hide_user_data_from_log)),
    honoured("syslog-enabled", Bool, field!(syslog_enabled)).immutable(),
    honoured("syslog-ident", Text, field!(syslog_ident)).immutable(),
    honoured("syslog-facility", Text, field!(syslog_facility)).immutable(),
    honoured("oom-score-adj", Text, field!(oom_score_adj)),
    honoured("oom-score-adj-values", Words(oom_scores), field!(oom_score_adj_values)),
    honoured("server-cpulist", Text, field!(server_cpulist)).alias("server_cpulist").immutable(),
    honoured("availability-zone", Text, field!(availability_zone)),
    honoured("shutdown-on-sigint", List, field!(shutdown_on_sigint)),
    honoured("shutdown-on-sigterm", List, field!(shutdown_on_sigterm)),

    // Snapshots
    honoured("dir", Text, field!(dir)).protected(),
    honoured("dbfilename", FileName, field!(dbfilename)).protected(),
    honoured("save", Rows(2), field!(save)),
    honoured("stop-writes-on-bgsave-error", Bool, field!(stop_writes_on_bgsave_error)),
    honoured("rdbcompression", Bool, field!(rdbcompression)),
    honoured("rdbchecksum", Bool, field!(rdbchecksum)).immutable(),
    honoured("rdb-skip-module-data", Bool, field!(rdb_skip_module_data)).immutable(),
    honoured("ignore-other-data-files", Bool, field!(ignore_other_data_files)).immutable(),

    // The log
    honoured("appendonly", Bool, field!(appendonly)),
    honoured("appendfilename", FileName, field!(appendfilename)).immutable(),
    honoured("appenddirname", FileName, field!(appenddirname)).immutable(),
    honoured("appendfsync", Text, field!(appendfsync)),
    honoured("no-appendfsync-on-rewrite", Bool, field!(no_appendfsync_on_rewrite)),
    honoured("aof-load-truncated", Bool, field!(aof_load_truncated)),
    honoured("auto-aof-rewrite-percentage", COUNT, field!(auto_aof_rewrite_percentage)),
    honoured("auto-aof-rewrite-min-size", SIZE, field!(auto_aof_rewrite_min_size_bytes)),

    // Backups
    honoured("backup-dir", Text, field!(backup_dir)).protected(),
    honoured("backup-keep-hourly", COUNT, field!(backup_keep_hourly)).protected(),
    honoured("backup-keep-daily", COUNT, field!(backup_keep_daily)).protected(),
    honoured("backup-keep-manual", COUNT, field!(backup_keep_manual)).protected(),
    honoured("backup-keep-log-hours", COUNT, field!(backup_keep_log_hours)).protected(),
    honoured("backup-keep-log-size", SIZE, field!(backup_keep_log_bytes)).protected(),
    honoured("backup-log-interval", Int(1, 3600), field!(backup_log_interval_seconds)),
    honoured("backup-stop-timeout", COUNT, field!(backup_stop_timeout_seconds)),
    honoured("backup-on-empty-start", Text, field!(backup_on_empty_start)).immutable(),
    honoured("backup-command", Text, field!(backup_command)).file_only().secret(),
    honoured("backup-remote", Text, field!(backup_remote)).immutable().secret(),
    honoured("backup-remote-region", Text, field!(backup_remote_region)).immutable(),
    honoured("backup-remote-access-key", Text, field!(backup_remote_access_key))
        .file_only().secret(),
    honoured("backup-remote-secret-key", Text, field!(backup_remote_secret_key))
        .file_only().secret(),
    honoured("backup-remote-interval", Int(1, I32), field!(backup_remote_interval_seconds))
        .immutable(),
    honoured("backup-remote-keep-hourly", COUNT, field!(backup_remote_keep_hourly)).immutable(),
    honoured("backup-remote-keep-daily", COUNT, field!(backup_remote_keep_daily)).immutable(),
    honoured("backup-remote-keep-log-hours", COUNT, field!(backup_remote_keep_log_hours))
        .immutable(),

    // Memory
    honoured("maxmemory", Bytes(0, u64::MAX), field!(maxmemory_bytes)),
    honoured("maxmemory-policy", Text, field!(maxmemory_policy)),
    honoured("maxmemory-samples", Int(1, 64), field!(maxmemory_samples)),
    honoured("maxmemory-clients", Word(size_or_percent), field!(maxmemory_clients)),
    honoured("lazyfree-lazy-eviction", Bool, field!(lazyfree_lazy_eviction)),
    honoured("lfu-log-factor", COUNT, field!(lfu_log_factor)),
    honoured("lfu-decay-time", COUNT, field!(lfu_decay_time_minutes)),
    honoured("hash-max-listpack-entries", LONG, field!(hash_max_listpack_entries))
        .alias("hash-max-ziplist-entries"),
    honoured("hash-max-listpack-value", SIZE, field!(hash_max_listpack_value_bytes))
        .alias("hash-max-ziplist-value"),
    honoured("list-max-listpack-size", SIGNED, field!(list_max_listpack_size))
        .alias("list-max-ziplist-size"),
    honoured("set-max-intset-entries", LONG, field!(set_max_intset_entries)),
    honoured("set-max-listpack-entries", LONG, field!(set_max_listpack_entries)),
    honoured("set-max-listpack-value", LONG, field!(set_max_listpack_value_bytes)),
    honoured("zset-max-listpack-entries", LONG, field!(zset_max_listpack_entries))
        .alias("zset-max-ziplist-entries"),
    honoured("zset-max-listpack-value", SIZE, field!(zset_max_listpack_value_bytes))
        .alias("zset-max-ziplist-value"),
    honoured("stream-node-max-entries", LONG, field!(stream_node_max_entries)),
    honoured("stream-node-max-bytes", SIZE, field!(stream_node_max_bytes)),
    honoured("stream-idmp-duration", Int(1, 86_400), field!(stream_idmp_duration_seconds)),
    honoured("stream-idmp-maxsize", Int(1, 10_000), field!(stream_idmp_maxsize)),
    honoured("hll-sparse-max-bytes", SIZE, field!(hll_sparse_max_bytes)),

    // Replication
    honoured("replicaof", Words(primary), field!(replicaof)).alias("slaveof").immutable(),
    honoured("masterauth", Text, field!(masterauth)).alias("primaryauth").secret(),
    honoured("masteruser", Text, field!(masteruser)).alias("primaryuser").secret(),
    honoured("replica-read-only", Bool, field!(replica_read_only)).alias("slave-read-only"),
    honoured("replica-serve-stale-data", Bool, field!(replica_serve_stale_data))
        .alias("slave-serve-stale-data"),
    honoured("replica-ignore-maxmemory", Bool, field!(replica_ignore_maxmemory))
        .alias("slave-ignore-maxmemory"),
    honoured("propagation-error-behavior", Text, field!(propagation_error_behavior)),
    honoured("replica-priority", COUNT, field!(replica_priority)).alias("slave-priority"),
    honoured("replica-announced", Bool, field!(replica_announced)),
    honoured("replica-announce-ip", Text, field!(replica_announce_ip)).alias("slave-announce-ip"),
    honoured("replica-announce-port", PORT, field!(replica_announce_port))
        .alias("slave-announce-port"),
    honoured("repl-backlog-size", NONZERO_SIZE, field!(repl_backlog_size_bytes)),
    honoured("repl-backlog-ttl", LONG, field!(repl_backlog_ttl_seconds)),
    honoured("repl-ping-replica-period", Int(1, I32), field!(repl_ping_period_seconds))
        .alias("repl-ping-slave-period"),
    honoured("repl-timeout", Int(1, I32), field!(repl_timeout_seconds)),
    honoured("min-replicas-to-write", COUNT, field!(min_replicas_to_write))
        .alias("min-slaves-to-write"),
    honoured("min-replicas-max-lag", COUNT, field!(min_replicas_max_lag_seconds))
        .alias("min-slaves-max-lag"),
    honoured("shutdown-timeout", COUNT, field!(shutdown_timeout_seconds)),

    // Events and diagnostics
    honoured("notify-keyspace-events", Word(event_classes), field!(notify_keyspace_events)),
    honoured("slowlog-log-slower-than", Int(-1, I64), field!(slowlog_log_slower_than_us))
        .alias("commandlog-execution-slower-than"),
    honoured("slowlog-max-len", LONG, field!(slowlog_max_len))
        .alias("commandlog-slow-execution-max-len"),
    honoured("slowlog-entry-max-argc", Int(2, I32), field!(slowlog_entry_max_argc)),
    honoured("slowlog-entry-max-string-len", Int(1, I64), field!(slowlog_entry_max_string_bytes)),
    honoured("commandlog-request-larger-than", Int(-1, I64), field!(large_request_bytes)),
    honoured("commandlog-large-request-max-len", LONG, field!(large_request_max_len)),
    honoured("commandlog-reply-larger-than", Int(-1, I64), field!(large_reply_bytes)),
    honoured("commandlog-large-reply-max-len", LONG, field!(large_reply_max_len)),
    honoured("latency-monitor-threshold", LONG, field!(latency_monitor_threshold_ms)),
    honoured("latency-tracking", Bool, field!(latency_tracking)),
    honoured("latency-tracking-info-percentiles", Words(percentiles), field!(latency_percentiles)),
    honoured("busy-reply-threshold", LONG, field!(busy_reply_threshold_ms)).alias("lua-time-limit"),
    honoured("tracking-table-max-keys", LONG, field!(tracking_table_max_keys)),

    // To ignore these would leave the server less safe, or other, than its operator believes.
    unsupported("tls-auth-clients-user", OneOf(&["CN", "URI", "off"]), "off",
        "logging in by certificate"),
    unsupported("tls-auto-reload-interval", COUNT, "0", "reloading certificates on a timer"),
    unsupported("rdma-port", PORT, "0", "RDMA"),
    unsupported("tls-expected-peer-name", Text, "", "checking the name in a peer's certificate"),
    unsupported("preload-file", Text, "", "preloading a file").immutable(),
    unsupported("unixsocketgroup", Text, "", "setting the socket's group").immutable(),
    unsupported("socket-mark-id", Int(0, U32), "0", "socket marks").immutable(),
    unsupported("cluster-enabled", Bool, "no", "cluster mode").immutable(),
    unsupported("import-mode", Bool, "no", "import mode"),
    unsupported("loadmodule", List, "", "modules").file_only(),
    unsupported("sentinel", List, "", "Sentinel mode").file_only(),
    unsupported("gopher-enabled", Bool, "no", "Gopher").file_only(),

    // Ignored: encodings
    ignored("array-slice-size", Int(256, 65_536), "4096"),
    ignored("array-sparse-kmax", Int(0, 256), "10"),
    ignored("array-sparse-kmin", Int(0, 256), "5"),
    ignored("hash-max-template-entries", LONG, "0"),
    ignored("hash-min-template-entries", LONG, "0"),
    ignored("hash-rdb-load-max-template-entries", LONG, "0"),
    ignored("hash-rdb-load-min-template-entries", LONG, "0"),
    ignored("hash-rdb-load-template-disassembly-threshold", LONG, "0"),
    ignored("list-compress-depth", COUNT, "0"),

    // Ignored: memory management
    ignored("active-defrag-cycle-max", Int(1, 99), "25"),
    ignored("active-defrag-cycle-min", Int(1, 99), "1"),
    ignored("active-defrag-cycle-us", Int(0, 100_000), "500"),
    ignored("active-defrag-ignore-bytes", NONZERO_SIZE, "104857600"),
    ignored("active-defrag-max-scan-fields", Int(1, I64), "1000"),
    ignored("active-defrag-threshold-lower", Int(0, 1000), "10"),
    ignored("active-defrag-threshold-upper", Int(0, 1000), "100"),
    ignored("active-expire-effort", Int(1, 10), "1"),
    ignored("activedefrag", Bool, "no"),
    ignored("activerehashing", Bool, "yes"),
    ignored("disable-thp", Bool, "yes").immutable(),
    ignored("hash-seed", Text, "").immutable().secret(),
    ignored("jemalloc-bg-thread", Bool, "yes"),
    ignored("lazyexpire-nested-arbitrary-keys", Bool, "yes").hidden(),
    ignored("lazyfree-lazy-expire", Bool, "no"),
    ignored("lazyfree-lazy-server-del", Bool, "no"),
    ignored("lazyfree-lazy-user-del", Bool, "no"),
    ignored("lazyfree-lazy-user-flush", Bool, "no"),
    ignored("maxmemory-eviction-tenacity", Int(0, 100), "10"),

    // Ignored: persistence
    ignored("aof-disable-auto-gc", Bool, "no").hidden(),
    ignored("aof-load-corrupt-tail-max-size", LONG, "0"),
    ignored("aof-rewrite-incremental-fsync", Bool, "yes"),
    ignored("aof-timestamp-enabled", Bool, "no"),
    ignored("aof-use-rdb-preamble", Bool, "yes"),
    ignored("backup-sealed-ttl", LONG, "0"),
    ignored("backupdirname", Text, "backupdir").immutable(),
    ignored("key-load-delay", SIGNED, "0").hidden(),
    ignored("loading-process-events-interval-bytes", Int(1024, I32), "2097152").hidden(),
    ignored("rdb-del-sync-files", Bool, "no"),
    ignored("rdb-key-save-delay", SIGNED, "0").hidden(),
    ignored("rdb-save-incremental-fsync", Bool, "yes"),
    ignored("rdb-version-check", OneOf(&["strict", "relaxed"]), "strict"),
    ignored("sanitize-dump-payload", OneOf(&["no", "yes", "clients"]), "no"),

    // Ignored: replication
    ignored("dual-channel-replication-enabled", Bool, "no"),
    ignored("repl-disable-tcp-nodelay", Bool, "no"),
    ignored("repl-diskless-load",
        OneOf(&["disabled", "on-empty-db", "swapdb", "flushdb", "flush-before-load"]), "disabled"),
    ignored("repl-diskless-sync", Bool, "yes"),
    ignored("repl-diskless-sync-delay", COUNT, "5"),
    ignored("repl-diskless-sync-max-replicas", COUNT, "0"),
    ignored("repl-mptcp", Bool, "no").immutable(),
    ignored("repl-rdb-channel", Bool, "yes").hidden(),
    ignored("replica-full-sync-buffer-limit", SIZE, "0"),
    ignored("replica-ignore-disk-write-errors", Bool, "no"),
    ignored("replica-lazy-flush", Bool, "no").alias("slave-lazy-flush"),

    // Ignored: cluster
    ignored("cluster-allow-pubsubshard-when-down", Bool, "yes"),
    ignored("cluster-allow-reads-when-down", Bool, "no"),
    ignored("cluster-allow-replica-migration", Bool, "yes"),
    ignored("cluster-announce-bus-port", PORT, "0"),
    ignored("cluster-announce-client-ipv4", Text, ""),
    ignored("cluster-announce-client-ipv6", Text, ""),
    ignored("cluster-announce-client-port", PORT, "0"),
    ignored("cluster-announce-client-tls-port", PORT, "0"),
    ignored("cluster-announce-hostname", Text, ""),
    ignored("cluster-announce-human-nodename", Text, ""),
    ignored("cluster-announce-ip", Text, ""),
    ignored("cluster-announce-port", PORT, "0"),
    ignored("cluster-announce-tls-port", PORT, "0"),
    ignored("cluster-blacklist-ttl", LONG, "60"),
    ignored("cluster-bus-port-protected-mode", Bool, "no"),
    ignored("cluster-compatibility-sample-ratio", Int(0, 100), "0"),
    ignored("cluster-config-file", Text, "nodes.conf").immutable(),
    ignored("cluster-config-save-behavior", OneOf(&["sync", "best-effort"]), "sync"),
    ignored("cluster-databases", Int(1, I32), "1").immutable(),
    ignored("cluster-link-sendbuf-limit", SIZE, "0"),
    ignored("cluster-manual-failover-timeout", Int(1, I32), "5000"),
    ignored("cluster-message-gossip-perc", Int(1, 100), "10").hidden(),
    ignored("cluster-migration-barrier", COUNT, "1"),
    ignored("cluster-node-timeout", LONG, "15000"),
    ignored("cluster-ping-interval", LONG, "0").hidden(),
    ignored("cluster-port", PORT, "0").immutable(),
    ignored("cluster-preferred-endpoint-type",
        OneOf(&["ip", "hostname", "unknown-endpoint"]), "ip"),
    ignored("cluster-replica-no-failover", Bool, "no").alias("cluster-slave-no-failover"),
    ignored("cluster-replica-validity-factor", COUNT, "10").alias("cluster-slave-validity-factor"),
    ignored("cluster-require-full-coverage", Bool, "yes"),
    ignored("cluster-slot-migration-handoff-max-lag-bytes", SIZE, "1048576"),
    ignored("cluster-slot-migration-log-max-len", LONG, "1000"),
    ignored("cluster-slot-migration-max-archived-tasks", Int(1, I32), "32").hidden(),
    ignored("cluster-slot-migration-sync-buffer-drain-timeout", LONG, "60000").hidden(),
    ignored("cluster-slot-migration-write-pause-timeout", LONG, "10000"),
    ignored("cluster-slot-stats-enabled", Words(slot_statistics), "no"),
    ignored("slot-migration-max-failover-repl-bytes", Text, "0"),

    // Ignored: TLS and other transports
    ignored("max-new-tls-connections-per-cycle", Int(1, 1000), "1"),
    ignored("mptcp", Bool, "no").immutable(),
    ignored("rdma-bind", List, ""),
    ignored("rdma-completion-vector", Int(-1, I32), "-1").immutable(),
    ignored("rdma-rx-size", SIZE, "1048576").immutable(),
    ignored("tls-dh-params-file", Text, ""),

    // Ignored: threads and scheduling
    ignored("aof-rewrite-cpulist", Text, "").alias("aof_rewrite_cpulist").immutable(),
    ignored("bgsave-cpulist", Text, "").alias("bgsave_cpulist").immutable(),
    ignored("bio-cpulist", Text, "").alias("bio_cpulist").immutable(),
    ignored("dynamic-hz", Bool, "yes"),
    ignored("events-per-io-thread", COUNT, "2").hidden(),
    ignored("hz", COUNT, "10"),
    ignored("io-threads", Int(1, 256), "1").immutable(),
    ignored("io-threads-always-active", Bool, "no").hidden(),
    ignored("io-threads-do-reads", Bool, "no").immutable(),
    ignored("lookahead", Int(1, I32), "16"),
    ignored("max-new-connections-per-cycle", Int(1, 1000), "10"),
    ignored("min-io-threads-avoid-copy-reply", COUNT, "7").hidden(),
    ignored("min-string-size-avoid-copy-reply", COUNT, "16384").hidden(),
    ignored("min-string-size-avoid-copy-reply-threaded", COUNT, "65536").hidden(),
    ignored("prefetch-batch-max-size", Int(0, 128), "16"),
    ignored("vset-force-single-threaded-execution", Bool, "no"),

    // Ignored: logging and diagnostics
    ignored("always-show-logo", Bool, "no").immutable(),
    ignored("crash-log-enabled", Bool, "yes"),
    ignored("crash-memcheck-enabled", Bool, "yes"),
    ignored("debug-context", Text, "").hidden(),
    ignored("enable-debug-assert", Bool, "no").immutable().hidden(),
    ignored("ignore-warnings", Text, ""),
    ignored("key-memory-histograms", Bool, "no"),
    ignored("use-exit-on-panic", Bool, "no").hidden(),
    ignored("watchdog-period", COUNT, "0").hidden(),

    // Ignored: process and access
    ignored("enable-module-command", OneOf(&["no", "yes", "local"]), "no").immutable(),
    ignored("extended-redis-compatibility", Bool, "no"),
    ignored("locale-collate", Text, ""),
    ignored("lua-enable-deprecated-api", Bool, "no").immutable().hidden(),
    ignored("lua-enable-insecure-api", Bool, "no").immutable().hidden(),
    ignored("proc-title-template", Text, "{title} {listen-addr} {server-mode}"),
    ignored("set-proc-title", Bool, "yes").immutable(),

    // Ignored: retired
    retired("glueoutputbuf", Bool),
    retired("hash-max-zipmap-entries", SIZE),
    retired("hash-max-zipmap-value", SIZE),
    retired("list-max-ziplist-entries", SIZE),
    retired("list-max-ziplist-value", SIZE),
    retired("lua-replicate-commands", Bool),
    retired("vm-enabled", Bool),
    retired("vm-max-memory", SIZE),
    retired("vm-max-threads", COUNT),
    retired("vm-page-size", SIZE),
    retired("vm-pages", SIZE),
    retired("vm-swap-file", Text),
];
