//! The one table of commands. Dispatch, routing, COMMAND and the statistics all derive from it.
//!
//! Each family declares its own rows beside their code; see [`crate::families`].

mod command;
mod key_use;
mod keys;
mod syntax;

use std::sync::LazyLock;

pub(crate) use command::Code;
pub use command::{Command, Flags, Group, Merge, Route, Run, Sample, Secrets, Special};
pub(crate) use command::{container, data, server, session};
use foldhash::HashMap;
pub use key_use::{KeyAccess, KeyUse};
pub use keys::Keys;
use shardkeep_resp::Args;
pub use syntax::{Argument, ArgumentKind};

use crate::parse::{Keyword, quoted};
use crate::{Error, families};

pub struct Table {
    commands: Vec<Command>,
    by_name: HashMap<&'static [u8], usize>,
    by_short_name: HashMap<u64, usize>,
    len: usize,
}

/// Why a request cannot be run.
pub struct Unresolved {
    /// The command, if only its arguments are wrong.
    pub command: Option<&'static Command>,
    pub error: Error,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let (mut commands, mut len) = (Vec::new(), 0);
    for (group, family) in families::declare() {
        for mut command in family {
            command.enrol(group, &mut len);
            commands.push(command);
        }
    }
    let by_name = commands.iter().enumerate().map(|(at, row)| (row.name.as_bytes(), at)).collect();
    let short = |(at, row): (usize, &Command)| Some((short_name(row.name.as_bytes())?, at));
    let by_short_name = commands.iter().enumerate().filter_map(short).collect();
    Table { commands, by_name, by_short_name, len }
});

/// A name of up to 7 bytes, with its length, in lower case. Most are found without a string's copy,
/// hash and comparison this way.
#[inline]
fn short_name(name: &[u8]) -> Option<u64> {
    let add = |word, byte: &u8| word << 8 | u64::from(byte.to_ascii_lowercase());
    (name.len() < 8).then(|| name.iter().fold(name.len() as u64, add))
}

impl Table {
    #[inline]
    pub fn get() -> &'static Self {
        &TABLE
    }

    pub fn top_level(&self) -> &[Command] {
        &self.commands
    }

    /// Commands and subcommands, in the order of [`Command::index`].
    pub fn all(&self) -> impl Iterator<Item = &Command> {
        self.commands
            .iter()
            .flat_map(|command| std::iter::once(command).chain(&command.subcommands))
    }

    /// How many [`Self::all`] gives.
    pub fn count(&self) -> usize {
        self.len
    }

    /// A top-level command, in any letter case.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Command> {
        let at = match short_name(name) {
            Some(word) => self.by_short_name.get(&word),
            None => self.by_name.get(Keyword::of(name).get()),
        };
        at.map(|at| &self.commands[*at])
    }

    /// The command or subcommand that `args` call, if they fit its arity.
    #[inline]
    pub fn resolve(&'static self, args: Args<'_>) -> Result<&'static Command, Unresolved> {
        self.find(&args[0]).ok_or_else(|| Unresolved::unknown(args))?.resolve(args)
    }
}

impl Command {
    /// This command, or the subcommand of it that `args` call, if they fit its arity.
    #[inline]
    pub fn resolve(&'static self, args: Args<'_>) -> Result<&'static Command, Unresolved> {
        let command = match args.get(1) {
            Some(name) if !self.subcommands.is_empty() => {
                self.subcommand(name).ok_or_else(|| {
                    let (name, parent) = (quoted(name), self.name.to_uppercase());
                    let error =
                        format!("ERR unknown subcommand '{name}'. Try {parent} HELP.").into();
                    Unresolved { command: None, error }
                })?
            }
            _ => self,
        };
        if command.accepts(args.len()) {
            Ok(command)
        } else {
            Err(Unresolved { command: Some(command), error: Error::arity(command.name) })
        }
    }
}

impl Unresolved {
    #[cold]
    pub fn unknown(args: Args<'_>) -> Self {
        const SHOWN_BYTES: usize = 128;
        let mut shown = String::new();
        for arg in args.from(1) {
            let Some(room) = SHOWN_BYTES.checked_sub(shown.len()).filter(|room| *room > 0) else {
                break;
            };
            shown += &format!("'{}' ", quoted(&arg[..arg.len().min(room)]));
        }
        let name = quoted(&args[0]);
        let lead = if shown.is_empty() { "" } else { ", with args beginning with: " };
        let error = format!("ERR unknown command '{name}'{lead}{shown}").into();
        Self { command: None, error }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_is_reachable_and_described() {
        let table = Table::get();
        for (index, command) in table.all().enumerate() {
            let mut names = command.name.split('|').map(str::as_bytes);
            let top = table.find(names.next().unwrap()).unwrap();
            let found = names.next().map_or(top, |name| top.subcommand(name).unwrap());
            assert_eq!((found.index, command.index), (index, index), "{}", command.name);
            assert!(command.summary.ends_with('.'), "{}", command.name);
        }
    }
}
