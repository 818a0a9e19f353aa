# Gives each pod a name. Pods need each other's names in order to become ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "shardkeep.name" . }}-pods
  labels: {{- include "shardkeep.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "shardkeep.labels" . | nindent 4 }}
  ports:
    - {name: redis, port: 6379}
    {{- if int .Values.replicas }}
    - {name: sentinel, port: 26379}
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "shardkeep.name" . }}
  labels: {{- include "shardkeep.labels" . | nindent 4 }}
spec:
  selector: {{- include "shardkeep.labels" . | nindent 4 }}
  ports:
    {{- if int .Values.replicas }}
    - {name: sentinel, port: 26379}
    {{- else }}
    - {name: redis, port: 6379}
    {{- end }}
