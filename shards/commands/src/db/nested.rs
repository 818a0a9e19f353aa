//! What scripts need beyond other commands: to run commands, and state that belongs to no key.

use shardkeep_aof::{Origin, ShardId};
use shardkeep_resp::{Args, CommandList, Reply};

use super::Db;
use crate::script_routes::Found;
use crate::{Attendant, Command, FoundCode, Result, Route, Shard};

/// A script can call commands without end, so no more than this is kept of those of one part.
const MOST_NESTED_BYTES: usize = 32 << 20;
/// About what one takes beside its words.
const NESTED_CALL_BYTES: usize = 256;

/// The commands of scripts that MONITOR or the slow log will want.
#[derive(Default)]
pub(super) struct NestedCalls {
    least_nanos: Option<u64>,
    /// Each with its words, its database and its nanoseconds.
    calls: Vec<(&'static Command, CommandList, u32, u64)>,
    kept_bytes: usize,
}

impl<'a> Db<'a> {
    /// Has scripts keep their commands that take at least this long.
    #[inline]
    pub fn keep_nested_calls(&mut self, least_nanos: Option<u64>) {
        self.run.nested.least_nanos = least_nanos;
    }

    /// Hands those out, each with its words, its database and its nanoseconds.
    #[inline]
    pub fn drain_nested_calls(
        &mut self,
        mut receive: impl FnMut(&'static Command, CommandList, u32, u64),
    ) {
        for (command, words, db, nanos) in self.run.nested.calls.drain(..) {
            receive(command, words, db, nanos);
        }
    }

    #[inline]
    pub(crate) fn note_nested_call(&mut self, command: &'static Command, args: Args, nanos: u64) {
        let NestedCalls { least_nanos, calls, kept_bytes } = &mut self.run.nested;
        if least_nanos.is_some_and(|least| nanos >= least) && *kept_bytes < MOST_NESTED_BYTES {
            let mut words = CommandList::default();
            words.push(args);
            *kept_bytes += args.encoded().len() + NESTED_CALL_BYTES;
            calls.push((command, words, self.origin.db, nanos));
        }
    }

    pub fn attended_by(self, attendant: Option<&'a mut (dyn Attendant + 'static)>) -> Self {
        Self { attendant, ..self }
    }

    #[inline]
    pub(crate) fn tell_attendant<T>(
        &mut self,
        tell: impl FnOnce(&mut dyn Attendant) -> T,
    ) -> Option<T> {
        Some(tell(self.attendant.as_deref_mut()?))
    }

    /// For the command that runs next.
    #[inline]
    pub fn set_found_code(&mut self, code: Option<&'a FoundCode>) {
        self.found_code = code;
    }

    #[inline]
    pub(crate) fn found_code(&self) -> Option<&'a Found> {
        self.found_code.map(|code| &code.0)
    }

    pub(crate) fn is_replay(&self) -> bool {
        self.is_replay
    }

    #[inline]
    pub(crate) fn holds_all_shards(&self) -> bool {
        self.shards.len() == self.shard_count
    }

    #[inline]
    pub(crate) fn holds_shards_for(&self, command: &Command, args: Args<'_>) -> bool {
        self.holds_all_shards()
            || (matches!(command.route, Route::Keys | Route::SplitKeys(_))
                && command.keys.of(args).all(|key| self.find_place(key).is_some()))
    }

    /// Shard 0, which has the scripts and the libraries.
    #[inline]
    pub(crate) fn first_shard(&mut self) -> &mut Shard {
        debug_assert_eq!(self.shards[0].id, ShardId(0));
        &mut self.shards[0]
    }

    /// Logs the running command, in shard 0's frame alone.
    pub(crate) fn libraries_changed(&mut self, args: Args<'_>) {
        (self.run.has_changed, self.run.has_logged) = (true, true);
        let (origin, shard) = (self.origin, self.first_shard());
        shard.stats.changes += 1;
        if let Some(effects) = &mut shard.effects {
            effects.push_args(origin, args);
        }
    }

    /// From here to [`Self::end_script`], effects are logged as one transaction.
    #[inline]
    pub(crate) fn begin_script(&mut self) -> Origin {
        let outer = self.origin;
        self.origin.transaction.get_or_insert(outer.position.call);
        self.run.may_block = false;
        let (is_wide, stats) = (self.holds_all_shards(), &mut self.shards[0].stats);
        *if is_wide { &mut stats.wide_scripts } else { &mut stats.narrow_scripts } += 1;
        outer
    }

    #[inline]
    pub(crate) fn run_nested(&mut self, command: &Command, args: Args<'_>, reply: &mut Reply<'_>) {
        self.origin.position.step = self.origin.position.step.saturating_add(1);
        self.run_replying(command, args, reply);
    }

    /// Until the script ends.
    pub(crate) fn select(&mut self, number: i64) -> Result {
        self.checked_number(number).map(|number| self.origin.db = number)
    }

    #[inline]
    pub(crate) fn end_script(&mut self, outer: Origin) {
        self.origin = Origin { position: self.origin.position, ..outer };
        // Its commands have logged themselves.
        self.run.has_changed = false;
    }
}
