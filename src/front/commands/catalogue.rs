//! COMMAND and the HELP subcommands, all derived from the table.

use shardkeep_commands::acl::categories;
use shardkeep_commands::{
    Argument, ArgumentKind, Command, Error, Flags, Group, Keys, Result, Table, Unresolved,
};
use shardkeep_resp::{Args, CommandList, Reply, glob_match};

use super::{Context, Handler, key_specs};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("command", info),
    ("command|info", info),
    ("command|count", count),
    ("command|list", list),
    ("command|docs", docs),
    ("command|getkeys", |context, args| keys(context, args, false)),
    ("command|getkeysandflags", |context, args| keys(context, args, true)),
];

const FLAG_NAMES: &[(Flags, &str)] = &[
    (Flags::WRITE, "write"),
    (Flags::READ, "readonly"),
    (Flags::GROWS, "denyoom"),
    (Flags::ADMIN, "admin"),
    (Flags::PUBSUB, "pubsub"),
    (Flags::NO_SCRIPT, "noscript"),
    (Flags::BLOCKING, "blocking"),
    (Flags::WHILE_LOADING, "loading"),
    (Flags::FAST, "fast"),
    (Flags::BEFORE_AUTH, "no_auth"),
    (Flags::NO_MULTI, "no_multi"),
    (Flags::WHILE_BUSY, "allow_busy"),
];

/// A group's name in COMMAND DOCS.
fn group_name(group: Group) -> &'static str {
    match group {
        Group::Generic => "generic",
        Group::SortedSet => "sorted-set",
        Group::Transactions => "transactions",
        Group::Server => "server",
        Group::String => "string",
        Group::Bitmap => "bitmap",
        Group::List => "list",
        Group::Set => "set",
        Group::Hash => "hash",
        Group::Stream => "stream",
        Group::HyperLogLog => "hyperloglog",
        Group::Geo => "geo",
        Group::PubSub => "pubsub",
        Group::Scripting => "scripting",
        Group::Connection => "connection",
    }
}

pub fn statuses(reply: &mut Reply, prefix: &str, words: &[&str]) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(format_args!("{prefix}{word}")));
}

/// The commands that `args` name from the third on, or all.
pub fn named(args: Args) -> Vec<Option<&'static Command>> {
    let find = |name: &[u8]| {
        Table::get().all().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
    };
    if args.len() <= 2 {
        Table::get().top_level().iter().map(Some).collect()
    } else {
        args.from(2).map(find).collect()
    }
}

fn info(context: &mut Context, args: Args) -> Result {
    let (commands, mut reply) = (named(args), context.reply());
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(&mut reply, command),
            None => reply.null(),
        }
    }
    Ok(())
}

fn describe(reply: &mut Reply, command: &Command) {
    let mut flags: Vec<_> = FLAG_NAMES
        .iter()
        .filter(|(flag, _)| command.flags.contains(*flag))
        .map(|(_, name)| *name)
        .collect();
    flags.extend(key_specs::are_movable(command).then_some("movablekeys"));
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity.into());
    statuses(reply, "", &flags);
    key_specs::positions(command).into_iter().for_each(|number| reply.integer(number));
    statuses(reply, "@", &categories(command).collect::<Vec<_>>());
    reply.set(0);
    key_specs::write(reply, command);
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|subcommand| describe(reply, subcommand));
}

fn count(context: &mut Context, _: Args) -> Result {
    context.reply().count(Table::get().top_level().len());
    Ok(())
}

fn list(context: &mut Context, args: Args) -> Result {
    let words: Vec<_> = args.from(2).map(<[u8]>::to_ascii_lowercase).collect();
    let is_wanted: Box<dyn Fn(&Command) -> bool> =
        match words.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] {
            [] => Box::new(|_| true),
            [b"filterby", b"module", _] => Box::new(|_| false),
            [b"filterby", b"aclcat", name] => {
                Box::new(move |row| categories(row).any(|each| each.as_bytes() == name))
            }
            [b"filterby", b"pattern", pattern] => {
                Box::new(move |row| glob_match(pattern, row.name.as_bytes()))
            }
            _ => return Err(Error::SYNTAX),
        };
    let names: Vec<_> =
        Table::get().all().filter(|row| is_wanted(row)).map(|row| row.name).collect();
    context.reply().bulks(&names);
    Ok(())
}

fn docs(context: &mut Context, args: Args) -> Result {
    document(&mut context.reply(), &named(args).into_iter().flatten().collect::<Vec<_>>());
    Ok(())
}

fn document(reply: &mut Reply, commands: &[&Command]) {
    reply.map(commands.len());
    for command in commands {
        let (arguments, subcommands) = (command.arguments(), &command.subcommands);
        reply.bulk(command.name);
        reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        let group = group_name(command.group);
        ["summary", command.summary, "group", group].iter().for_each(|word| reply.bulk(word));
        if !arguments.is_empty() {
            document_arguments(reply, &arguments, &mut key_specs::indexes(command));
        }
        if !subcommands.is_empty() {
            reply.bulk("subcommands");
            document(reply, &subcommands.iter().collect::<Vec<_>>());
        }
    }
}

/// Writes the field `arguments`. Each key among them takes the next of `key_specs`.
fn document_arguments(
    reply: &mut Reply,
    arguments: &[Argument],
    key_specs: &mut impl Iterator<Item = usize>,
) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let (name, parts) = (argument.name.as_str(), &argument.parts);
        let texts = [
            ("name", Some(name)),
            ("type", Some(kind_name(argument.kind))),
            ("display_text", parts.is_empty().then_some(name)),
            ("token", argument.token),
        ];
        let texts =
            Vec::from_iter(texts.iter().filter_map(|(label, text)| Some([*label, (*text)?])));
        let flags = [
            (argument.is_optional, "optional"),
            (argument.repeats, "multiple"),
            (argument.repeats_token, "multiple_token"),
        ];
        let flags = Vec::from_iter(flags.iter().filter(|(is_set, _)| *is_set).map(|it| it.1));
        let key_spec = (argument.kind == ArgumentKind::Key).then(|| key_specs.next()).flatten();
        let others = [key_spec.is_some(), !flags.is_empty(), !parts.is_empty()];
        reply.map(texts.len() + others.into_iter().filter(|is_there| *is_there).count());
        texts.as_flattened().iter().for_each(|word| reply.bulk(word));
        if let Some(index) = key_spec {
            reply.bulk("key_spec_index");
            reply.count(index);
        }
        if !flags.is_empty() {
            reply.bulk("flags");
            statuses(reply, "", &flags);
        }
        if !parts.is_empty() {
            document_arguments(reply, parts, key_specs);
        }
    }
}

fn kind_name(kind: ArgumentKind) -> &'static str {
    match kind {
        ArgumentKind::Integer => "integer",
        ArgumentKind::Double => "double",
        ArgumentKind::Key => "key",
        ArgumentKind::Pattern => "pattern",
        ArgumentKind::UnixTime => "unix-time",
        ArgumentKind::Token => "pure-token",
        ArgumentKind::OneOf => "oneof",
        ArgumentKind::Block => "block",
        _ => "string",
    }
}

fn keys(context: &mut Context, args: Args, with_flags: bool) -> Result {
    const NO_KEYS: Error = Error::new("ERR The command has no key arguments");
    let line = CommandList::of(&args.from(2).collect::<Vec<_>>());
    let command =
        Table::get().resolve(line.get(0)).map_err(|Unresolved { command, .. }| match command {
            Some(Command { keys: Keys::None, .. }) => NO_KEYS,
            Some(_) => Error::new("ERR Invalid number of arguments specified for command"),
            None => Error::new("ERR Invalid command specified"),
        })?;
    let (keys, mut reply): (Vec<_>, _) = (command.keys.of(line.get(0)).collect(), context.reply());
    let destinations =
        usize::from(matches!(command.keys, Keys::Counted { has_destination: true, .. }));
    match command.keys {
        Keys::None => return Err(NO_KEYS),
        _ if keys.len() == destinations && command.group != Group::Scripting => {
            return Err(Error::new("ERR Invalid arguments specified for command"));
        }
        _ => reply.array(keys.len()),
    }
    for (place, key) in keys.into_iter().enumerate() {
        if with_flags {
            reply.array(2);
        }
        reply.bulk(key);
        if with_flags {
            let flags = command.key_use(line.get(0), place).flags;
            statuses(&mut reply, "", &flags.split(' ').collect::<Vec<_>>());
        }
    }
    Ok(())
}

pub fn help(context: &mut Context, _: Args) -> Result {
    let parent = context.command.name.trim_end_matches("|help");
    let subcommands =
        Table::get().find(parent.as_bytes()).map_or(&[][..], |command| &command.subcommands);
    let mut reply = context.reply();
    reply.array(1 + 2 * subcommands.len());
    reply.status(format_args!(
        "{} <subcommand> [<arg> ...]. Subcommands are:",
        parent.to_uppercase()
    ));
    for subcommand in subcommands {
        reply.status(subcommand.name[parent.len() + 1..].to_uppercase());
        reply.status(format_args!("    {}", subcommand.summary));
    }
    Ok(())
}
