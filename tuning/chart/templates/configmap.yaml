{{- $replicas := int .Values.replicas }}
{{- if or (lt $replicas 0) (eq $replicas 1) }}
{{- fail "Set replicas to 0, or to 2 or more: two Sentinels have no majority once a pod is lost." }}
{{- end }}
{{- if and .Values.backups.remote.url (not .Values.backups.enabled) }}
{{- fail "backups.remote copies the local backups, so it needs backups.enabled." }}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "shardkeep.name" . }}
  labels: {{- include "shardkeep.labels" . | nindent 4 }}
data:
  shardkeep.conf: |
    dir /data
    metrics-port 9121
    appendonly yes
    {{- if .Values.backups.enabled }}
    backup-dir /backups
    backup-on-empty-start restore
    {{- end }}
    {{- if $replicas }}
    # A primary that is cut off from all replicas stops taking writes that a failover would lose.
    min-replicas-to-write 1
    repl-backlog-size 64mb
    {{- end }}
    {{- .Values.config | nindent 4 }}
  settings.sh: |
    name={{ include "shardkeep.name" . | squote }}
    domain={{ include "shardkeep.domain" . | squote }}
    pods={{ add1 $replicas }}
    group={{ .Values.sentinel.group | squote }}
    down_after_seconds={{ int .Values.sentinel.downAfterSeconds }}
    failover_timeout_seconds={{ int .Values.sentinel.failoverTimeoutSeconds }}
  start.sh: | {{- .Files.Get "files/start.sh" | nindent 4 }}
