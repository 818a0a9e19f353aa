#!/usr/bin/env bash
# A short, seeded, coverage-guided pass of each fuzz target, on stable Rust.
#
# FUZZ_SEED picks another seed, and FUZZ_SCALE multiplies the runs. An input that fails is kept in
# fuzz/artifacts; give its path to the target's program to run it again.
set -euo pipefail
cd "$(dirname "$0")/.."
programs=${CARGO_TARGET_DIR:-target}/debug
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Cargo keeps what it builds through a wrapper apart, and shares the other crates with plain builds.
RUSTC_WORKSPACE_WRAPPER=$PWD/fuzz/instrument.sh cargo build --locked -p shardkeep-fuzz --bins

mkdir -p "$work"/{requests,rdb,log,config} fuzz/artifacts
paragraphs() { # folder, files
  awk -v RS= -v to="$work/$1/" '{ print > (to NR); close(to NR) }' "${@:2}"
}
dictionary() { # target; the words are on the standard input
  LC_ALL=C sort -u | sed 's/.*/"&"/' >"$work/$1.dict"
}
quoted_words() { # pattern before the quote, paths
  grep -rhoE "$1\"[a-z][a-z0-9|_-]*\"" "${@:2}" | cut -d'"' -f2 | tr '|' ' '
}
edges=(0 1 -1 255 65536 2147483648 4294967296 9223372036854775807 -9223372036854775808 18446744073709551615)

paragraphs requests fuzz/seeds/requests.txt tests/fixtures/commands.txt
{
  quoted_words '[(b]' shards/commands/src/families
  printf '%s\n' "${edges[@]}" inf -inf nan 1e308 '(1' '[a' 0-1 '\x0d\x0a'
} | dictionary requests

cp shards/rdb/tests/fixtures/*.rdb "$work/rdb"
cp tests/fixtures/format-1/dump.rdb "$work/rdb"
printf '%s\n' '\x80\xff\xff\xff\xff' '\x81\xff\xff\xff\xff\xff\xff\xff\xff' '\xc3' '\xfc' '\xff' |
  dictionary rdb

for file in tests/fixtures/format-1/appendonlydir/*.{log,manifest}; do
  cp "$file" "$work/log"
  grep -av -e '^#F ' -e '^#shardkeep' "$file" >"$work/log/${file##*/}.body"
  grep -av '^#' "$file" >"$work/log/${file##*/}.commands"
done
cp "$work"/log/*.log.commands "$work/requests"
printf '%s\n' "${edges[@]}" '#F ' '#db ' '#multi ' '#exec' '#TS:' MULTI EXEC SELECT FLUSHALL '\x0d\x0a' |
  dictionary log

paragraphs config tuning/*.conf packaging/shardkeep.conf fuzz/seeds/config.txt
{
  quoted_words '\(' shards/config/src/table.rs
  printf '%s\n' "${edges[@]}" yes no kb gb % '\x22' '\x5c'
} | dictionary config

fuzz() { # target, runs, the fewest edges that show it got past the first checks
  local log=$work/$1.log covered
  if ! TMPDIR=$work "$programs/$1" -seed="${FUZZ_SEED:-1}" -runs=$(($2 * ${FUZZ_SCALE:-1})) \
    -max_len=4096 -timeout=300 -dict="$work/$1.dict" -artifact_prefix="fuzz/artifacts/$1-" \
    "$work/$1" >"$log" 2>&1; then
    tail -n 60 "$log"
    return 1
  fi
  covered=$(sed -nE 's/.*DONE +cov: ([0-9]+).*/\1/p' "$log")
  echo "$1: $(tail -n 1 "$log"), ${covered:-no} edges covered"
  if [ "${covered:-0}" -lt "$3" ]; then
    echo "That is fewer than $3: the seeds or the coverage counters are missing."
    return 1
  fi
}
# This one takes as long as the others together.
fuzz requests 6000 10000 &
status=0
fuzz rdb 10000 4000 || status=1
fuzz log 20000 1200 || status=1
fuzz config 2000 2500 || status=1
wait $! && exit "$status"
