{{- if int .Values.replicas -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "shardkeep.name" . }}
  labels: {{- include "shardkeep.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "shardkeep.labels" . | nindent 6 }}
{{- end }}
