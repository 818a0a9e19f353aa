//! A blocked command. The shards of its keys run it again after each write that may feed it.
//!
//! Its lock decides the race between being served and giving up, so an element goes to exactly one
//! client, and never to one that is known to be gone.

use parking_lot::Mutex;
use shardkeep_resp::{Args, CommandList};
use shardkeep_store::Kind;

use crate::{Caller, ClientId, Command, ShardSet};

pub struct Waiter {
    pub(crate) command: &'static Command,
    pub(crate) args: CommandList,
    pub(crate) caller: Caller,
    pub(crate) keys: Vec<Box<[u8]>>,
    /// Only a key of this kind wakes it.
    pub(crate) kind: Kind,
    /// The loss of a key wakes it too.
    pub(crate) needs_key: bool,
    pub(crate) shards: ShardSet,
    pub(crate) timeout_ms: Option<u64>,
    pub(crate) state: Mutex<State>,
}

pub(crate) enum State {
    Waiting,
    /// It has a reply, which must not be shown before the commit point.
    Served(Vec<u8>),
    Committed(Vec<u8>),
    Over,
}

impl Waiter {
    pub fn client(&self) -> ClientId {
        self.caller.client
    }

    /// The command line that is run again.
    pub fn call(&self) -> (&'static Command, Args<'_>) {
        (self.command, self.args.get(0))
    }

    /// The keys that it waits for, each with its database and whether losing it ends the wait.
    pub fn awaited(&self) -> impl Iterator<Item = (u32, &[u8], bool)> + Clone {
        self.keys.iter().map(|key| (self.caller.db, &**key, self.needs_key))
    }

    /// For one that [needs its keys](Self::needs_key), whose line ends with those and an id for each:
    /// that line with just `key`.
    pub(crate) fn line_for(&self, key: &[u8]) -> Option<CommandList> {
        let (args, count) = (self.args.get(0), self.keys.len());
        let place = self.keys.iter().position(|own| **own == *key)?;
        let head = args.from(0).take(args.len().checked_sub(2 * count)?);
        Some(CommandList::of(&Vec::from_iter(
            head.chain([key, args.at(args.len() - count + place)]),
        )))
    }

    pub fn timeout_ms(&self) -> Option<u64> {
        self.timeout_ms
    }

    /// Stops waiting. False if it is too late: a reply is on its way.
    pub fn give_up(&self) -> bool {
        let mut state = self.state.lock();
        let was_waiting = matches!(*state, State::Waiting);
        if was_waiting {
            *state = State::Over;
        }
        was_waiting
    }

    /// The write that served it has committed.
    pub fn commit(&self) {
        let mut state = self.state.lock();
        if let State::Served(reply) = &mut *state {
            *state = State::Committed(std::mem::take(reply));
        }
    }

    pub fn take_reply(&self) -> Option<Vec<u8>> {
        let mut state = self.state.lock();
        let State::Committed(reply) = &mut *state else { return None };
        let reply = std::mem::take(reply);
        *state = State::Over;
        Some(reply)
    }

    pub(crate) fn is_waiting(&self) -> bool {
        matches!(*self.state.lock(), State::Waiting)
    }
}
