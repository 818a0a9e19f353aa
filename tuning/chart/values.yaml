# Required: the image that you built from tuning/Dockerfile, with its tag.
image: ""
imagePullSecrets: []

# Required: a Secret whose key `password` is the password of the servers and the Sentinels.
passwordSecret: ""

# 0 runs one server. 2 or more adds that many replicas, and a Sentinel to every pod.
replicas: 0

# Lines of redis.conf. They override the chart's, which turn the AOF on. Leave the ports, `dir`, the
# passwords and `replicaof` to the chart. Set maxmemory to about three quarters of the memory limit.
config: |
  maxmemory 768mb

# There is a shard for each whole CPU of the limit. Without a limit, set `shards` in the config, or
# there is one for each core of the node.
resources:
  limits: {cpu: 2, memory: 1Gi}

# Kubernetes does not let an upgrade change a StatefulSet's volumes, here or under `backups`.
storage:
  size: 8Gi
  # Empty for the cluster's default.
  className: ""

backups:
  # Gives each pod a second volume, for its snapshots and archived log.
  enabled: true
  size: 32Gi
  className: ""
  remote:
    # An S3-compatible store for a copy: https://HOST/BUCKET/PREFIX. Each pod adds its own name.
    url: ""
    region: us-east-1
    # A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    secret: ""

metrics:
  # Makes a PodMonitor for the Prometheus Operator. The pods always have prometheus.io annotations.
  podMonitor: false
  podMonitorLabels: {}

sentinel:
  # The name under which clients ask for the primary. It cannot be changed later.
  group: shardkeep
  downAfterSeconds: 5
  failoverTimeoutSeconds: 30
  resources:
    requests: {cpu: 50m, memory: 32Mi}
    limits: {memory: 128Mi}

# An orderly stop may have to save the data.
terminationGracePeriodSeconds: 600

# Under RuntimeDefault the server uses epoll. For io_uring, put tuning/seccomp.json on the nodes and
# name it here, with `type: Localhost` and `localhostProfile`.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 999
  runAsGroup: 999
  fsGroup: 999
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}

clusterDomain: cluster.local
nodeSelector: {}
tolerations: []
# Empty prefers a different node for each pod.
affinity: {}
