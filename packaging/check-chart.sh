#!/usr/bin/env bash
# Usage: packaging/check-chart.sh PROGRAMS_DIR
# Lints tuning/chart and checks what it renders against Kubernetes' schemas. Then it stands in for
# the kubelet: it runs the rendered containers on the image, each pod in a network namespace.
# It needs what check-image.sh does, and helm, kubernetes-validate, yq, curl and iproute2.
set -euo pipefail
# shellcheck source-path=SCRIPTDIR source=containers.sh
. "$(dirname "$0")/containers.sh"
need "helm:conda-forge's kubernetes-helm" 'kubernetes-validate:PyPI' yq:yq curl:curl ip:iproute2
isolate "$@"

chart=$source/tuning/chart
required=(--set 'image=shardkeep,passwordSecret=password')
remote=(--set 'backups.remote.url=http://127.0.0.1:9000/bucket/,backups.remote.secret=store')
domain=db-shardkeep-pods.shop.svc.cluster.local
# The value of every key of every Secret.
secret=$'a "hard\' \\ #pass$word'
last_address=0

template() { helm template db "$chart" --namespace shop "$@"; }

# Renders and validates the chart with these flags, and keeps its StatefulSet and ConfigMap.
render() {
  local version file
  helm lint --quiet --strict "$chart" "${required[@]}" "$@"
  template "${required[@]}" "$@" >"$work/all.yaml"
  for version in 1.25 1.37; do
    kubernetes-validate --strict --kubernetes-version $version "$work/all.yaml" >"$work/schema.log"
    # It only warns of a kind that it has no schema for.
    [ "$(grep -c '^INFO .* passed for ' "$work/schema.log")" = "$(grep -c ^kind: "$work/all.yaml")" ]
  done
  yq 'select(.kind == "StatefulSet").spec' "$work/all.yaml" >"$work/set.json"
  yq 'select(.kind == "ConfigMap").data' "$work/all.yaml" >"$work/files.json"
  mkdir -p "$work/config"
  for file in $(jq -r 'keys[]' "$work/files.json"); do
    jq -j --arg file "$file" '.[$file]' "$work/files.json" >"$work/config/$file"
  done
}

spec() { jq -r "$1" "$work/set.json"; }
containers() { spec '.template.spec.containers[].name'; }
net() { nsenter --net="$work/net-$1" "${@:2}"; }

make_network() {
  touch "$work/net-$1"
  unshare --net="$work/net-$1" ip link set lo up
}

# Usage: start_container POD CONTAINER
start_container() {
  start "$2-$1" "$(jq --arg pod "$1" --arg name "$2" --arg work "$work" --arg secret "$secret" '
    .template.spec | .securityContext as $user | .containers[] | select(.name == $name) | {
      args: .command, uid: $user.runAsUser, gid: $user.runAsGroup, capabilities: [],
      hostname: "db-shardkeep-\($pod)", network: "\($work)/net-\($pod)",
      env: [.env[] | "\(.name)=\(.value // $secret)"],
      mounts: [.volumeMounts[] | {(.mountPath):
        (if .name == "config" then "\($work)/config:ro" else "\($work)/\(.name)-\($pod)" end)}] | add
    }' "$work/set.json")"
}

# A pod gets a new address each time, and keeps its claimed volumes.
start_pods() {
  local pod each
  for pod in "$@"; do
    make_network "$pod"
    last_address=$((last_address + 1))
    net switch ip link add "pod$last_address" up master switch type veth \
      peer name eth0 netns "$work/net-$pod"
    net "$pod" ip address add 192.0.2.$last_address/24 dev eth0
    net "$pod" ip link set eth0 up
    echo "192.0.2.$last_address db-shardkeep-$pod.$domain" >>"$work/hosts"
    for each in run $(spec '.volumeClaimTemplates[].metadata.name'); do
      install -d -m 2770 -g "$(spec .template.spec.securityContext.fsGroup)" "$work/$each-$pod"
    done
    for each in $(containers); do
      : >"$work/$each-$pod.log"
      start_container "$pod" "$each"
    done
  done
}

# Usage: end_pods stop|crash POD...
end_pods() {
  local pod each names
  for pod in "${@:2}"; do
    for each in $(containers); do "$1" "$each-$pod"; done
    umount "$work/net-$pod"
    rm -r "$work/run-$pod"
    names=$(grep -v " db-shardkeep-$pod\." "$work/hosts")
    echo "$names" >"$work/hosts"
  done
}

cli() { inside "server-$1" redis-cli "${@:2}"; }
sentinel() { inside "sentinel-$1" redis-cli -p 26379 sentinel "$2" shardkeep; }
logs() { eventually grep -q "$2" "$work/server-$1.log"; }

# Usage: get POD PORT_NAME PATH
get() {
  local port
  port=$(spec ".template.spec.containers[].ports[] | select(.name == \"$2\").containerPort")
  net "$1" curl --fail --silent --show-error --noproxy '*' --max-time 5 "http://127.0.0.1:$port$3"
}

# Runs every probe of the pod's containers.
passes_probes() {
  local container port path command
  # shellcheck disable=SC2016 # This is a variable of jq.
  while IFS='|' read -r container port path command; do
    if [ -n "$path" ]; then
      get "$1" "$port" "$path" || return
    else
      eval "inside $container-$1 $command" || return
    fi
  done < <(spec '.template.spec.containers[] | .name as $name
    | (.startupProbe, .livenessProbe, .readinessProbe | values)
    | [$name, .httpGet.port, .httpGet.path, (.exec.command // [] | @sh)] | join("|")')
}

knows_the_group() {
  [ "$(sentinel "$1" replicas | grep -x -A 1 flags | grep -cx slave)" = 2 ] &&
    [ "$(sentinel "$1" sentinels | grep -x -A 1 flags | grep -cx sentinel)" = 2 ] &&
    prints "db-shardkeep-$primary.$domain" sentinel "$1" get-master-addr-by-name
}

has_one_primary() {
  local pod leaders=()
  for pod in 0 1 2; do
    passes_probes $pod || return
    if prints master cli $pod role; then leaders+=("$pod"); fi
  done
  [ ${#leaders[@]} = 1 ] && primary=${leaders[0]} &&
    knows_the_group 0 && knows_the_group 1 && knows_the_group 2
}

# Waits for a whole group, sets `primary`, and checks that every pod has every write so far.
writes=0
settle() {
  local pod
  eventually has_one_primary
  writes=$((writes + 1))
  prints $writes cli "$primary" incr writes
  for pod in 0 1 2; do eventually prints $writes cli $pod get writes; done
  echo "$1: pod $primary leads, and no write is lost."
}

either_takes_a_write() { prints OK cli "$1" set missed yes || prints OK cli "$2" set missed yes; }

began_as_replica() {
  logs "$1" '^Starting as'
  prints 'Starting as a replica .*' cat "$work/server-$1.log"
}

prints '.*Set image .*' template --set passwordSecret=password
prints '.*Set passwordSecret .*' template --set image=shardkeep
prints '.*Set replicas .*' template "${required[@]}" --set replicas=1
prints '.*needs backups.enabled.*' template "${required[@]}" "${remote[@]}" --set backups.enabled=false
template "${required[@]}" --set metrics.podMonitor=true >"$work/all.yaml"
prints metrics yq -r 'select(.kind == "PodMonitor").spec.podMetricsEndpoints[].port' "$work/all.yaml"
render --set backups.enabled=false,storage.className=fast,nodeSelector.disk=ssd

lay_out_image
make_network switch
net switch ip link add switch up type bridge

# Nothing listens at the store's address, and a new server must not take that for an empty store.
render "${remote[@]}"
start_pods 0
ends_with 1 server-0
logs 0 'the backups cannot be read.*Connection refused'
url=$(sed -n 's/^backup-remote //p' "$work/run-0/shardkeep.conf")
prints '"http://127.0.0.1:9000/bucket/db-shardkeep-0"' printf %b "$url"

render --set-string config='shards 2'$'\n''maxmemory 100mb'
start_container 0 server
eventually passes_probes 0
prints 104857600 cli 0 config get maxmemory
prints 'NOAUTH.*' inside server-0 -u REDISCLI_AUTH redis-cli ping
eventually prints 'shardkeep_backup_snapshots_total 1.*' get 0 metrics /metrics
prints OK cli 0 set key value
end_pods crash 0
start_pods 0
eventually prints value cli 0 get key
prints OK cli 0 set key newer
end_pods stop 0
rm -r "$work/data-0"
start_pods 0
eventually prints newer cli 0 get key
end_pods stop 0
echo "One server: it survives a kill, and restores a lost volume from its backups."

render --set replicas=2,sentinel.downAfterSeconds=2,sentinel.failoverTimeoutSeconds=5 \
  --set-string config='shards 2'
start_pods 2 1 0
settle 'Replicas are added'
prints newer cli 2 get key

# It is back before Sentinel has missed it.
old=$primary
crash "server-$old"
: >"$work/server-$old.log"
start_container "$old" server
began_as_replica "$old"
settle "The primary's container restarts"

old=$primary
end_pods crash "$old"
rm -r "$work/data-$old"
start_pods "$old"
began_as_replica "$old"
settle 'The primary loses its volume'

# One pod misses a failover, so that its Sentinel still names it. Then it is the first to return.
old=$primary
end_pods stop "$old"
others=($(((old + 1) % 3)) $(((old + 2) % 3)))
eventually either_takes_a_write "${others[@]}"
for pod in "${others[@]}"; do eventually prints yes cli "$pod" get missed; done
end_pods crash "${others[@]}"
secret=changed
start_pods "$old"
logs "$old" 'Waiting for 2 of the 3 Sentinels'
stop "server-$old"
start_container "$old" server
start_pods "${others[@]}"
began_as_replica "$old"
settle 'All pods restart with a new password, an old primary first'
prints yes cli "$old" get missed

old=$primary
end_pods crash 0 1 2
rm -r "$work/data-$old"
start_pods 0 1 2
logs "$old" 'Waiting for an operator'
inside "server-$(((old + 1) % 3))" touch /data/start-now
began_as_replica "$old"
settle 'All pods restart, the primary without its volume'
end_pods stop 0 1 2

echo "The chart passed."
