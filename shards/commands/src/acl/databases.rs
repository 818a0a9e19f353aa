//! Valkey's rules for databases: `alldbs`, `resetdbs` and `db=0,1`.

use std::collections::BTreeSet;

use shardkeep_resp::{Args, parse_i64};

use super::rule::Fault;
use super::selector::{Denial, Reason};
use crate::{Command, Flags, Group, Keys};

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Databases {
    All,
    Only(BTreeSet<u32>),
}

impl Databases {
    /// What follows `db=`.
    pub(super) fn parse(list: &[u8]) -> Result<Self, Fault> {
        let number = |word| {
            let number = str::from_utf8(word).ok().and_then(|word| word.parse::<i64>().ok());
            let number = i32::try_from(number.ok_or(Fault::Syntax)?).ok();
            number.and_then(|number| u32::try_from(number).ok()).ok_or(Fault::DatabaseOutOfRange)
        };
        list.split(|byte| *byte == b',').map(number).collect::<Result<_, _>>().map(Self::Only)
    }

    pub(super) fn rule(&self) -> Vec<u8> {
        match self {
            Self::All => "alldbs".into(),
            Self::Only(numbers) if numbers.is_empty() => "resetdbs".into(),
            Self::Only(numbers) => {
                format!("db={}", Vec::from_iter(numbers.iter().map(u32::to_string)).join(","))
                    .into()
            }
        }
    }

    pub(super) fn include(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Only(own), Self::Only(other)) => own.is_superset(other),
            _ => *self == Self::All,
        }
    }

    /// Without `selected`, only the databases that the arguments name are looked at.
    #[inline]
    pub(super) fn check<'a>(
        &self,
        selected: Option<u32>,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        let Self::Only(allowed) = self else { return Ok(()) };
        // What is no database's number makes the command fail by itself.
        let is_denied = |word: &&[u8]| {
            let number = parse_i64(word).and_then(|number| u32::try_from(number).ok());
            number.is_some_and(|number| !allowed.contains(&number))
        };
        let own_name = command.name.as_bytes();
        let named = match command.name {
            "select" | "swapdb" => args.from(1).find(is_denied),
            "move" => args.get(2).filter(is_denied),
            "copy" => {
                let values = (4..args.len()).filter(|at| args[at - 1].eq_ignore_ascii_case(b"db"));
                values.filter_map(|at| args.get(at)).find(is_denied)
            }
            "flushall" => Some(own_name),
            _ => None,
        };
        let is_misplaced =
            selected.is_some_and(|number| !allowed.contains(&number)) && uses_selected(command);
        let denied = named.or(is_misplaced.then_some(own_name));
        denied.map_or(Ok(()), |object| Err(Denial::new(Reason::Database, object)))
    }
}

fn uses_selected(command: &Command) -> bool {
    let has_keys = !matches!(command.keys, Keys::None) && !command.flags.contains(Flags::PUBSUB);
    let is_about_data =
        command.flags.intersects(Flags::READ | Flags::WRITE) || command.group == Group::Generic;
    has_keys || command.name == "debug" || (is_about_data && command.name != "swapdb")
}
