apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "shardkeep.name" . }}
  labels: {{- include "shardkeep.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "shardkeep.name" . }}-pods
  replicas: {{ add1 .Values.replicas }}
  # No server starts before most of the Sentinels have.
  podManagementPolicy: Parallel
  {{- if int .Values.replicas }}
  # Sentinel takes up to 10 s to notice a replica, and cannot promote it before.
  minReadySeconds: 15
  {{- end }}
  selector:
    matchLabels: {{- include "shardkeep.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "shardkeep.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ include (print .Template.BasePath "/configmap.yaml") . | sha256sum | quote }}
        prometheus.io/scrape: "true"
        prometheus.io/port: "9121"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ int .Values.terminationGracePeriodSeconds }}
      securityContext: {{ toJson .Values.podSecurityContext }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      {{- if .Values.affinity }}
      affinity: {{ toJson .Values.affinity }}
      {{- else }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "shardkeep.labels" . | nindent 20 }}
      {{- end }}
      containers:
        - name: server
          command: [bash, /etc/shardkeep/start.sh, server]
          {{- include "shardkeep.container" . | nindent 10 }}
            {{- with .Values.backups.remote }}
            {{- if .url }}
            - {name: BACKUP_URL, value: {{ trimSuffix "/" .url | quote }}}
            - {name: AWS_REGION, value: {{ quote .region }}}
            {{- $secret := required "Set backups.remote.secret to a Secret with the store's keys." .secret }}
            {{- range list "AWS_ACCESS_KEY_ID" "AWS_SECRET_ACCESS_KEY" }}
            - name: {{ . }}
              valueFrom: {secretKeyRef: {name: {{ quote $secret }}, key: {{ . }}}}
            {{- end }}
            {{- end }}
            {{- end }}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: metrics, containerPort: 9121}
          # A pod has started once it has its role, and a replica once it has the primary's data, so
          # a rolling update waits for that. It gets an hour.
          startupProbe:
            exec: {command: [sh, -c, redis-cli role | grep -qx -e master -e connected]}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 1800
          # A huge command or a stalled disk can silence a core that will recover.
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 12
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/shardkeep, readOnly: true}
            - {name: run, mountPath: /run/shardkeep}
            - {name: data, mountPath: /data}
            {{- if .Values.backups.enabled }}
            - {name: backups, mountPath: /backups}
            {{- end }}
        {{- if int .Values.replicas }}
        - name: sentinel
          command: [bash, /etc/shardkeep/start.sh, sentinel]
          {{- include "shardkeep.container" . | nindent 10 }}
          ports:
            - {name: sentinel, containerPort: 26379}
          livenessProbe: &sentinel-probe
            exec: {command: [sh, -c, valkey-cli -p 26379 ping | grep -qx PONG]}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe: *sentinel-probe
          resources: {{ toJson .Values.sentinel.resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/shardkeep, readOnly: true}
            - {name: data, mountPath: /data}
        {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ include "shardkeep.name" . }}}}
        - {name: run, emptyDir: {medium: Memory}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {{- include "shardkeep.claim" .Values.storage | nindent 8 }}
    {{- if .Values.backups.enabled }}
    - metadata: {name: backups}
      spec: {{- include "shardkeep.claim" .Values.backups | nindent 8 }}
    {{- end }}
