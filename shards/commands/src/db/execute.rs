//! Runs one command: the steps that come before and after every handler.

use shardkeep_aof::{Origin, Position};
use shardkeep_resp::{Args, Reply};
use smallvec::SmallVec;

use super::nested::NestedCalls;
use super::{Block, Db};
use crate::{Caller, Command, Error, Flags, Result, Route, Run, ShardSet, Table};

/// What is known about the running command.
#[derive(Default)]
pub(super) struct Running {
    pub(super) is_read: bool,
    pub(super) has_changed: bool,
    pub(super) has_logged: bool,
    /// While several shards are held: where its first keys lie among its arguments, and their shards.
    pub(super) key_places: SmallVec<[(*const [u8], usize); 2]>,
    /// Kept only if there are several of those.
    pub(super) changed_keys: Vec<(u32, SmallVec<[u8; 48]>)>,
    pub(super) may_block: bool,
    pub(super) block: Option<Block>,
    pub(super) nested: NestedCalls,
    expires_on_reads: bool,
}

impl<'a> Db<'a> {
    /// Runs the command at `call` of its batch, and appends its reply to `out`. In a transaction,
    /// `transaction` is its first call, and [`Self::serve_waiters`] is left to the caller.
    #[inline]
    pub fn execute(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        caller: &'a Caller,
        place: (u32, Option<u32>),
        out: &mut Vec<u8>,
    ) {
        self.execute_into(command, args, caller, place, &mut Reply::new(out, caller.protocol));
    }

    /// [`Self::execute`], for a reply that may share long strings.
    #[inline]
    pub fn execute_into(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        caller: &'a Caller,
        (call, transaction): (u32, Option<u32>),
        reply: &mut Reply<'_>,
    ) {
        self.caller = caller;
        self.origin = Origin { db: caller.db, position: Position { call, step: 0 }, transaction };
        self.run.may_block = transaction.is_none();
        self.run_replying(command, args, reply);
        if let Some(block) = self.run.block.take() {
            self.enlist(command, args, block);
        }
        if transaction.is_none() {
            self.serve_waiters();
        }
    }

    /// Has reads delete the expired keys that they name, as writes do. The ticket must allow writes.
    #[inline]
    pub fn set_expiry_on_reads(&mut self, is_on: bool) {
        self.run.expires_on_reads = is_on;
    }

    /// Runs a command from a log. It succeeded once, so an error means that the data differs.
    #[inline]
    pub fn replay(&mut self, db: u32, args: Args<'_>, scratch: &mut Vec<u8>) -> Result {
        let command = Table::get().resolve(args).map_err(|unresolved| unresolved.error)?;
        self.origin.db = self.checked_number(db.into())?;
        scratch.clear();
        self.run_handler(command, args, &mut Reply::new(scratch, self.caller.protocol))
    }

    /// [`Self::replay`] for a command that a log says needs just the held shards, which are several.
    pub fn replay_meeting(&mut self, db: u32, args: Args<'_>, scratch: &mut Vec<u8>) -> Result {
        let command = Table::get().resolve(args).map_err(|unresolved| unresolved.error)?;
        // No command that reads other keys than it names is logged so.
        let needed = match command.route {
            Route::EachShard(_) => None,
            _ => Some(command.keys.of(args).map(|key| self.shard_of(key)).collect()),
        };
        let held = self.shards.iter().map(|shard| &shard.id);
        if !needed.is_some_and(|needed: ShardSet| needed.iter().eq(held)) {
            return Err(
                format!("ERR '{}' needs other shards than the log says", command.name).into()
            );
        }
        self.replay(db, args, scratch)
    }

    #[inline]
    pub(super) fn run_replying(
        &mut self,
        command: &Command,
        args: Args<'_>,
        reply: &mut Reply<'_>,
    ) {
        let mark = reply.mark();
        if let Err(error) = self.run_handler(command, args, reply) {
            reply.rewind(mark);
            reply.error(error);
        }
    }

    #[inline]
    fn run_handler(&mut self, command: &Command, args: Args<'_>, reply: &mut Reply<'_>) -> Result {
        let Run::Data(handler) = command.run else {
            return Err(Error::from(format!("ERR '{}' is no data command", command.name)));
        };
        self.run.is_read = command.flags.contains(Flags::READ);
        (self.run.has_changed, self.run.has_logged) = (false, false);
        self.run.changed_keys.clear();
        if self.shards.len() > 1 {
            self.run.key_places.clear();
            for key in command.keys.of(args).take(self.run.key_places.inline_size()) {
                let Some(place) = self.find_place(key) else { continue };
                self.run.key_places.push((&raw const *key, place));
            }
        }
        let deletes_expired = command.flags.contains(Flags::WRITE) || self.run.expires_on_reads;
        if deletes_expired && self.may_have_expired() {
            command.keys.of(args).for_each(|key| self.expire_if_due(key));
        }
        let result = handler(self, args, reply);
        debug_assert!(result.is_ok() || !self.run.has_changed || self.run.has_logged, "{args:?}");
        self.log_by_default(command, args);
        self.track_reads(command, args);
        self.run.key_places.clear();
        result
    }
}
