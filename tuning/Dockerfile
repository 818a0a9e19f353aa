# From the top of the repository:  docker build -f tuning/Dockerfile -t shardkeep .
# Run it with seccomp.json, as compose.yaml does: Docker's default profile blocks io_uring.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p shardkeep -p shardkeep-loadgen

FROM debian:bookworm-slim
# 999 is the user of the official Redis image, so its volumes need no change.
RUN groupadd --system --gid 999 shardkeep \
    && useradd --system --uid 999 --gid 999 --home-dir /data --shell /usr/sbin/nologin shardkeep \
    && install -d -o shardkeep -g shardkeep /data \
    && apt-get update \
    && apt-get install -y --no-install-recommends redis-tools \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/shardkeep /source/target/release/shardkeep-admin \
    /source/target/release/shardkeep-loadgen /usr/local/bin/
COPY tuning/entrypoint.sh /usr/local/bin/
VOLUME /data
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["entrypoint.sh"]
CMD ["shardkeep"]
