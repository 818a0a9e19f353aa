//! One row of the command table.

use shardkeep_aof::ShardId;
use shardkeep_resp::{Args, Reply};

use super::Keys;
use crate::{Db, Result};

/// It gets arguments that fit its arity. On an error, what it wrote to the reply is taken back; it
/// must not have changed any data.
pub(crate) type Handler = fn(&mut Db<'_>, Args<'_>, &mut Reply<'_>) -> Result;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READ = 1 << 1;
        /// It may need more memory, so it is refused over `maxmemory`.
        const GROWS = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NO_SCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const WHILE_LOADING = 1 << 7;
        const FAST = 1 << 8;
        const BEFORE_AUTH = 1 << 9;
        const NO_MULTI = 1 << 10;
        const WHILE_BUSY = 1 << 11;
        const DANGEROUS = 1 << 12;
        /// Inside MULTI it runs at once instead of being queued.
        const NOT_QUEUED = 1 << 13;
        /// It is no write, but may have effects or events, so it takes a ticket as writes do.
        const ORDERED = 1 << 14;
        /// It adds its keys to the caller's watch.
        const WATCHES = 1 << 15;
        /// A RESP2 connection may use it while it has subscriptions.
        const WHILE_SUBSCRIBED = 1 << 16;
        /// A replica with stale data runs it, as it does those with [`Self::WHILE_LOADING`].
        const WHILE_STALE = 1 << 17;
        /// It is refused while the disk has writes refused, which is how Sentinel notices.
        const FAILS_WITH_WRITES = 1 << 18;
        /// It opens or closes the server to writes, so the pipeline behind it runs undisturbed.
        const GATES_WRITES = 1 << 19;
        /// An operator needs it to find out why the server is stuck, or to mend that.
        const FOR_RESCUE = 1 << 20;
        /// It is no data command, but leads to a ticket.
        const LEADS_TO_TICKET = 1 << 21;
        /// It does not use up a CLIENT CACHING.
        const KEEPS_CACHING_CHOICE = 1 << 22;
        /// It runs a script that may write, which Redis's Lua debugger would undo.
        const DEBUGGABLE = 1 << 23;
        /// COMMAND calls its keys movable, although its [`Keys`] are not.
        const MOVABLE_KEYS = 1 << 24;
        /// After it, a script's hash or a function's name may stand for other code, or for none.
        const CHANGES_CODE = 1 << 25;
    }
}

/// Marks a command that code other than its handler treats in a way of its own: in a transaction, in
/// a script or in the replication stream. What several commands share is one of the [`Flags`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Special {
    Multi,
    Exec,
    Select,
    Hello,
    ClientCaching,
    Ping,
    Echo,
    Time,
    Info,
    LastSave,
    Wait,
    WaitAof,
    ReplConf,
    Set,
    BitField,
    /// The HELP of any container.
    Help,
    /// Any subcommand of CLUSTER.
    Cluster,
}

/// Which arguments of a command must not be shown, as in MONITOR or the slow log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Secrets {
    None,
    /// All from this place on.
    From(usize),
    /// Those of the command line that starts at this place.
    OfCommandAt(usize),
    /// All after the word AUTH, but for a SETNAME option.
    AfterAuth,
    /// The values of the options AUTH and AUTH2.
    AuthOptions,
    /// The values of the directives that are secret.
    DirectiveValues,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Generic,
    String,
    Bitmap,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    HyperLogLog,
    Geo,
    PubSub,
    Scripting,
    Transactions,
    Connection,
    Server,
}

/// Who runs a command.
#[derive(Clone, Copy)]
pub enum Run {
    /// The shards, under a ticket.
    Data(Handler),
    /// The connection, as soon as it is parsed. The server binds these by name.
    Session,
    /// The connection, once its earlier commands are answered. Also bound by name.
    Server,
    /// Only its subcommands run.
    Container,
}

/// Which shards a data command needs.
#[derive(Clone, Copy)]
pub enum Route {
    /// Those of its keys: a loan if they are several, the caller's own shard if there are no keys.
    Keys,
    /// Each shard runs it with its own keys only.
    SplitKeys(Merge),
    /// Each shard runs all of it.
    EachShard(Merge),
    /// A loan of all shards, unless the function names some that are enough. It gets their count.
    AllUnless(fn(Args<'_>, usize) -> Option<crate::ShardSet>),
}

/// What a command reads that is routed to all shards, but may be answered by one with enough keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sample {
    /// So many keys, from the start of the first shard on.
    First(usize),
    /// Any one key.
    Any,
}

/// How the replies of several shards become one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    /// They are all the same.
    Same,
    Sum,
    /// Arrays, one after another.
    Concat,
    /// Arrays of bulk strings, back in the order of the keys.
    ByKey,
}

/// What the first argument of a command that runs Lua is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Code {
    Source,
    Sha,
    FunctionName,
}

pub struct Command {
    /// In lower case. A subcommand is `parent|child`.
    pub name: &'static str,
    /// The number of arguments with the name; negative for "at least".
    pub arity: i32,
    pub flags: Flags,
    pub keys: Keys,
    pub route: Route,
    /// For a command that can add far more than its own length: at most how many bytes.
    pub(crate) growth: Option<fn(Args<'_>) -> usize>,
    pub(crate) sample: Option<fn(Args<'_>) -> Sample>,
    pub(crate) code: Option<Code>,
    pub(crate) only_reads_its_keys: bool,
    pub run: Run,
    pub special: Option<Special>,
    pub secrets: Secrets,
    /// The first key, the last and the step for COMMAND, where they do not follow from `keys`.
    pub listed_keys: Option<[i64; 3]>,
    pub summary: &'static str,
    /// Its arguments, in the notation of [`super::syntax`].
    pub(crate) syntax: &'static str,
    pub subcommands: Vec<Command>,
    pub group: Group,
    /// Numbers all commands and subcommands from 0.
    pub index: usize,
}

fn declare(name: &'static str, arity: i32, flags: Flags, run: Run) -> Command {
    Command {
        name,
        arity,
        flags,
        keys: Keys::None,
        route: Route::Keys,
        growth: None,
        sample: None,
        code: None,
        only_reads_its_keys: false,
        run,
        special: None,
        secrets: Secrets::None,
        listed_keys: None,
        summary: "",
        syntax: "",
        subcommands: Vec::new(),
        group: Group::Server,
        index: 0,
    }
}

/// A command whose first argument is its only key, unless [`Command::keys`] says otherwise.
pub(crate) fn data(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> Command {
    declare(name, arity, flags, Run::Data(handler)).keys(Keys::at(1))
}

pub(crate) fn session(name: &'static str, arity: i32, flags: Flags) -> Command {
    declare(name, arity, flags, Run::Session)
}

pub(crate) fn server(name: &'static str, arity: i32, flags: Flags) -> Command {
    declare(name, arity, flags, Run::Server)
}

pub(crate) fn container(name: &'static str, subcommands: Vec<Command>) -> Command {
    declare(name, -2, Flags::empty(), Run::Container).with(subcommands)
}

impl Command {
    pub(crate) fn keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    pub(crate) fn route(self, route: Route) -> Self {
        Self { route, ..self }
    }

    pub(crate) fn grows_by(self, most_bytes: fn(Args<'_>) -> usize) -> Self {
        Self { growth: Some(most_bytes), ..self }
    }

    /// Its arguments do not tell how much it adds.
    pub(crate) fn grows_freely(self) -> Self {
        self.grows_by(|_| usize::MAX)
    }

    /// Likewise, but only with an option that starts with STORE.
    pub(crate) fn grows_freely_with_target(self) -> Self {
        self.grows_by(|args| {
            let is_store =
                |word: &[u8]| word.get(..5).is_some_and(|it| it.eq_ignore_ascii_case(b"store"));
            if args.from(2).any(is_store) { usize::MAX } else { 0 }
        })
    }

    pub(crate) fn samples(self, sample: fn(Args<'_>) -> Sample) -> Self {
        Self { sample: Some(sample), ..self }
    }

    #[inline]
    pub fn sample(&self, args: Args<'_>) -> Option<Sample> {
        self.sample.map(|sample| sample(args))
    }

    /// A loan of all shards.
    pub(crate) fn on_all_shards(self) -> Self {
        self.route(Route::AllUnless(|_, _| None))
    }

    /// It gets all shards, unless its code is known to need fewer.
    pub(crate) fn runs(self, code: Code) -> Self {
        Self { code: Some(code), ..self.keys(Keys::counted(2)).on_all_shards() }
    }

    pub(crate) fn special(self, special: Special) -> Self {
        Self { special: Some(special), ..self }
    }

    pub(crate) fn secrets(self, secrets: Secrets) -> Self {
        Self { secrets, ..self }
    }

    pub(crate) fn listed_keys(self, positions: [i64; 3]) -> Self {
        Self { listed_keys: Some(positions), ..self }
    }

    pub(crate) fn doc(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    pub(crate) fn syntax(self, syntax: &'static str) -> Self {
        Self { syntax, ..self }
    }

    /// Adds subcommands, and a HELP that lists them.
    pub(crate) fn with(self, mut subcommands: Vec<Command>) -> Self {
        let help = session(format!("{}|help", self.name).leak(), 2, Flags::WHILE_LOADING);
        subcommands.push(help.special(Special::Help).doc("Lists the subcommands."));
        Self { subcommands, ..self }
    }

    /// Changes every subcommand, HELP included.
    pub(crate) fn map_subcommands(self, change: impl FnMut(Self) -> Self) -> Self {
        Self { subcommands: self.subcommands.into_iter().map(change).collect(), ..self }
    }

    pub(super) fn enrol(&mut self, group: Group, next_index: &mut usize) {
        (self.group, self.index) = (group, *next_index);
        *next_index += 1;
        let kinds = Flags::READ | Flags::WRITE | Flags::ORDERED | Flags::BLOCKING | Flags::WATCHES;
        self.only_reads_its_keys = self.flags & kinds == Flags::READ
            && matches!(self.route, Route::Keys | Route::SplitKeys(_))
            && !matches!(self.keys, Keys::None);
        self.subcommands.iter_mut().for_each(|subcommand| subcommand.enrol(group, next_index));
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&Command> {
        let prefix_len = self.name.len() + 1;
        self.subcommands
            .iter()
            .find(|row| row.name.as_bytes()[prefix_len..].eq_ignore_ascii_case(name))
    }

    #[inline]
    pub(super) fn accepts(&self, count: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        count == arity || (self.arity < 0 && count > arity)
    }

    #[inline]
    pub fn is(&self, special: Special) -> bool {
        self.special == Some(special)
    }

    /// Whether this call may block its client. A read of streams does so only if it says BLOCK.
    #[inline]
    pub fn may_wait(&self, args: Args) -> bool {
        self.flags.contains(Flags::BLOCKING)
            && (self.group != Group::Stream
                || args.from(1).any(|arg| arg.eq_ignore_ascii_case(b"block")))
    }

    /// Whether it needs a ticket of its own.
    #[inline]
    pub fn may_write(&self) -> bool {
        self.flags.intersects(Flags::WRITE | Flags::ORDERED)
    }

    /// Whether it is EVAL, FCALL or one of their kind.
    #[inline]
    pub fn runs_code(&self) -> bool {
        self.code.is_some()
    }

    /// Whether it changes nothing, and shows nothing but its keys.
    #[inline]
    pub fn only_reads_its_keys(&self) -> bool {
        self.only_reads_its_keys
    }

    /// Whether it can add far more to the data than its own length.
    #[inline]
    pub fn may_balloon(&self) -> bool {
        self.growth.is_some()
    }

    /// The most that it adds to the data beyond its own length.
    pub fn balloon_bytes(&self, args: Args<'_>) -> usize {
        self.growth.map_or(0, |most_bytes| most_bytes(args))
    }

    /// The shard of each key.
    #[inline]
    pub fn key_shards<'a>(
        &self,
        args: Args<'a>,
        shard_count: usize,
    ) -> impl Iterator<Item = ShardId> + use<'a> {
        self.keys.of(args).map(move |key| crate::shard_of(key, shard_count))
    }
}
