# twemproxy in front of three servers:  nutcracker --conf-file twemproxy.yml --stats-addr 127.0.0.1
# Keys are placed by the servers' names, so an address can change without moving any.
shardkeep:
  listen: 127.0.0.1:22121
  redis: true
  hash: fnv1a_64
  hash_tag: "{}"
  distribution: ketama
  # Ejecting a server would send its keys to the others, which would answer that they do not exist.
  auto_eject_hosts: false
  timeout: 10000
  servers:
    - 127.0.0.1:6381:1 first
    - 127.0.0.1:6382:1 second
    - 127.0.0.1:6383:1 third
