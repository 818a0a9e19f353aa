//! Reports reads and changes for client tracking. The cores keep the tables.

use shardkeep_resp::Args;

use super::Db;
use crate::{CacheEvent, Caller, Command, Event, Flags, Group};

impl Db<'_> {
    /// Whose command is running.
    fn actor(&self) -> &Caller {
        self.serving.as_ref().map_or(self.caller, |waiter| &waiter.caller)
    }

    #[inline]
    pub(super) fn track_reads(&self, command: &Command, args: Args<'_>) {
        if self.is_tracked {
            self.emit_reads(command, args);
        }
    }

    #[cold]
    fn emit_reads(&self, command: &Command, args: Args<'_>) {
        // A script reads only what its commands do.
        let reads = command.flags.contains(Flags::READ) && command.group != Group::Scripting;
        if reads && self.actor().caches {
            let keys = command.keys.of(args).map(Box::from).collect();
            self.emit(Event::Cache(CacheEvent::Read { client: self.actor().client, keys }));
        }
    }

    #[inline]
    pub(super) fn track_change(&self, key: &[u8]) {
        if self.is_tracked {
            self.emit_change(key, Some(self.actor().client.number));
        }
    }

    /// A change that no client asked for.
    pub(super) fn track_loss(&self, key: &[u8]) {
        if self.is_tracked {
            self.emit_change(key, None);
        }
    }

    #[cold]
    fn emit_change(&self, key: &[u8], by: Option<u64>) {
        self.emit(Event::Cache(CacheEvent::Changed { key: key.into(), by }));
    }

    /// For a command that runs on every shard; the first speaks for all.
    pub(crate) fn track_flush(&self) {
        if self.is_tracked && self.shards[0].id.0 == 0 {
            self.emit(Event::Cache(CacheEvent::Flushed));
        }
    }
}
