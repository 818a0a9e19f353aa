//! Works out from a script's bytecode which keys it can touch, before it runs.
//!
//! The proof follows every path, and keeps for each variable the set of things that it may hold. In
//! `redis.call('INCR', KEYS[1] .. ':hits')` the command is a constant, and its key is a [`Name`] that
//! the script's arguments spell. The proof fails at a key that comes from anywhere else, such as a
//! reply or a table. It also fails at whatever could hide a call or outlast the script: `loadstring`,
//! `setfenv`, metatables, the seed of `math.random` and the settings of `cjson`. So a script that is
//! proven gives the same result in any Lua state.

mod bytecode;
mod effects;
mod flow;
mod library;
#[cfg(test)]
mod tests;
mod value;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use bytecode::Prototype;
use effects::Proof;
pub(crate) use library::of_function;
use value::{Atom, Value, Values};

use crate::Invocation;

/// Longer code is not looked at, since that happens on a core that has clients to serve.
const MOST_SOURCE_BYTES: usize = 512 * 1024;

/// Where a command has its keys. Its name is at 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyPlaces {
    None,
    /// Every `step`th argument from `first` to `last`, or to the end.
    Range {
        first: usize,
        last: Option<usize>,
        step: usize,
    },
    /// A number at `count_at` and that many keys after it; before it, perhaps a destination.
    Counted {
        count_at: usize,
        has_destination: bool,
    },
}

/// Gets a command's name, and its first argument if that is a constant. `None` for a command that
/// may touch more than such keys.
pub type Commands<'a> = &'a dyn Fn(&[u8], Option<&[u8]>) -> Option<KeyPlaces>;

/// The code may do something that the proof cannot follow.
struct Unproven;

type Proven<T = ()> = Result<T, Unproven>;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Piece {
    Text(Arc<[u8]>),
    /// These count from 1, as in Lua.
    Key(usize),
    Argument(usize),
    AnyKey,
}

/// A string that is known once the script's arguments are.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    /// At most one is [`Piece::AnyKey`].
    pieces: Vec<Piece>,
    /// Something unknown follows.
    is_prefix: bool,
}

/// The keys that a script can touch beside those that it declares.
#[derive(Debug)]
pub struct Reach {
    names: Vec<Name>,
    /// The names of the commands that it can call.
    pub commands: Vec<Vec<u8>>,
    /// For the server's use: how much a run adds to the data. It starts at `usize::MAX`.
    pub growth_bytes: AtomicUsize,
}

impl Reach {
    /// `None` if it cannot be proven. `code` is without its shebang.
    pub(crate) fn of_script(code: &[u8], commands: Commands) -> Option<Self> {
        let mut proof = Proof::new(commands, true);
        let main = proof.add_body(&Prototype::compile(code).ok()?).ok()?;
        proof.finish(main, Values::default()).ok()
    }

    /// Visits each of those keys, or its start with `true` where the rest is unknown.
    #[inline]
    pub fn visit(&self, invocation: Invocation<'_>, mut visit: impl FnMut(&[u8], bool)) {
        let mut key = Vec::new();
        for name in &self.names {
            let choices =
                if name.pieces.contains(&Piece::AnyKey) { invocation.key_count } else { 1 };
            for any_key in 1..=choices {
                key.clear();
                // Lua fails on a piece that is missing.
                if name.spell(invocation, any_key, &mut key).is_some() {
                    visit(&key, name.is_prefix);
                }
            }
        }
    }
}

impl Name {
    fn of(piece: Piece) -> Self {
        Self { pieces: vec![piece], is_prefix: false }
    }

    fn as_constant(&self) -> Option<&[u8]> {
        match &self.pieces[..] {
            [Piece::Text(text)] if !self.is_prefix => Some(text),
            _ => None,
        }
    }

    fn is_declared(&self) -> bool {
        !self.is_prefix && matches!(self.pieces[..], [Piece::Key(_) | Piece::AnyKey])
    }

    fn spell(&self, invocation: Invocation<'_>, any_key: usize, out: &mut Vec<u8>) -> Option<()> {
        let Invocation { args, key_count } = invocation;
        let key = |number: usize| args.get(2 + number).filter(|_| number <= key_count);
        for piece in &self.pieces {
            out.extend_from_slice(match piece {
                Piece::Text(text) => text,
                Piece::Key(number) => key(*number)?,
                Piece::AnyKey => key(any_key)?,
                Piece::Argument(number) => args.get(2 + key_count + number)?,
            });
        }
        Some(())
    }
}
