//! Finds a script's code before its ticket, so that it can be sent to the shards of its keys.
//!
//! Shard 0 decides, in ticket order, which code a hash or a name stands for. It lists what it has for
//! the other cores. A core may go by that list only if no [`CodeChange`] has a ticket before its own.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::RwLock;
use shardkeep_resp::{Args, parse_i64};
use shardkeep_script::{
    Catalogue, Functions, Invocation, KeyPlaces, Library, PortableFunction, Reach, ScriptFlags,
    Sha, Source,
};

use crate::slot::tag_of;
use crate::table::Code;
use crate::{Command, Keys, Route, Run, ShardSet, Special, Table, shard_of};

/// Any write may add this much, when a table grows.
const USUAL_GROWTH_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct ScriptRoutes {
    pub(crate) catalogue: Arc<Catalogue>,
    /// The functions that were called since the last change, by name in lower case.
    functions: RwLock<HashMap<Vec<u8>, Option<Arc<PortableFunction>>>>,
    /// The flags of all functions, likewise by name.
    function_flags: RwLock<HashMap<Vec<u8>, ScriptFlags>>,
    changes_begun: AtomicU64,
    changes_ended: AtomicU64,
    renamed: OnceLock<Vec<Vec<u8>>>,
}

/// Lives from before the ticket of such a change until after it has run.
pub struct CodeChange(Arc<ScriptRoutes>);

impl Drop for CodeChange {
    fn drop(&mut self) {
        self.0.functions.write().clear();
        self.0.changes_ended.fetch_add(1, SeqCst);
    }
}

/// Counts the changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CodeEdition(u64);

/// The code that a command will run.
pub struct FoundCode(pub(crate) Found);

pub(crate) enum Found {
    ProvenScript(Arc<Source>),
    /// It needs all shards, and is known only so that its source need not be hashed again.
    Script(Sha),
    Function(Arc<PortableFunction>),
}

impl ScriptRoutes {
    pub fn begin_change(self: &Arc<Self>) -> CodeChange {
        self.changes_begun.fetch_add(1, SeqCst);
        CodeChange(self.clone())
    }

    /// `None` during a change. What [`Self::find`] gives afterwards holds for a ticket that is taken
    /// while this is still the same.
    #[inline]
    pub fn edition(&self) -> Option<CodeEdition> {
        let ended = self.changes_ended.load(SeqCst);
        (self.changes_begun.load(SeqCst) == ended).then_some(CodeEdition(ended))
    }

    /// Before the first script: the names that `rename-command` has taken away or given out.
    pub fn set_renamed(&self, names: Vec<Vec<u8>>) {
        assert!(self.renamed.set(names).is_ok(), "commands are renamed at the start");
    }

    pub fn find(&self, command: &Command, args: Args<'_>) -> Option<FoundCode> {
        let sha = match command.code? {
            Code::Source => Sha::of(&args[1]),
            Code::Sha => Sha::parse(&args[1])?,
            Code::FunctionName => {
                let function = self.functions.read().get(&args[1].to_ascii_lowercase())?.clone();
                return Some(FoundCode(Found::Function(function?)));
            }
        };
        let source = self.catalogue.find(sha)?;
        let is_proven = source.reach(&|name, first| self.key_places(name, first)).is_some();
        Some(FoundCode(if is_proven { Found::ProvenScript(source) } else { Found::Script(sha) }))
    }

    /// Whether the code that a call runs may write, by its own flags. `None` if it has none, or is
    /// not known. A change that has not run yet can make the answer wrong.
    pub fn declares_writes(&self, command: &Command, args: Args<'_>) -> Option<bool> {
        let flags = match command.code? {
            Code::Source => ScriptFlags::of_script(&args[1])?,
            Code::Sha => self.catalogue.find(Sha::parse(&args[1])?)?.flags?,
            Code::FunctionName => *self.function_flags.read().get(&args[1].to_ascii_lowercase())?,
        };
        Some(!flags.contains(ScriptFlags::NO_WRITES))
    }

    /// After the libraries `new` have been added to `functions`.
    pub(crate) fn list_flags<'a>(
        &self,
        functions: &'a Functions,
        new: impl Iterator<Item = &'a Library>,
    ) {
        let mut flags = self.function_flags.write();
        let added = new.flat_map(|library| &library.functions);
        flags.extend(added.map(|it| (it.name.to_ascii_lowercase().into_bytes(), it.flags)));
        // A call of a function that is gone fails whatever its flags were, so those can linger.
        if flags.len() > 2 * functions.count() {
            flags.retain(|name, _| functions.find(name).is_some());
        }
    }

    /// For shard 0's own libraries, when one of their functions is called.
    pub(crate) fn list_function(&self, functions: &mut Functions, name: &[u8]) {
        let name = name.to_ascii_lowercase();
        if !self.functions.read().contains_key(&name) {
            let proven = functions.prove(&name, &|name, first| self.key_places(name, first));
            self.functions.write().insert(name, proven.map(Arc::new));
        }
    }

    fn key_places(&self, name: &[u8], first: Option<&[u8]>) -> Option<KeyPlaces> {
        if self.renamed.get().into_iter().flatten().any(|it| it.eq_ignore_ascii_case(name)) {
            return None;
        }
        let named = Table::get().find(name)?;
        let command =
            if named.subcommands.is_empty() { named } else { named.subcommand(first?)? };
        if let Some(Special::Ping | Special::Echo | Special::Time | Special::Select) =
            command.special
        {
            return Some(KeyPlaces::None);
        }
        let (Run::Data(_), Route::Keys | Route::SplitKeys(_)) = (command.run, command.route) else {
            return None;
        };
        match command.keys {
            Keys::None => Some(KeyPlaces::None),
            Keys::Range { first, last, step } => {
                Some(KeyPlaces::Range { first, last: last.try_into().ok(), step })
            }
            Keys::Counted { count_at, has_destination } => {
                Some(KeyPlaces::Counted { count_at, has_destination })
            }
            // This takes some of the options for keys too, which does no harm.
            Keys::CountedPairs { count_at } => {
                Some(KeyPlaces::Range { first: count_at + 1, last: None, step: 2 })
            }
            Keys::Found(_) => None,
        }
    }
}

impl FoundCode {
    fn reach(&self) -> Option<&Reach> {
        match &self.0 {
            Found::ProvenScript(source) => source.proven_reach(),
            Found::Function(function) => Some(&function.reach),
            Found::Script(_) => None,
        }
    }

    #[inline]
    pub fn is_proven(&self) -> bool {
        self.reach().is_some()
    }

    /// Visits each key that a call can touch, or its start with `true` where the rest is unknown.
    /// `None` if it can touch any.
    #[inline]
    pub fn visit_keys(&self, args: Args<'_>, mut visit: impl FnMut(&[u8], bool)) -> Option<()> {
        let key_count = usize::try_from(parse_i64(&args[2])?).ok()?;
        let reach = self.reach().filter(|_| key_count <= args.len() - 3)?;
        args.from(3).take(key_count).for_each(|key| visit(key, false));
        reach.visit(Invocation { args, key_count }, visit);
        Some(())
    }

    /// As [`Command::balloon_bytes`]: the most that a run has added to the data, if that is unusual.
    /// It is unlimited until a run is measured, and for code that calls a command which can balloon.
    #[inline]
    pub fn balloon_bytes(&self) -> usize {
        self.reach().map_or(0, |reach| reach.growth_bytes.load(Relaxed))
    }

    /// After a run.
    #[inline]
    pub fn note_growth(&self, bytes: usize) {
        let Some(Reach { growth_bytes, commands, .. }) = self.reach() else { return };
        let balloons = |name: &Vec<u8>| Table::get().find(name).is_some_and(Command::may_balloon);
        if growth_bytes.load(Relaxed) == usize::MAX && !commands.iter().any(balloons) {
            growth_bytes.store(0, Relaxed);
        }
        if bytes > USUAL_GROWTH_BYTES {
            growth_bytes.fetch_max(bytes, Relaxed);
        }
    }

    /// `None` if a call needs all shards.
    #[inline]
    pub fn shards(&self, args: Args<'_>, shard_count: usize) -> Option<ShardSet> {
        let (mut shards, mut is_known) = (ShardSet::default(), true);
        self.visit_keys(args, |key, is_prefix| {
            is_known &= !is_prefix || tag_of(key).is_some();
            shards.extend([shard_of(key, shard_count)]);
        })?;
        is_known.then_some(shards)
    }
}
