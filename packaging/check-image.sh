#!/usr/bin/env bash
# Usage: packaging/check-image.sh PROGRAMS_DIR
# Lays out the image of tuning/Dockerfile with these programs, and runs it as Docker and as charts
# do. It needs root, runc, mmdebstrap, jq and Debian's archive, and installs nothing on the machine.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=containers.sh
. "$(dirname "$0")/containers.sh"
isolate "$@"
lay_out_image

# Prints the options of `docker run --read-only --volume NAME:/data IMAGE`, changed by a jq filter.
# A new volume is a copy of the image's directory.
docker_run() {
  cp -a "$work/root/data" "$work/$1"
  jq -n --argjson entrypoint "$(instruction ENTRYPOINT)" --argjson cmd "$(instruction CMD)" \
    --arg data "$work/$1" --arg work "$work" --arg tuning "$source/tuning" \
    '{args: ($entrypoint + $cmd), uid: 0, gid: 0, mounts: {"/data": $data}} | '"$2"
}

# Usage: survives_a_kill NAME OPTIONS BACK_END CLI...
# Leaves the container running.
survives_a_kill() {
  local name=$1 options=$2 back_end=$3 cli=(inside "$1" "${@:4}")
  start "$name" "$options"
  eventually prints PONG "${cli[@]}" ping
  prints "multiplexing_api:$back_end" "${cli[@]}" info server
  prints 1000 "${cli[@]}" eval \
    "for n = 1, 1000 do redis.call('SET', 'key:' .. n, n) end return redis.call('DBSIZE')" 0
  if prints no "${cli[@]}" config get appendonly 2>/dev/null; then
    prints OK "${cli[@]}" save
  fi
  crash "$name"
  start "$name" "$options"
  eventually prints PONG "${cli[@]}" ping
  prints 1000 "${cli[@]}" dbsize
  prints 777 "${cli[@]}" get key:777
  echo "$name: the data survived a kill, on $back_end."
}

survives_a_kill default-command "$(docker_run default '.uid = 54321')" epoll redis-cli
prints '.*Read-only file system' inside default-command touch /tmp/file
prints 'Problems: 0.*' inside default-command shardkeep-admin doctor
stop default-command

# Valkey's chart calls the server by name, on a config that its init container has left in the
# volume. Its users are in a read-only file, and its probe has no password.
mkdir -p "$work/acl" "$work/chart/conf"
hash=$(printf secret | sha256sum)
echo "user default on #${hash%% *} ~* &* +@all" >"$work/acl/users.acl"
printf '%s\n' 'dir /data' 'bind * -::*' 'port 6379' 'protected-mode no' \
  'aclfile /etc/valkey/users.acl' 'appendonly yes' >"$work/chart/conf/valkey.conf"
chown -R 1000:1000 "$work/acl" "$work/chart"
chmod 400 "$work/acl/users.acl"
survives_a_kill valkey-chart "$(jq -n --arg work "$work" '{
  args: ["valkey-server", "/data/conf/valkey.conf"], uid: 1000, gid: 1000, capabilities: [],
  mounts: {"/data": "\($work)/chart", "/etc/valkey": "\($work)/acl"}}')" \
  epoll VALKEYCLI_AUTH=secret valkey-cli
inside valkey-chart valkey-cli ping >"$work/probe"
grep -q NOAUTH "$work/probe"
prints PONG inside valkey-chart REDISCLI_AUTH=secret valkey-cli ping
prints 'shardkeep .*' inside valkey-chart redis-server --version
stop valkey-chart

# As compose.yaml runs it, with the optional profile, on a bind mount that belongs to root.
# shellcheck disable=SC2016 # These are jq's variables.
options=$(docker_run compose '
  .args = $entrypoint + ["redis-server", "/usr/local/etc/redis/redis.conf", "--dir", "/data"]
  | .mounts["/usr/local/etc/redis/redis.conf"] = "\($tuning)/redis.conf:ro"
  | .capabilities = ["CAP_CHOWN", "CAP_DAC_READ_SEARCH", "CAP_SETGID", "CAP_SETUID"]
  | .seccomp = "\($tuning)/seccomp.json"')
install -d -o 0 -g 0 -m 755 "$work/compose"
survives_a_kill compose "$options" io_uring REDISCLI_AUTH=change-me redis-cli
prints 999 stat -c %u "$work/compose/appendonlydir"
stop compose

# That profile must also serve a host that has no io_uring.
# shellcheck disable=SC2016
survives_a_kill profile-with-epoll "$(docker_run epoll '
  .args = $entrypoint + ["--appendonly", "yes", "--io-backend", "epoll"]
  | .seccomp = "\($tuning)/seccomp.json"')" epoll redis-cli
stop profile-with-epoll

echo "The image passed."
