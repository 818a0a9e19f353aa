#!/usr/bin/env bash
# Usage: start.sh server|sentinel
# Writes the config of one of a pod's containers, and becomes its program.
#
# With replicas, only the Sentinels remember who the primary is, each on its pod's volume. A server
# asks most of them at every start, and so never comes back as a second primary. If they name
#   - another pod, it waits until that pod is up, and follows it. Were it to start sooner, Sentinel
#     could promote it with whatever old data it has.
#   - this pod, while a replica runs, it stays down until Sentinel has promoted that replica, which
#     may have writes that this pod's disk has lost. If Sentinel cannot, it leads after all, unless
#     its volume is new.
#   - this pod, while no replica runs, it leads, unless its volume is new and the group is not.
set -euo pipefail
umask 077
# As the container's first process, the shell would otherwise ignore the signal.
trap 'exit 0' TERM

declare name domain pods group down_after_seconds failover_timeout_seconds
# shellcheck source=/dev/null
. /etc/shardkeep/settings.sh
: "${REDISCLI_AUTH:?the password in the Secret is empty}"
me=$HOSTNAME.$domain
majority=$((pods / 2 + 1))
hosts=()
for ((pod = 0; pod < pods; pod++)); do hosts+=("$name-$pod.$domain"); done
# Shows that a server has run on this volume.
used=/data/used
# An operator makes this file to end the wait of a server that knows its role.
override=/data/start-now

# Prints any bytes as one word of a config.
quoted() { printf '"%s"' "$(printf %s "$1" | od -An -v -tx1 | tr -d '\n' | sed 's/ /\\x/g')"; }

ask() { timeout 2 valkey-cli -h "$1" -p "$2" "${@:3}" 2>/dev/null; }

# Sets `answers` to the number of Sentinels that answer. The one that has seen the latest failover
# gives `primary` and `epoch`. `is_failing_over` and `has_had_replicas` hold if any says so.
ask_sentinels() {
  local host field value
  answers=0 primary=${hosts[0]} epoch=0 is_failing_over=false has_had_replicas=false
  for host in "${hosts[@]}"; do
    local -A view=()
    while read -r field && read -r value; do
      view[${field:-none}]=$value
    done < <(ask "$host" 26379 sentinel master "$group" || true)
    [ -n "${view[config-epoch]:-}" ] || continue
    answers=$((answers + 1))
    if [ "${view[config-epoch]}" -gt "$epoch" ]; then
      primary=${view[ip]} epoch=${view[config-epoch]}
    fi
    [[ ${view[flags]} != *failover_in_progress* ]] || is_failing_over=true
    [ "${view[num-slaves]}" = 0 ] || has_had_replicas=true
  done
}

is_primary() { [[ $(ask "$1" 6379 role) == master* ]]; }

is_running() { [ -n "$(ask "$1" 6379 ping)" ]; }

# Usage: another_server TEST
another_server() {
  local host
  for host in "${hosts[@]}"; do
    [ "$host" != "$me" ] && "$1" "$host" && return
  done
  return 1
}

# Returns once this server may start, with `primary` set.
wait_for_role() {
  # After a split vote, Sentinel tries again in twice the timeout. It may also find no replica fit.
  local patience=$((down_after_seconds + 3 * failover_timeout_seconds)) deadline='' reason said=''
  while true; do
    ask_sentinels
    if [ "$answers" -lt "$majority" ]; then
      reason="$majority of the $pods Sentinels to answer"
    elif [ -e $override ]; then
      break
    elif [ "$primary" != "$me" ]; then
      is_primary "$primary" && break
      reason="the primary, $primary. If it is lost, create $override in the pod with the newest data"
    elif $is_failing_over || another_server is_primary; then
      reason='the failover to end'
    elif another_server is_running; then
      : "${deadline:=$((SECONDS + patience))}"
      [ -e $used ] && [ $SECONDS -ge "$deadline" ] && break
      reason='Sentinel to promote a replica'
    elif [ ! -e $used ] && $has_had_replicas; then
      reason="an operator, since this primary has lost its volume. Create $override in the pod with the newest data"
    else
      break
    fi
    [ "$reason" = "$said" ] || echo "Waiting for $reason."
    said=$reason
    sleep 1
  done
  rm -f $override
}

start_server() {
  # Sentinel has the server rewrite this file, so it is a copy.
  local config=/run/shardkeep/shardkeep.conf
  primary=$me
  if [ "$pods" = 1 ]; then
    # If there were replicas once, what Sentinel knew of them is no longer true.
    rm -rf /data/sentinel
  else
    wait_for_role
  fi
  {
    cat /etc/shardkeep/shardkeep.conf
    echo
    echo "requirepass $(quoted "$REDISCLI_AUTH")"
    echo "masterauth $(quoted "$REDISCLI_AUTH")"
    echo "replica-announce-ip $me"
    if [ -n "${BACKUP_URL:-}" ]; then
      echo "backup-remote $(quoted "$BACKUP_URL/$HOSTNAME")"
      echo "backup-remote-region $(quoted "$AWS_REGION")"
      echo "backup-remote-access-key $(quoted "$AWS_ACCESS_KEY_ID")"
      echo "backup-remote-secret-key $(quoted "$AWS_SECRET_ACCESS_KEY")"
    fi
    if [ "$primary" != "$me" ]; then
      echo "replicaof $primary 6379"
      # The primary has newer data than any backup.
      echo 'backup-on-empty-start warn'
    fi
  } >$config
  if [ "$primary" = "$me" ]; then
    echo "Starting as the primary."
  else
    echo "Starting as a replica of $primary."
  fi
  touch $used
  exec shardkeep $config
}

start_sentinel() {
  local config=/data/sentinel/sentinel.conf memory
  mkdir -p /data/sentinel
  # What Sentinel has learnt is kept. The rest is written anew, so that changed values take effect.
  if [ -s $config ]; then
    primary=$(awk '$1 == "sentinel" && $2 == "monitor" { print $4 }' $config | tr -d '"')
    memory=$(grep -E '^sentinel ((current|config|leader)-epoch|known-(replica|sentinel)) ' $config || true)
  else
    ask_sentinels
    memory="sentinel config-epoch $group $epoch"$'\n'"sentinel current-epoch $epoch"
  fi
  # The id follows from the name, or the others would count a pod with a new volume twice.
  printf '%s\n' 'port 26379' 'dir /data/sentinel' \
    "requirepass $(quoted "$REDISCLI_AUTH")" \
    "sentinel myid $(sha1sum <<<"$me" | cut -c 1-40)" \
    'sentinel resolve-hostnames yes' 'sentinel announce-hostnames yes' "sentinel announce-ip $me" \
    "sentinel monitor $group $primary 6379 $majority" \
    "sentinel auth-pass $group $(quoted "$REDISCLI_AUTH")" \
    "sentinel down-after-milliseconds $group $((down_after_seconds * 1000))" \
    "sentinel failover-timeout $group $((failover_timeout_seconds * 1000))" \
    "$memory" >$config.new
  sync $config.new
  mv $config.new $config
  exec valkey-sentinel $config
}

"start_$1"
