//! ACL: shows and changes the users.

use std::fs::File;
use std::io::Read;

use shardkeep_commands::acl::{CATEGORIES, DEFAULT_USER, Entry, Selector, categories};
use shardkeep_commands::{Error, Result, Table, Unresolved, integer, quoted};
use shardkeep_engine::Environment;
use shardkeep_resp::{Args, CommandList, Reply};

use super::{Context, Handler};
use crate::front::Front;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("acl|whoami", whoami),
    ("acl|users", users),
    ("acl|list", list),
    ("acl|getuser", getuser),
    ("acl|cat", cat),
    ("acl|genpass", genpass),
    ("acl|dryrun", dryrun),
    ("acl|setuser", setuser),
    ("acl|deluser", deluser),
    ("acl|load", load),
    ("acl|save", save),
    ("acl|log", log),
];

const NO_FILE: Error = Error::new(
    "ERR This Redis instance is not configured to use an ACL file. Set `aclfile`, or keep the \
     users in the config file with CONFIG REWRITE.",
);
const LOG_ENTRIES_SHOWN: i64 = 10;

/// Replies once every core has closed or woken the clients that a change of the users concerns.
fn reply_when_in_force(
    context: &mut Context,
    reply: impl FnOnce(&mut Reply) + Send + 'static,
) -> Result {
    let follow = |front: &mut Front| {
        front.refresh();
        front.follow_users();
    };
    context.ask_cores(follow, |context, _| {
        reply(&mut context.reply());
        Ok(())
    })
}

fn setuser(context: &mut Context, args: Args) -> Result {
    let configuration = &context.front.server.configuration;
    configuration.change_users(|users, channels| users.set(&args[2], args.from(3), channels))?;
    reply_when_in_force(context, |reply| reply.ok())
}

fn deluser(context: &mut Context, args: Args) -> Result {
    if args.from(2).any(|name| name == DEFAULT_USER) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    let configuration = &context.front.server.configuration;
    let count =
        configuration.change_users(|users, _| args.from(2).filter(|it| users.remove(it)).count());
    reply_when_in_force(context, move |reply| reply.count(count))
}

fn load(context: &mut Context, _: Args) -> Result {
    context.front.config.aclfile.as_ref().ok_or(NO_FILE)?;
    let (server, later) = (context.front.server.clone(), context.later());
    context.front.server.host.run_blocking(move |_| {
        let result = server.configuration.load_users();
        // The client may be gone, and the cores must still hear of it.
        server.hub.ring_cores();
        later.finish(|context| {
            result.map_err(|error| format!("ERR {error}. The users are as they were"))?;
            reply_when_in_force(context, |reply| reply.ok())
        });
    });
    Ok(())
}

fn save(context: &mut Context, _: Args) -> Result {
    context.front.config.aclfile.as_ref().ok_or(NO_FILE)?;
    let (server, later) = (context.front.server.clone(), context.later());
    context.front.server.host.run_blocking(move |_| {
        let result = server.configuration.get().write_acl_file();
        later.finish(|context| {
            result.map_err(|error| format!("ERR {error}"))?;
            context.ok()
        });
    });
    Ok(())
}

fn whoami(context: &mut Context, _: Args) -> Result {
    let user = context.client().login.user.clone();
    context.reply().bulk(user.name());
    Ok(())
}

fn users(context: &mut Context, _: Args) -> Result {
    let users = context.front.config.users.clone();
    context.reply().bulks(&users.iter().map(|user| user.name()).collect::<Vec<_>>());
    Ok(())
}

fn list(context: &mut Context, _: Args) -> Result {
    let lines: Vec<_> = context.front.config.users.iter().map(|user| user.line()).collect();
    context.reply().bulks(&lines);
    Ok(())
}

fn getuser(context: &mut Context, args: Args) -> Result {
    let (user, mut reply) = (context.front.config.users.get(&args[2]).cloned(), context.reply());
    let Some(user) = user else {
        reply.null();
        return Ok(());
    };
    // Redis has no such field, so only a user with Valkey's rules gets it.
    let with_databases = user.selectors().iter().any(Selector::limits_databases);
    reply.map(6 + usize::from(with_databases));
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.password_hashes());
    let (root, others) = user.selectors().split_first().expect("a user has a selector");
    describe_selector(&mut reply, root, with_databases);
    reply.bulk("selectors");
    reply.array(others.len());
    for selector in others {
        reply.map(3 + usize::from(with_databases));
        describe_selector(&mut reply, selector, with_databases);
    }
    Ok(())
}

fn describe_selector(reply: &mut Reply, selector: &Selector, with_databases: bool) {
    for (name, rules) in [
        ("commands", selector.command_rules()),
        ("keys", &selector.key_rules()),
        ("channels", &selector.channel_rules()),
    ] {
        reply.bulk(name);
        reply.bulk(rules.join(&b' '));
    }
    if with_databases {
        reply.bulk("databases");
        reply.bulk(
            Some(selector.database_rule()).filter(|it| it != b"resetdbs").unwrap_or_default(),
        );
    }
}

fn cat(context: &mut Context, args: Args) -> Result {
    let names = match args.get(2) {
        _ if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
        None => CATEGORIES.to_vec(),
        Some(name) => {
            let category = CATEGORIES
                .iter()
                .find(|known| name.eq_ignore_ascii_case(known.as_bytes()))
                .ok_or_else(|| format!("ERR Unknown category '{}'", quoted(name)))?;
            let members =
                Table::get().all().filter(|row| categories(row).any(|it| it == *category));
            members.map(|row| row.name).collect()
        }
    };
    context.reply().bulks(&names);
    Ok(())
}

fn genpass(context: &mut Context, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let bits @ 1..=4096 = args.get(2).map_or(Ok(256), integer)? else {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to 4096",
        ));
    };
    let mut noise = vec![0; (bits as usize).div_ceil(4)];
    File::open("/dev/urandom")
        .and_then(|mut source| source.read_exact(&mut noise))
        .map_err(|error| format!("ERR cannot read /dev/urandom: {error}"))?;
    context.reply().bulk(noise.iter().map(|byte| format!("{:x}", byte & 0xf)).collect::<String>());
    Ok(())
}

fn dryrun(context: &mut Context, args: Args) -> Result {
    let user = context.front.config.users.get(&args[2]).cloned();
    let user = user.ok_or_else(|| format!("ERR User '{}' not found", quoted(&args[2])))?;
    let line = CommandList::of(&args.from(3).collect::<Vec<_>>());
    let command = match context.front.server.names.find(&args[3]).map(|it| it.resolve(line.get(0)))
    {
        Some(Ok(command)) => command,
        Some(Err(Unresolved { command: Some(_), error })) => return Err(error),
        _ => return Err(format!("ERR Command '{}' not found", quoted(&args[3])).into()),
    };
    match user.check_in(context.client().caller.db, command, line.get(0)) {
        Ok(()) => context.reply().ok(),
        Err(denial) => context.reply().bulk(user.explain_fully(denial)),
    }
    Ok(())
}

fn log(context: &mut Context, args: Args) -> Result {
    let server = context.front.server.clone();
    let count = match args.get(2) {
        _ if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
        Some(word) if word.eq_ignore_ascii_case(b"reset") => {
            server.refusals.lock().clear();
            return context.ok();
        }
        count => count.map_or(Ok(LOG_ENTRIES_SHOWN), integer)?.max(0) as usize,
    };
    let (log, mut reply) = (server.refusals.lock(), context.reply());
    let (entries, unix_ms) = (log.entries().take(count), server.host.wall_ms());
    reply.array(entries.len());
    entries.for_each(|entry| describe_entry(&mut reply, entry, unix_ms));
    Ok(())
}

fn describe_entry(reply: &mut Reply, entry: &Entry, unix_ms: i64) {
    let refusal = &entry.refusal;
    reply.map(10);
    reply.bulk("count");
    reply.integer(entry.count as i64);
    for (name, text) in [
        ("reason", refusal.reason.as_str().as_bytes()),
        ("context", refusal.setting.as_str().as_bytes()),
        ("object", &refusal.object),
        ("username", &refusal.user),
    ] {
        reply.bulk(name);
        reply.bulk(text);
    }
    reply.bulk("age-seconds");
    reply.double((unix_ms - entry.updated_unix_ms) as f64 / 1000.0);
    reply.bulk("client-info");
    reply.bulk(entry.client.trim_end_matches('\n'));
    for (name, number) in [
        ("entry-id", entry.id as i64),
        ("timestamp-created", entry.created_unix_ms),
        ("timestamp-last-updated", entry.updated_unix_ms),
    ] {
        reply.bulk(name);
        reply.integer(number);
    }
}
