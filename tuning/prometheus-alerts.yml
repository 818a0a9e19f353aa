# Alerts on the metrics of `metrics-port`, scraped under the job name `shardkeep`.
# docs/monitoring.md has the set-up. Test a change with
# `promtool test rules tests/fixtures/alert-cases.yml`.
groups:
  - name: shardkeep-availability
    rules:
      - alert: ShardkeepDown
        expr: up{job="shardkeep"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
      - alert: ShardkeepShardStuck
        expr: shardkeep_shard_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.instance }} does not answer. Look for a stalled disk or a huge command."
      - alert: ShardkeepNotReady
        expr: shardkeep_ready == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready. /readyz says why."
      - alert: ShardkeepScriptStuck
        expr: shardkeep_long_script_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: "A script holds all shards of {{ $labels.instance }}. SCRIPT KILL or FUNCTION KILL ends it."

  - name: shardkeep-durability
    rules:
      - alert: ShardkeepRefusingWrites
        expr: shardkeep_writes_refused == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes, because its {{ $labels.cause }} failed. Check the disk."
      - alert: ShardkeepAofFilesLost
        expr: increase(shardkeep_aof_files_lost_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Something removed or replaced the AOF files of {{ $labels.instance }} while it ran."
      - alert: ShardkeepStartedEmpty
        expr: shardkeep_backup_empty_start == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} started without data, but its backups hold some. Restore them."
      # `appendfsync no` syncs every 30 seconds by design. So does `no-appendfsync-on-rewrite yes`
      # during a snapshot, which this rule does report.
      - alert: ShardkeepWritesUnsynced
        expr: |
          shardkeep_aof_oldest_unsynced_age_seconds > 60
          or (shardkeep_aof_oldest_unsynced_age_seconds > 5
              unless ignoring (policy) shardkeep_aof_fsync_info{policy="no"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A power cut would cost {{ $labels.instance }} {{ $value | humanizeDuration }} of writes."
      - alert: ShardkeepSlowFsync
        expr: |
          histogram_quantile(0.99,
            sum without (shard) (rate(shardkeep_aof_fsync_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} takes over a second to sync."
      - alert: ShardkeepSaveFailed
        expr: shardkeep_last_save_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot save its dump. Its log has the cause."
      - alert: ShardkeepRewriteFailed
        expr: shardkeep_aof_last_rewrite_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot rewrite its AOF, which keeps growing."
      - alert: ShardkeepSnapshotSlow
        expr: shardkeep_snapshot_elapsed_seconds > 3600
        labels: {severity: warning}
        annotations:
          summary: "A snapshot of {{ $labels.instance }} has run for over an hour."

  - name: shardkeep-backups
    rules:
      - alert: ShardkeepBackupFailing
        expr: shardkeep_backup_ok == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The backup {{ $labels.duty }} of {{ $labels.instance }} fails. INFO persistence has the error."
      # Raise this if `backup-remote-interval` is near an hour or more.
      - alert: ShardkeepBackupStalled
        expr: shardkeep_backup_last_ok_age_seconds > 2 * 3600
        labels: {severity: critical}
        annotations:
          summary: "The backup {{ $labels.duty }} of {{ $labels.instance }} has had no good round for two hours."
      # After downtime the snapshot is old until the first round has ended.
      - alert: ShardkeepBackupOld
        expr: shardkeep_backup_snapshot_age_seconds > 2 * 3600
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has missed an hourly snapshot."

  - name: shardkeep-replication
    rules:
      - alert: ShardkeepPrimaryLinkDown
        expr: shardkeep_primary_link_down_seconds > 60 and shardkeep_primary_sync_running == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The replica {{ $labels.instance }} has lost its primary."
      - alert: ShardkeepReplicaLagging
        expr: shardkeep_replica_lag_seconds > 10 or shardkeep_replica_lag_bytes > 128 * 1024 * 1024
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.replica }} is behind {{ $labels.instance }}."
      - alert: ShardkeepReplicaDiverged
        expr: increase(shardkeep_replication_apply_errors_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The replica {{ $labels.instance }} could not apply a command of its primary."

  - name: shardkeep-capacity
    rules:
      - alert: ShardkeepShardSaturated
        expr: rate(shardkeep_shard_cpu_seconds_total[5m]) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.instance }} uses its whole core. If the others do not, look for a hot key."
      # A cache lives at its limit, so one that evicts is left alone.
      - alert: ShardkeepMemoryNearLimit
        expr: |
          shardkeep_memory_counted_bytes / (shardkeep_memory_limit_bytes > 0) > 0.9
          unless shardkeep_evicted_keys_total > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of maxmemory."
      - alert: ShardkeepOutOfMemory
        expr: increase(shardkeep_error_replies_total{code="OOM"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes for maxmemory."
      - alert: ShardkeepRejectingConnections
        expr: increase(shardkeep_rejected_connections_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turns connections away, for maxclients or protected mode."
