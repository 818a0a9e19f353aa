{{/* Kubernetes adds a hash of 11 characters to a StatefulSet's name, in a label of at most 63. */}}
{{- define "shardkeep.name" -}}
{{- contains "shardkeep" .Release.Name | ternary .Release.Name (print .Release.Name "-shardkeep") | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "shardkeep.domain" -}}
{{ include "shardkeep.name" . }}-pods.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}
{{- end -}}

{{- define "shardkeep.labels" -}}
app.kubernetes.io/name: shardkeep
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* What the server's container and Sentinel's have in common. More of `env` may follow it. */}}
{{- define "shardkeep.container" -}}
image: {{ required "Set image to the one that you built from tuning/Dockerfile." .Values.image | quote }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
env:
  - name: REDISCLI_AUTH
    valueFrom:
      secretKeyRef:
        name: {{ required "Set passwordSecret to a Secret that has the key `password`." .Values.passwordSecret | quote }}
        key: password
{{- end -}}

{{- define "shardkeep.claim" -}}
accessModes: [ReadWriteOnce]
resources: {requests: {storage: {{ .size | quote }}}}
{{- with .className }}
storageClassName: {{ . | quote }}
{{- end }}
{{- end -}}
