#!/bin/sh
# The container's entry point. It takes the commands that a Redis container is given.
set -eu

case ${1:-} in
  redis-server | valkey-server) shift && set -- shardkeep "$@" ;;
  '' | -* | *.conf) set -- shardkeep "$@" ;;
esac

if [ "$1" = shardkeep ]; then
  # A mounted config may say otherwise, which would end the container at once.
  set -- "$@" --daemonize no
fi

case $(id -u):$1 in
  0:shardkeep | 0:shardkeep-admin | 0:redis-sentinel | 0:valkey-sentinel)
    # A new bind mount belongs to root. A file that is mounted read-only keeps its owner.
    find /data -xdev ! -user 999 -exec chown --no-dereference 999:999 {} + || true
    exec setpriv --reuid 999 --regid 999 --clear-groups "$@"
    ;;
esac
exec "$@"
