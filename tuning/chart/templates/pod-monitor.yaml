{{- if .Values.metrics.podMonitor -}}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "shardkeep.name" . }}
  labels: {{- include "shardkeep.labels" . | fromYaml | merge (dict) .Values.metrics.podMonitorLabels | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "shardkeep.labels" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      # The alerts in tuning/ expect this job.
      relabelings: [{action: replace, targetLabel: job, replacement: shardkeep}]
{{- end }}
