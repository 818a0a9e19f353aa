# From the top of the repository:  docker build -f tuning/Dockerfile -t shardkeep .
# packaging/check-image.sh reads the last stage, so every step that makes a file belongs in
# install-image.sh.
FROM rust:1.95-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p shardkeep -p shardkeep-loadgen

FROM debian:trixie-slim
RUN --mount=from=build,source=/source,target=/mnt sh /mnt/tuning/install-image.sh /mnt/target/release
VOLUME /data
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["entrypoint.sh"]
CMD ["shardkeep"]
