#!/usr/bin/env bash
# Shows that the simulator has teeth: in a copy of the tree it takes out one safeguard at a time, and
# fails unless the simulation catches each.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git -C "$root" ls-files -z | tar -C "$root" --null -T - -c | tar -C "$copy" -xm
cd "$copy"
export CARGO_TARGET_DIR=$root/target/teeth

without() { # safeguard, file, sed script
  cp "$2" original
  sed -i "$3" "$2"
  if cmp -s "$2" original; then
    echo "$1: the code to take out is no longer in $2" >&2
    exit 1
  fi
  cargo build -q -p shardkeep-simulator 2>build.log || { cat build.log >&2; exit 1; }
  if "$CARGO_TARGET_DIR/debug/shardkeep-simulator" --crashes 20000 >run.log 2>&1; then
    echo "without $1: NOT CAUGHT" >&2
    exit 1
  fi
  echo "without $1: $(grep -v '^$' run.log | head -2 | cut -c1-200)"
  cp original "$2"
}

without "the wait for the commit point" shards/engine/src/answers.rs 's/hub.is_committed(self.ticket)/true/'
without "the save before a write" shards/store/src/database.rs '/saver.save_before_write(/d'
without "the check for missing parts" shards/aof/src/reader.rs 's/== usize::from(header.parts)/> 0/'
without "the directory sync" shards/disk/src/lib.rs 's/^        self.sync_parent(path)$/Ok(())/'
without "SPOP's own effect" shards/commands/src/families/set.rs '/db.log_each(b"SREM"/d'
without "the log of an eviction" shards/commands/src/db/evict.rs '/self.log_beside(key, &\[name, key\]);/d'
without "the meeting for a large move" shards/commands/src/db/changes.rs \
  's/^            effects.meet(&shards);$/if shard.id != shards[0] { continue; }/'
without "the log of a served waiter" shards/commands/src/db/changes.rs \
  's/^    pub(super) fn log_beside(.*{$/& if self.serving.is_some() { return; }/'
without "the log of a group's place" shards/commands/src/families/stream/read.rs '/claim.log_place(/d'
without "the claims of a blocked command" shards/engine/src/claims.rs 's/if let Some((circle, true))/if let Some((circle @ 99, true))/'
without "the waiters that a waiter feeds" shards/engine/src/claims.rs '/shards.extend(own.iter().copied());/d'
without "the shards of a script's undeclared keys" shards/commands/src/script_routes.rs '/reach.visit(Invocation/d'
without "the wait for a change of code" shards/commands/src/script_routes.rs 's/(self.changes_begun.load(SeqCst) == ended)/true/'
without "the wait of a read for its key" shards/engine/src/part.rs '/self.output.late_reads.extend(/d'
without "the wait of a read for a flush" shards/store/src/recent.rs 's/if self.all > committed {/if false {/'
without "the wait for the pool's batches" shards/engine/src/pool.rs \
  's/if state.batches_run == batches {/if !state.shards.is_empty() {/'
without "the ring for a shard that leaves the pool" shards/engine/src/pool.rs '/state.leavers.push(/d'
without "the ring for the pool's core" shards/engine/src/runner/pooled.rs \
  's/|only| self.hub.environment.ring(only))/|_| ())/'
without "the reports of the pool's shards" shards/engine/src/runner/pooled.rs 's/ || shard.keyspace.recent.has_new()//'
without "the check of a shard's report" shards/engine/src/ledger.rs 's/last_write <= sighting.ticket && //'
without "the placement of a segment's keys" shards/aof/src/recovery.rs 's/| segment.placement())/| Placement::Ranges)/'
without "the place where a survey goes on" shards/aof/src/digest.rs 's/run.number < skipped/run.number <= skipped \&\& skipped > 0/'
without "SELECT in the stream" shards/replication/src/encoder.rs '/put_command(out, &\[b"SELECT"/d'
without "whole transactions on a replica" shards/replication/src/decoder.rs 's/ && !self.draft.is_in_transaction//'
without "the old log while a new one is made" shards/keeper/src/keeper/base.rs \
  '/dir.remove_unlisted(old.insert(manifest))/{n;s/dir.begin_displacement()?/dir.supersede(0)?.0/}'
without "the choice of a newer dump" shards/keeper/src/load/choice.rs 's/Some(Relation::After(ids)), _) if /&false \&\& /'
without "the watch over the log's files" shards/keeper/src/keeper/upkeep.rs \
  's/self.log.as_mut().filter(|log| !log.is_lost)/self.log.as_mut().filter(|_| false)/'
without "the end of a log that is off" shards/backup/src/restore/sources.rs 's/= live.is_marked_off(manifest.history)?/= false/'
without "the bound on the clock" shards/engine/src/clock.rs 's/(clock.now_ms, clock.offset_ms) = (wall_ms,/(clock.now_ms, clock.offset_ms) = (clock.now_ms.max(wall_ms),/'
without "the marks of the clock's steps" shards/engine/src/runner/log.rs 's/self.wants_mark = self.is_on/self.wants_mark = false/'
without "the release of a failed rewrite's segments" shards/keeper/src/keeper/upkeep.rs '/^            self.release_ended_segments();/d'
