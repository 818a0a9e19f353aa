#!/bin/sh
# Usage: install-image.sh PROGRAMS_DIR
# Turns the Debian root that it runs in into the image. The Dockerfile and the checks both run it.
set -eu
programs=$1 here=$(dirname "$0") bin=/usr/local/bin

# 999 is the user of the official Redis and Valkey images, so their volumes need no change.
groupadd --system --gid 999 shardkeep
useradd --system --uid 999 --gid 999 --home-dir /data --shell /usr/sbin/nologin shardkeep
# A new volume takes this mode, so the container can run as any user.
install -d -o shardkeep -g shardkeep -m 1777 /data

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends valkey-tools
apt-get clean
rm -rf /var/lib/apt/lists/*

install -t $bin "$programs/shardkeep" "$programs/shardkeep-admin" "$programs/shardkeep-loadgen" \
  "$here/entrypoint.sh"
# Charts bypass the entry point, and call these names.
for family in redis valkey; do
  ln -s shardkeep $bin/$family-server
  install "$here/cli.sh" $bin/$family-cli
  # This file is the whole Valkey server, which takes its mode from the name that it is called by.
  ln -s /usr/bin/valkey-check-rdb $bin/$family-sentinel
done
