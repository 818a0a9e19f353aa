//! Blocks commands, and serves them in order of arrival when their keys are written.
//!
//! Serving runs the blocked command again, under the ticket of the write that fed it. The engine
//! sees to it that this write holds every shard that the waiter needs.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use shardkeep_resp::{Args, CommandList, Reply};
use shardkeep_store::Kind;

use super::Db;
use crate::waiter::State;
use crate::{Caller, Command, Event, Flags, Waiter};

/// What a command that found nothing waits for.
pub(crate) struct Block {
    /// The arguments that are its keys.
    pub(crate) keys: Range<usize>,
    pub(crate) kind: Kind,
    /// `None` waits for ever.
    pub(crate) timeout_ms: Option<u64>,
    /// Also run it again when a key is deleted or changes its kind.
    pub(crate) needs_key: bool,
    /// Run this in its place from now on, as XREAD must once it has resolved `$`.
    pub(crate) retry_as: Option<CommandList>,
}

impl Db<'_> {
    /// False in a transaction or a script, where [`Self::block`] does nothing.
    pub(crate) fn may_block(&self) -> bool {
        self.run.may_block
    }

    /// Blocks the caller. The reply that the handler writes is sent if the wait times out.
    pub(crate) fn block(&mut self, block: Block) {
        self.run.block = self.may_block().then_some(block);
    }

    /// The waiter of the command that has just run, if it blocked.
    #[inline]
    pub fn take_waiter(&mut self) -> Option<Arc<Waiter>> {
        self.waiter.take()
    }

    #[cold]
    pub(super) fn enlist(&mut self, command: &'static Command, args: Args<'_>, block: Block) {
        let waiter = Arc::new(Waiter {
            command,
            args: block.retry_as.unwrap_or_else(|| {
                let mut list = CommandList::default();
                list.push(args);
                list
            }),
            caller: Caller { watch: None, ..self.caller.clone() },
            keys: block.keys.map(|index| args.at(index).into()).collect(),
            kind: block.kind,
            needs_key: block.needs_key,
            shards: command.key_shards(args, self.shard_count).collect(),
            timeout_ms: block.timeout_ms,
            state: Mutex::new(State::Waiting),
        });
        let db = self.number();
        for key in &waiter.keys {
            self.shard_mut(key).waiters.add(db, key, waiter.clone(), |waiter| waiter.is_waiting());
        }
        self.waiter = Some(waiter);
    }

    #[inline]
    pub(crate) fn note_ready(&mut self, key: &[u8]) {
        let (db, waiters) = (self.number(), &self.shard(key).waiters);
        if !waiters.is_empty()
            && waiters.of_key(db, key).next().is_some()
            && !self.ready.iter().any(|(ready_db, ready)| *ready_db == db && **ready == *key)
        {
            self.ready.push((db, key.into()));
        }
    }

    /// Serves the waiters of the keys written so far, and then those that they feed in turn.
    #[inline]
    pub fn serve_waiters(&mut self) {
        while !self.ready.is_empty() {
            for (db, key) in std::mem::take(&mut self.ready) {
                self.in_database(db, |db| db.serve_key(&key));
            }
        }
    }

    #[cold]
    fn serve_key(&mut self, key: &[u8]) {
        let db = self.number();
        let kind_now = |this: &Self| {
            let entry = this.shard(key).keyspace.get(db, key);
            entry.filter(|entry| !entry.is_expired(this.horizon_ms)).map(|entry| entry.kind())
        };
        let (kind, mut place) = (kind_now(self), 0);
        // Once the key is used up nobody else can be served, however many wait.
        while kind_now(self) == kind
            && let Some((waiter_db, waiter)) = self.shard(key).waiters.at(key, place).cloned()
        {
            if waiter_db == db && (kind == Some(waiter.kind) || waiter.needs_key) {
                self.serve(&waiter, kind.is_none().then_some(key));
            }
            place += 1;
        }
        self.shard_mut(key).waiters.drop_leading(key, |waiter| !waiter.is_waiting());
    }

    fn serve(&mut self, waiter: &Arc<Waiter>, lost_key: Option<&[u8]>) {
        let mut state = waiter.state.lock();
        let is_held = |id| self.shards.binary_search_by_key(id, |shard| shard.id).is_ok();
        if !matches!(*state, State::Waiting) {
            return;
        }
        // Only expiry and eviction reach a waiter without its other shards. They feed nobody, and
        // the lost key alone is enough to make the command fail.
        let narrowed;
        let line = if waiter.shards.iter().all(is_held) {
            &waiter.args
        } else if let Some(line) = lost_key.and_then(|key| waiter.line_for(key)) {
            narrowed = line;
            &narrowed
        } else {
            return;
        };
        // What a primary pushes is not for a replica's clients to take.
        if self.is_repeating() && waiter.command.flags.contains(Flags::WRITE) {
            return;
        }
        let mut reply = Vec::new();
        self.origin.position.step += 1;
        self.run.may_block = true;
        let (protocol, first_event) = (waiter.caller.protocol, self.events.get_mut().len());
        self.serving = Some(waiter.clone());
        self.run_replying(waiter.command, line.get(0), &mut Reply::new(&mut reply, protocol));
        self.serving = None;
        if self.run.block.take().is_none() {
            *state = State::Served(reply);
            // The reply goes ahead of what its client hears about the command's effects.
            let served = (self.origin.position, Event::Served(waiter.clone()));
            self.events.get_mut().insert(first_event, served);
        }
    }
}
