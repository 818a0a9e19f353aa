#!/usr/bin/env bash
# Usage: packaging/check-deb.sh PACKAGE
# Lints the package, then installs, runs, upgrades, removes and purges it. All that happens in an
# overlay of this machine, with its own processes and network, so nothing outlasts it.
# It needs root, lintian, systemd-analyze, zsh, fish and iproute2.
set -euo pipefail

if [ "${1:-}" != --in-overlay ]; then
  package=$(realpath "${1:?name the package to check}")
  lintian --fail-on error,warning "$package"
  work=$(mktemp -d)
  trap 'rmdir "$work"' EXIT
  # shellcheck disable=SC2016 # The inner shell expands these.
  unshare --mount --net --pid --fork --kill-child sh -ec '
    mount -t tmpfs tmpfs "$1" && cd "$1" && mkdir upper work root
    mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root
    mount -t proc proc root/proc
    mount -t tmpfs tmpfs root/run
    mount --rbind /dev root/dev
    mount --rbind /sys root/sys
    cp "$2" root/run/shardkeep.deb && cp "$3" root/run/check-deb.sh
    ip link set lo up
    exec chroot root bash /run/check-deb.sh --in-overlay' sh "$work" "$package" "$(realpath "$0")"
  echo "The package passed."
  exit
fi

trap 'echo "check-deb.sh: line $LINENO failed: $BASH_COMMAND" >&2; cat /run/log >&2' ERR
set -E
touch /run/log
config=/etc/shardkeep/shardkeep.conf
unit=/lib/systemd/system/shardkeep.service
# Debian's container images leave out manuals.
install=(dpkg '--path-include=*' --install)
as_service=(prlimit --memlock=8388608 --nofile=1024
  setpriv --reuid shardkeep --regid shardkeep --clear-groups)

# Starts the server with these flags, and connects to it as descriptor 3.
start() {
  : >/run/log
  "${as_service[@]}" shardkeep $config "$@" >>/run/log 2>&1 &
  server=$!
  for _ in {1..1200}; do
    grep -q 'Ready to accept' /run/log && break
    kill -0 $server
    sleep 0.05
  done
  exec 3<>/dev/tcp/127.0.0.1/6379
}

expect() {
  printf '%s\r\n' "$1" >&3
  read -rt 60 reply <&3
  [ "$reply" = "$2"$'\r' ]
}

stop() {
  kill $server
  wait $server
}

"${install[@]}" /run/shardkeep.deb
[ "$(stat -c '%U %a' $config /var/lib/shardkeep | xargs)" = 'shardkeep 640 shardkeep 750' ]
[ -z "$(systemd-analyze verify --man=no $unit 2>&1)" ]
systemd-analyze security --offline=yes --threshold=20 $unit | tail -n 1
# At this level, systemd prints the unit as it has understood it.
SYSTEMD_LOG_LEVEL=debug systemd-analyze verify --man=no $unit >/run/unit 2>/dev/null
grep -q 'Wants: network-online.target' /run/unit
grep -q 'After: network-online.target' /run/unit
# systemd gives up after five starts in ten seconds.
[ "$(sed -n 's/^\s*RestartSec: \([0-9]*\)s$/\1/p' /run/unit)" -gt 2 ]
for name in shardkeep shardkeep-admin shardkeep-loadgen; do
  bash -n /usr/share/bash-completion/completions/$name
  zsh -n /usr/share/zsh/vendor-completions/_$name
  fish -n /usr/share/fish/vendor_completions.d/$name.fish
done
[ "$(fish -c 'complete -C "shardkeep-admin doc"' | cut -f1)" = doctor ]

start --shards 2 --backup-dir /var/backups/shardkeep
expect 'INCR starts' :1
expect 'CONFIG SET timeout 77' +OK
expect 'CONFIG REWRITE' +OK
# A second server of the same user must find locked memory left.
"${as_service[@]}" shardkeep-loadgen keys3m --keys 5000 --start shardkeep -- --shards 2
stop
start --shards 64
expect 'INCR starts' :2
"${as_service[@]}" shardkeep-loadgen mix --op set --keys 1000 --requests 2000 --warmup 0
expect SAVE +OK
stop
# The kernel may still hold the rings of the last process.
start --shards 64
stop

dpkg-deb --raw-extract /run/shardkeep.deb /run/newer
sed -i 's/^Version: .*/&+1/' /run/newer/DEBIAN/control
dpkg-deb -Znone --build /run/newer /run/newer.deb
"${install[@]}" /run/newer.deb
grep -qx 'timeout 77' $config
start --shards 2
expect 'INCR starts' :3
stop

dpkg --remove shardkeep
[ ! -e /usr/bin/shardkeep ]
[ -e $config ]
touch /var/backups/shardkeep/precious
dpkg --purge shardkeep | tee /run/log
[ ! -e /etc/shardkeep ]
grep -q '/var/lib/shardkeep is kept' /run/log
[ -e /var/backups/shardkeep/precious ]

"${install[@]}" /run/shardkeep.deb
start
expect 'INCR starts' :4
stop
