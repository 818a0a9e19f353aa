# shellcheck shell=bash
# What check-image.sh and check-chart.sh share: the image's files, and containers on them.
#
# There is no container engine here. mmdebstrap makes the Debian root that the Dockerfile starts
# from, the Dockerfile's own script installs into it, and runc runs it as an engine would. The
# seccomp profile and the capabilities come from Debian's package of Docker's source.

source=$(realpath "$(dirname "$0")/..")
check=$(basename "$0")
declare -A runners=()

fail() {
  echo "$check: $*" >&2
  exit 1
}

# Usage: need PROGRAM:WHERE_TO_GET_IT...
need() {
  local each missing=''
  for each in "$@"; do
    command -v "${each%%:*}" >/dev/null || missing+=$'\n'"  ${each%%:*}, from ${each#*:}"
  done
  [ -z "$missing" ] || fail "install these first:$missing"
}

# Runs the calling script again with its own mounts and processes, so that none outlasts it.
isolate() {
  if [ "${1:-}" = --isolated ]; then
    work=$2 programs=$3
    set -E
    trap 'echo "$check: ${BASH_SOURCE[0]##*/}, line $LINENO failed: $BASH_COMMAND" >&2' ERR
    trap finish EXIT
    trap 'exit 130' INT TERM
    return
  fi
  [ $# = 1 ] || fail "usage: packaging/$check PROGRAMS_DIR"
  local name
  for name in shardkeep shardkeep-admin shardkeep-loadgen; do
    [ -x "$1/$name" ] || fail "$1 has no $name: build it with cargo build --workspace"
  done
  [ "$(id -u)" = 0 ] || fail "it needs root"
  need runc:runc mmdebstrap:mmdebstrap jq:jq unshare:util-linux
  work=$(mktemp -d)
  # apt downloads as a user of its own.
  chmod 755 "$work"
  trap 'rm -rf --one-file-system "$work"' EXIT
  unshare --mount --pid --fork --kill-child --mount-proc \
    bash "$0" --isolated "$work" "$(realpath "$1")"
  exit
}

finish() {
  local status=$? name
  for name in "${!runners[@]}"; do
    # This also removes the container's control groups.
    runtime delete --force "$(id_of "$name")" || true
  done
  [ $status = 0 ] || find "$work" -maxdepth 1 -name '*.log' -exec tail -v -n 20 {} + >&2
}

runtime() { runc --root "$work/runc" "$@"; }

# Control groups are named for their containers, and two checks may run at once.
id_of() { echo "shardkeep-${work##*.}-$1"; }

# Prints the arguments of an instruction in the Dockerfile's last stage.
instruction() { tac "$source/tuning/Dockerfile" | sed '/^FROM /q' | sed -n "s/^$1 //p"; }

lay_out_image() {
  local root=$work/root suite step
  suite=$(instruction FROM | sed 's/^debian:\(.*\)-slim$/\1/')
  step=$(instruction RUN | sed 's|^--mount=from=build,source=/source,target=/mnt ||')
  [ -z "$(instruction '\(COPY\|ADD\|ENV\|USER\)')" ] ||
    fail "the Dockerfile's last stage has an instruction that this check does not follow"

  mkdir -p "$work/source"/{tuning,target/release}
  # shellcheck disable=SC2016 # mmdebstrap's shell expands these.
  work=$work mmdebstrap --quiet --variant=minbase \
    --customize-hook='cd "$work" && APT_CONFIG=$MMDEBSTRAP_APT_CONFIG \
      apt-get -qq -o APT::Sandbox::User=root download golang-github-docker-docker-dev' \
    "$suite" "$root"
  mount --bind -o ro "$source/tuning" "$work/source/tuning"
  mount --bind -o ro "$programs" "$work/source/target/release"
  mount --rbind "$work/source" "$root/mnt"
  chroot "$root" env PATH=/usr/sbin:/usr/bin LC_ALL=C sh -c "$step" >"$work/install.log" 2>&1
  umount --recursive "$root/mnt"
  rm "$work/install.log"
  # The containers have no name server.
  : >"$root/etc/resolv.conf"
  echo '127.0.0.1 localhost' >"$work/hosts"
  read_dockers_defaults
}

# Docker's profile has rules that depend on the capabilities and the machine, which runc's lacks.
read_dockers_defaults() {
  dpkg-deb --extract "$work"/golang-github-docker-docker-dev_*.deb "$work/docker"
  local docker=$work/docker/usr/share/gocode/src/github.com/docker/docker
  default_capabilities=$(grep -o '"CAP_[A-Z_]*"' "$docker/oci/caps/defaults.go" | jq -sc .)
  jq --argjson caps "$default_capabilities" --arg arch "$(dpkg --print-architecture)" '
    def has_any($mine): any(.[]?; IN($mine[]));
    {defaultAction, defaultErrnoRet, syscalls: [.syscalls[]
      | select((.includes.caps // []) - $caps == [])
      | select(.includes.arches // [$arch] | has_any([$arch]))
      | select((.excludes.caps | has_any($caps)) or (.excludes.arches | has_any([$arch])) | not)
      | del(.includes, .excludes, .comment)]}
  ' "$docker/profiles/seccomp/default.json" >"$work/default-seccomp.json"
  jq -e '.defaultAction == "SCMP_ACT_ERRNO" and ([.syscalls[].names[]]
    | any(. == "epoll_ctl") and all(startswith("io_uring") | not))' \
    "$work/default-seccomp.json" >/dev/null || fail "this version of Docker allows io_uring"
}

# Usage: start NAME OPTIONS
# Starts a container with a read-only root. OPTIONS is a JSON object:
#   args, uid, gid  The command and its user
#   mounts          The host's path for each path in the container; ":ro" may follow it
#   env             A list of NAME=VALUE
#   capabilities    A list, in place of Docker's default
#   seccomp         A file, in place of Docker's default
#   network         The file of a network namespace to join, in place of an empty one
#   hostname        In place of NAME
start() {
  local bundle=$work/bundles/$1 profile
  mkdir -p "$bundle"
  rm -f "$bundle/config.json"
  runc spec --bundle "$bundle"
  profile=$(jq -r --arg default "$work/default-seccomp.json" '.seccomp // $default' <<<"$2")
  jq --argjson options "$2" --argjson caps "$default_capabilities" --slurpfile seccomp "$profile" \
    --arg work "$work" --arg name "$1" --arg cwd "$(instruction WORKDIR)" '
    ($options.capabilities // $caps) as $caps
    | .root = {path: "\($work)/root", readonly: true}
    | .hostname = ($options.hostname // $name)
    | .process += {
        terminal: false, cwd: $cwd, args: $options.args, user: ($options | {uid, gid}),
        env: ([.process.env[0], "HOSTNAME=\(.hostname)"] + $options.env),
        capabilities: {bounding: $caps, effective: $caps, permitted: $caps},
        rlimits: [{type: "RLIMIT_NOFILE", soft: 1024, hard: 4096}]}
    | .mounts += [{"/etc/hosts": "\($work)/hosts:ro"} + $options.mounts | to_entries[]
        | (.value | split(":")) as [$path, $mode]
        | {destination: .key, type: "bind", source: $path, options: ["bind", $mode // "rw"]}]
    | (.linux.namespaces[] | select(.type == "network")).path = $options.network
    | .linux.seccomp = $seccomp[0]
  ' "$bundle/config.json" >"$bundle/edited.json"
  mv "$bundle/edited.json" "$bundle/config.json"
  rm -f "$bundle/pid"
  runc --root "$work/runc" run --bundle "$bundle" --pid-file "$bundle/pid" "$(id_of "$1")" \
    </dev/null >>"$work/$1.log" 2>&1 &
  runners[$1]=$!
  eventually test -s "$bundle/pid"
}

# Usage: inside NAME [VARIABLE=VALUE...] COMMAND...
inside() { runtime exec "$(id_of "$1")" env "${@:2}" </dev/null; }

# Usage: ends_with STATUS NAME
ends_with() {
  local status=0
  eventually has_ended "$2"
  wait "${runners[$2]}" || status=$?
  unset "runners[$2]"
  [ $status = "$1" ] || fail "$2 ended with status $status, not $1"
}

has_ended() { ! kill -0 "${runners[$1]}"; }

stop() {
  runtime kill "$(id_of "$1")" TERM
  ends_with 0 "$1"
}

crash() {
  runtime kill "$(id_of "$1")" KILL
  ends_with 137 "$1"
}

# Usage: prints PATTERN COMMAND...
# Succeeds if a whole line of the command's output matches.
prints() {
  local output
  output=$("${@:2}" 2>&1) || true
  grep -qx -e "$1" <<<"${output//$'\r'/}" && return
  echo "$check: \`${*:2}\` printed no line '$1', but: $output" >&2
  return 1
}

eventually() {
  local deadline=$((SECONDS + 90))
  until "$@" >"$work/attempt" 2>&1; do
    [ $SECONDS -lt $deadline ] || fail "gave up waiting for: $*"$'\n'"$(<"$work/attempt")"
    sleep 0.1
  done
}
