//! What replication needs beyond the effects that the log has too.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_resp::Args;
use shardkeep_store::Keyspace;

use super::{Db, OwnKeys};

impl Db<'_> {
    /// For a primary's commands. Nothing expires: the primary says what did.
    pub fn following(self) -> Self {
        Self { horizon_ms: i64::MIN, ..self }
    }

    /// Whether the command has run before, on a primary or before a restart.
    pub(crate) fn is_repeating(&self) -> bool {
        self.horizon_ms == i64::MIN
    }

    /// Sends the running command to the replicas, and not to the log.
    pub(crate) fn pass_to_replicas(&mut self, args: Args<'_>) {
        if let Some(messages) = &mut self.shards[0].messages {
            messages.push_args(self.origin, args);
        }
    }

    /// Gives the held shard the data of a full sync.
    pub fn replace_keyspace(&mut self, new: Keyspace) {
        let count = new.db_count().max(self.shards[0].keyspace.db_count());
        let dbs: Vec<_> = (0..count).collect();
        dbs.chunks(1).for_each(|db| self.alert_all_in(db));
        let shard = &mut self.shards[0];
        if shard.id.0 == 0 && new.libraries.is_none() {
            let figures = &self.settings.scripting.figures;
            for figure in [&figures.libraries, &figures.functions, &figures.function_bytes] {
                figure.store(0, Relaxed);
            }
        }
        shard.own_keys = OwnKeys::default();
        let old = std::mem::replace(&mut shard.keyspace, new);
        let keys = dbs.iter().map(|db| old.stats(*db).keys + shard.keyspace.stats(*db).keys);
        shard.stats.changes += keys.sum::<usize>() as u64;
        shard.keyspace.discard_keyspace(old);
        dbs.chunks(1).for_each(|db| self.alert_all_in(db));
        self.track_flush();
    }
}
