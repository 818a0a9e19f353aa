//! A set of commands, keys, channels and databases. A command line passes if one selector allows all
//! of it.

use shardkeep_resp::{Args, glob_match};

use super::absent::is_known_elsewhere;
use super::category::{self, CATEGORIES};
use super::databases::Databases;
use super::rule::{Fault, is_space};
use crate::{Command, Flags, KeyAccess, Table};

/// Why something was refused. Of several selectors' reasons, the last in this order is reported,
/// but `Database` only if there is no other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
    Database,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        ["auth", "command", "key", "channel", "database"][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial<'a> {
    pub reason: Reason,
    /// How many keys or channels passed before it.
    place: usize,
    /// The command's name, the key or the channel.
    pub object: &'a [u8],
}

impl<'a> Denial<'a> {
    pub fn new(reason: Reason, object: &'a [u8]) -> Self {
        Self { reason, place: 0, object }
    }
}

/// The channels that a new selector starts with: `acl-pubsub-default`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    All,
    None,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Selector {
    /// By [`Command::index`].
    commands: Vec<bool>,
    /// Commands that are allowed only with a certain first argument.
    first_args: Vec<(usize, Vec<u8>)>,
    /// The rules that give the two above: `+@all` or `-@all`, and those that still matter since.
    command_rules: Vec<Vec<u8>>,
    /// `None` is all.
    keys: Option<Vec<(Vec<u8>, KeyAccess)>>,
    channels: Option<Vec<Vec<u8>>>,
    pub(super) databases: Databases,
}

impl Selector {
    pub(super) fn new(channels: Channels) -> Self {
        Self {
            commands: vec![false; Table::get().count()],
            first_args: Vec::new(),
            command_rules: vec![b"-@all".into()],
            keys: Some(Vec::new()),
            channels: (channels == Channels::None).then(Vec::new),
            databases: Databases::All,
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8]) -> Result<(), Fault> {
        let lower = rule.to_ascii_lowercase();
        match &lower[..] {
            b"allkeys" | b"~*" => self.keys = None,
            b"resetkeys" => self.keys = Some(Vec::new()),
            b"allchannels" | b"&*" => self.channels = None,
            b"resetchannels" => self.channels = Some(Vec::new()),
            b"allcommands" | b"+@all" => self.set_all_commands(true),
            b"nocommands" | b"-@all" => self.set_all_commands(false),
            b"alldbs" => self.databases = Databases::All,
            b"resetdbs" => self.databases = Databases::Only([].into()),
            [b'd', b'b', b'=', list @ ..] => self.databases = Databases::parse(list)?,
            [b'~' | b'%', ..] => self.add_key_pattern(rule)?,
            [b'&', ..] => self.add_channel_pattern(&rule[1..])?,
            [sign @ (b'+' | b'-'), name @ ..] => {
                self.set_named(name, *sign == b'+')?;
                let is_overridden = |old: &[u8]| {
                    old.strip_prefix(name).is_some_and(|rest| matches!(rest, [] | [b'|', ..]))
                };
                self.command_rules.retain(|old| !is_overridden(&old[1..]));
                self.command_rules.push(lower);
            }
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    fn set_all_commands(&mut self, is_allowed: bool) {
        self.commands.fill(is_allowed);
        self.first_args.clear();
        self.command_rules = vec![if is_allowed { b"+@all" } else { b"-@all" }.into()];
    }

    fn set_command(&mut self, command: &Command, is_allowed: bool) {
        self.first_args.retain(|(index, _)| *index != command.index);
        self.commands[command.index] = is_allowed;
        command.subcommands.iter().for_each(|row| self.commands[row.index] = is_allowed);
    }

    /// `name` is a category, a command, a subcommand, or a command with a first argument.
    fn set_named(&mut self, name: &[u8], is_allowed: bool) -> Result<(), Fault> {
        let find = |name: &[u8]| Table::get().all().find(|row| row.name.as_bytes() == name);
        if find(name).is_none() && is_known_elsewhere(name) {
            return Ok(());
        } else if let Some(name) = name.strip_prefix(b"@") {
            let known = CATEGORIES.iter().find(|known| known.as_bytes() == name);
            let known = known.ok_or(Fault::UnknownName)?;
            let members = Table::get().all().filter(|row| category::is_in(row, known));
            members.for_each(|row| self.set_command(row, is_allowed));
            return Ok(());
        } else if let Some(command) = find(name) {
            self.set_command(command, is_allowed);
            return Ok(());
        }
        let bar = name.iter().rposition(|byte| *byte == b'|').filter(|_| is_allowed);
        let (name, first_arg) = name.split_at(bar.ok_or(Fault::UnknownName)?);
        let (command, first_arg) = (find(name).ok_or(Fault::UnknownName)?, &first_arg[1..]);
        if command.name.contains('|') {
            return Err(Fault::FirstArgOfSubcommand);
        } else if first_arg.is_empty() || first_arg.iter().any(is_space) {
            return Err(Fault::Syntax);
        } else if !command.subcommands.is_empty() {
            return Err(Fault::UnknownName);
        }
        let pair = (command.index, first_arg.to_vec());
        self.first_args.retain(|other| *other != pair);
        self.first_args.push(pair);
        Ok(())
    }

    fn add_key_pattern(&mut self, rule: &[u8]) -> Result<(), Fault> {
        let keys = self.keys.as_mut().ok_or(Fault::AfterAllKeys)?;
        let tilde = rule.iter().position(|byte| *byte == b'~').unwrap_or(rule.len());
        let access = match &rule[..tilde].to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => KeyAccess::all(),
            b"%R" => KeyAccess::READ,
            b"%W" => KeyAccess::WRITE,
            _ => return Err(Fault::Syntax),
        };
        let pattern = rule.get(tilde + 1..).unwrap_or_default();
        if pattern.iter().any(is_space) {
            return Err(Fault::Syntax);
        }
        match keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= access,
            None => keys.push((pattern.into(), access)),
        }
        // Written out as `~*`, it could not be read back with other patterns after it.
        if keys.iter().any(|(pattern, access)| pattern == b"*" && access.is_all()) {
            self.keys = None;
        }
        Ok(())
    }

    fn add_channel_pattern(&mut self, pattern: &[u8]) -> Result<(), Fault> {
        let channels = self.channels.as_mut().ok_or(Fault::AfterAllChannels)?;
        if pattern.iter().any(is_space) {
            return Err(Fault::Syntax);
        } else if !channels.iter().any(|known| known == pattern) {
            channels.push(pattern.into());
        }
        Ok(())
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.keys.is_none()
            && self.channels.is_none()
            && !self.limits_databases()
            && !self.commands.contains(&false)
    }

    #[inline]
    pub(super) fn check<'a>(
        &self,
        db: Option<u32>,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        self.databases.check(db, command, args)?;
        let is_first_arg = |(index, allowed): &(usize, Vec<u8>)| {
            *index == command.index
                && args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(allowed))
        };
        if !self.commands[command.index]
            && !command.flags.contains(Flags::BEFORE_AUTH)
            && !self.first_args.iter().any(is_first_arg)
        {
            return Err(Denial::new(Reason::Command, command.name.as_bytes()));
        }
        if let Some(patterns) = &self.keys {
            for (place, key) in command.keys.of(args).enumerate() {
                let needed = command.key_use(args, place).access;
                if !patterns.iter().any(|(it, has)| has.contains(needed) && glob_match(it, key)) {
                    return Err(Denial { reason: Reason::Key, place, object: key });
                }
            }
        }
        if self.channels.is_none() || !command.flags.contains(Flags::PUBSUB) {
            return Ok(());
        }
        let (count, are_patterns) = match command.name {
            "publish" | "spublish" => (1, false),
            "subscribe" | "ssubscribe" => (usize::MAX, false),
            "psubscribe" => (usize::MAX, true),
            _ => (0, false),
        };
        let mut channels = args.from(1).take(count).enumerate();
        match channels.find(|(_, name)| !self.allows_channel(name, are_patterns)) {
            Some((place, object)) => Err(Denial { reason: Reason::Channel, place, object }),
            None => Ok(()),
        }
    }

    /// A pattern must be one of the selector's own, letter for letter.
    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let covers = |own: &Vec<u8>| if is_pattern { own == name } else { glob_match(own, name) };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(covers))
    }

    pub(super) fn reads_every_key(&self) -> bool {
        let is_all = |(it, has): &(Vec<u8>, KeyAccess)| it == b"*" && has.contains(KeyAccess::READ);
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(is_all))
    }

    pub fn command_rules(&self) -> &[Vec<u8>] {
        &self.command_rules
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let spell = |(pattern, access): &(Vec<u8>, KeyAccess)| match *access {
            KeyAccess::READ => [b"%R~", &pattern[..]].concat(),
            KeyAccess::WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        self.keys.as_ref().map_or_else(|| vec![b"~*".into()], |it| it.iter().map(spell).collect())
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let spell = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        let patterns = self.channels.as_ref();
        patterns.map_or_else(|| vec![b"&*".into()], |it| it.iter().map(spell).collect())
    }

    pub fn limits_databases(&self) -> bool {
        self.databases != Databases::All
    }

    pub fn database_rule(&self) -> Vec<u8> {
        self.databases.rule()
    }

    /// The rules that make it anew, under any `acl-pubsub-default`.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules = self.key_rules();
        rules.extend(self.channels.is_some().then(|| b"resetchannels".into()));
        rules.extend(self.channel_rules());
        // Left out where it can be, so that Redis reads the line too.
        rules.extend(self.limits_databases().then(|| self.database_rule()));
        rules.extend_from_slice(&self.command_rules);
        rules
    }
}
