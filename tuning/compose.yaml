# In this directory:  docker compose up --detach
services:
  shardkeep:
    build:
      context: ..
      dockerfile: tuning/Dockerfile
    command: shardkeep /usr/local/etc/redis/redis.conf --dir /data
    volumes:
      - ./redis.conf:/usr/local/etc/redis/redis.conf:ro
      - data:/data
    ports:
      - 127.0.0.1:6379:6379
    environment:
      # For the health check and `docker compose exec shardkeep redis-cli`. It must match redis.conf.
      REDISCLI_AUTH: change-me
    healthcheck:
      # PING is refused while the data loads, and while the disk fails.
      test: redis-cli ping | grep -qx PONG
      interval: 10s
      timeout: 5s
      start_period: 10m
    # Docker would otherwise kill the last save after 10 s.
    stop_grace_period: 10m
    restart: unless-stopped
    security_opt:
      - no-new-privileges:true
      # Docker's default profile denies io_uring, so the server uses epoll. This one allows it.
      # - seccomp=./seccomp.json
    read_only: true
    cap_drop: [ALL]
    # The entry point hands /data to the server's user, and then becomes that user.
    cap_add: [CHOWN, DAC_READ_SEARCH, SETGID, SETUID]
    ulimits:
      nofile: 65536
      # For io_uring: its rings count as locked memory, which all containers of one user id share.
      # memlock: -1
    # There is a shard for each core, or for each whole CPU of a quota. Choose one of:
    # cpuset: 2-5
    # cpus: 4

volumes:
  data:
