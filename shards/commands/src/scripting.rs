//! What scripts share with the server around them: the core that runs one, and the other cores.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;
use shardkeep_resp::{Args, CommandList, Reply};
use shardkeep_script::LogLevel;

use crate::acl::Refusal;
use crate::{Caller, Command, Error, Result, ScriptRoutes};

/// The core that runs a script.
pub trait Attendant {
    /// A top-level command, by the name that clients use for it.
    fn find_command(&self, name: &[u8]) -> Option<&'static Command>;
    /// Runs one of the server's own commands. False if a script cannot have it.
    fn run_for_script(&mut self, command: &Command, args: Args<'_>, reply: &mut Reply<'_>) -> bool;
    fn count_call(&mut self, command: &'static Command, nanos: u64, failed: bool);
    fn count_refusal(&mut self, command: &'static Command);
    /// Adds to ACL LOG.
    fn log_denial(&mut self, caller: &Caller, refusal: Refusal);
    fn count_error(&mut self, reply: &[u8]);
    fn log(&mut self, level: LogLevel, message: &str);
    /// Serves this core's clients, as far as that needs no shard. A [`LongScript`] calls it often.
    fn attend(&mut self);
    /// A [`LongScript`] has turned busy, or has ended.
    fn ring_cores(&mut self);
}

/// Why a script's writes would be refused, as was decided before its ticket.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Hardship {
    pub memory: Option<Error>,
    pub disk: Option<Error>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScriptKind {
    Eval,
    Function,
}

impl ScriptKind {
    pub fn busy_error(self) -> Error {
        Error::new(match self {
            Self::Eval => {
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// A script that has run long enough for others to care. Each core may have one.
pub struct LongScript {
    pub kind: ScriptKind,
    pub command: CommandList,
    pub started: Instant,
    /// It has passed `busy-reply-threshold`.
    pub is_busy: bool,
    pub(crate) has_written: bool,
    pub(crate) is_killed: bool,
}

/// For INFO. Every script writes these, so they keep off the line that every command reads.
#[derive(Default)]
#[repr(align(128))]
pub struct ScriptFigures {
    pub scripts: AtomicUsize,
    pub script_bytes: AtomicUsize,
    pub evicted_scripts: AtomicU64,
    pub libraries: AtomicUsize,
    pub functions: AtomicUsize,
    pub function_bytes: AtomicUsize,
    /// The same two for the shards' copies.
    pub(crate) copied_bytes: [AtomicUsize; 2],
}

impl ScriptFigures {
    /// The memory of all Lua states for scripts, and of those for functions.
    pub fn lua_bytes(&self) -> [usize; 2] {
        let own = [&self.script_bytes, &self.function_bytes];
        [0, 1].map(|kind| own[kind].load(Relaxed) + self.copied_bytes[kind].load(Relaxed))
    }
}

#[derive(Default)]
pub struct Scripting {
    pub figures: ScriptFigures,
    pub routes: Arc<ScriptRoutes>,
    allows_debug: AtomicBool,
    long_script_count: AtomicUsize,
    /// The oldest first, each with a number of its own.
    long_scripts: Mutex<Vec<(u64, LongScript)>>,
}

impl Scripting {
    /// Looks at the one that has run longest. `None` if there is none.
    #[inline]
    pub fn with_long_script<T>(&self, look: impl FnOnce(&mut LongScript) -> T) -> Option<T> {
        let oldest = || self.long_scripts.lock().first_mut().map(|(_, script)| look(script));
        (self.long_script_count() > 0).then(oldest)?
    }

    #[inline]
    pub fn long_script_count(&self) -> usize {
        self.long_script_count.load(Acquire)
    }

    /// Returns its number.
    pub(crate) fn add_long_script(&self, script: LongScript) -> u64 {
        let mut scripts = self.long_scripts.lock();
        let number = scripts.iter().map(|(number, _)| number + 1).max().unwrap_or(0);
        let place = scripts.partition_point(|(_, other)| other.started <= script.started);
        scripts.insert(place, (number, script));
        self.long_script_count.store(scripts.len(), Release);
        number
    }

    pub(crate) fn edit_long_script<T>(
        &self,
        number: u64,
        edit: impl FnOnce(&mut LongScript) -> T,
    ) -> T {
        let mut scripts = self.long_scripts.lock();
        edit(&mut scripts.iter_mut().find(|(it, _)| *it == number).expect("it still runs").1)
    }

    pub(crate) fn remove_long_script(&self, number: u64) {
        let mut scripts = self.long_scripts.lock();
        scripts.retain(|(it, _)| *it != number);
        self.long_script_count.store(scripts.len(), Release);
    }

    /// SCRIPT KILL and FUNCTION KILL. It ends all that it may, and fails only if that is none.
    pub fn kill(&self, kind: ScriptKind) -> Result {
        let kill = |(_, script): &mut (u64, LongScript)| {
            if script.has_written {
                return Err(Error::new(
                    "UNKILLABLE Sorry the script already executed write commands against the \
                     dataset. You can either wait the script termination or kill the server in a \
                     hard way using the SHUTDOWN NOSAVE command.",
                ));
            } else if script.kind != kind {
                return Err(script.kind.busy_error());
            }
            script.is_killed = true;
            Ok(())
        };
        let outcome = self.long_scripts.lock().iter_mut().map(kill).reduce(|all, one| one.or(all));
        outcome.unwrap_or(Err(Error::new("NOTBUSY No scripts in execution right now.")))
    }

    /// Lets scripts call those subcommands of DEBUG that the shards run.
    pub fn allow_debug(&self, is_allowed: bool) {
        self.allows_debug.store(is_allowed, Release);
    }

    pub(crate) fn allows_debug(&self) -> bool {
        self.allows_debug.load(Acquire)
    }

    /// How many libraries and functions there are.
    pub fn function_counts(&self) -> [usize; 2] {
        [&self.figures.libraries, &self.figures.functions].map(|count| count.load(Relaxed))
    }
}
