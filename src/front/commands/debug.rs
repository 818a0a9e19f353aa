//! DEBUG and LOLWUT.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shardkeep_aof::ShardId;
use shardkeep_commands::{Command, Error, Result, integer, quoted};
use shardkeep_keeper::REDIS_VERSION;
use shardkeep_resp::Args;
use shardkeep_runtime::Token;

use super::{Context, Handler};
use crate::front::Front;
use crate::replication::Reload;

pub const HANDLERS: &[(&str, Handler)] = &[("debug", debug), ("lolwut", lolwut)];

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> ...]. Subcommands are:",
    "CHANGE-REPL-ID",
    "    Takes a new replication id, so that the next sync is a full one.",
    "DIGEST",
    "    Gives a SHA-1 of all data.",
    "DIGEST-VALUE <key> ...",
    "    Gives a SHA-1 of each value.",
    "ERROR <text>",
    "    Answers with that error.",
    "LOADAOF",
    "    Replaces the data with what the AOF holds.",
    "LOG <message>",
    "    Writes to the server's log.",
    "OBJECT <key>",
    "    Describes how a key is stored, even one that has expired.",
    "PAUSE-CRON <0|1>",
    "    Resumes or stops closing idle clients, shrinking buffers and sampling rates.",
    "POPULATE <count> [<prefix>] [<size>]",
    "    Adds string keys, and leaves those alone that exist.",
    "PROTOCOL <type>",
    "    Gives a sample of a type of reply.",
    "RELOAD [NOSAVE]",
    "    Saves the dump, unless told not to, and replaces the data with what it holds.",
    "SET-ACTIVE-EXPIRE <0|1>",
    "    Stops or resumes the sweep for expired keys. Without it, reads delete those that they name.",
    "SET-DISABLE-DENY-SCRIPTS <0|1>",
    "    With 1, scripts may call DIGEST, DIGEST-VALUE, ERROR, OBJECT, POPULATE, PROTOCOL and SLEEP.",
    "SLEEP <seconds>",
    "    Stops every core for that long.",
    "STEP-ASIDE <shard> <0|1>",
    "    Moves clients off that shard's core, as a lack of CPUs does, or lets them back.",
    "HELP",
    "    Lists the subcommands.",
];

const NOT_ENABLED: Error = Error::new(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
     run it from a local connection, otherwise you need to set this option in the configuration \
     file, and then restart the server.",
);

impl Front {
    /// What runs for an administrator's command. That is the command itself, unless it is DEBUG.
    #[cold]
    pub(in crate::front) fn form_of(
        &self,
        token: Token,
        command: &'static Command,
        args: Args,
    ) -> Result<&'static Command> {
        let is_enabled = self.config.enable_debug_command.allows(self.clients[token].is_local);
        if command.name == "debug" && !is_enabled {
            return Err(NOT_ENABLED);
        }
        Ok(command.debug_form(args).unwrap_or(command))
    }
}

/// The subcommands that are no [`Command::debug_form`].
fn debug(context: &mut Context, args: Args) -> Result {
    let (server, is_on) = (&context.front.server, || integer(&args[2]).map(|number| number != 0));
    match (args[1].to_ascii_lowercase().as_slice(), args.len()) {
        (b"sleep", 3) => return sleep(context, &args[2]),
        (b"step-aside", 4) => return step_aside(context, args),
        (b"reload", _) => return reload(context, dump_to_reload(args)?),
        (b"loadaof", 2) => return reload(context, Reload::Log),
        (b"protocol", 3) => return push_sample(context),
        (b"log", 3) => tracing::warn!("DEBUG LOG: {}", args[2].escape_ascii()),
        (b"set-active-expire", 3) => {
            server.set_sweeping(is_on()?);
            context.front.refresh();
        }
        (b"change-repl-id", 2) => server.replication.change_id(),
        (b"pause-cron", 3) => server.diagnostics.is_housekeeping_paused.store(is_on()?, Relaxed),
        (b"set-disable-deny-scripts", 3) => context.front.scripting.allow_debug(is_on()?),
        (b"help", 2) => {
            let mut reply = context.reply();
            reply.array(HELP.len());
            HELP.iter().for_each(|line| reply.status(line));
            return Ok(());
        }
        _ => return Err(Error::subcommand_syntax(args)),
    }
    context.ok()
}

fn dump_to_reload(args: Args) -> Result<Reload> {
    match args.from(2).all(|option| option.eq_ignore_ascii_case(b"nosave")) {
        true if args.len() == 2 => Ok(Reload::NewDump),
        true => Ok(Reload::OldDump),
        false => Err(Error::new("ERR DEBUG RELOAD only supports the NOSAVE option.")),
    }
}

fn reload(context: &mut Context, what: Reload) -> Result {
    let server = context.front.server.clone();
    server.replication.reload(what, || {
        let later = context.later();
        |outcome: Result| later.finish(|context| outcome.and_then(|()| context.ok()))
    })
}

/// DEBUG PROTOCOL push
fn push_sample(context: &mut Context) -> Result {
    if !context.reply().is_resp3() {
        return Err(Error::new("ERR RESP2 is not supported by this command"));
    }
    // A push for a client that waits goes after its reply, and after the rest of an EXEC's.
    let later = context.later();
    context.front.clients.push(context.token, |reply| {
        reply.push(2);
        reply.bulk("server-cpu-usage");
        reply.integer(42);
    });
    later.finish(|context| {
        context.reply().bulk("Some real reply following the push reply");
        Ok(())
    });
    Ok(())
}

fn sleep(context: &mut Context, seconds: &[u8]) -> Result {
    let time =
        quoted(seconds).parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let (time, front) = (time.ok_or(Error::NOT_FLOAT)?, &*context.front);
    for core in ShardId::all(front.config.shards).filter(|core| *core != front.id) {
        front.post.send(core, move |_| std::thread::sleep(time));
    }
    std::thread::sleep(time);
    context.ok()
}

fn step_aside(context: &mut Context, args: Args) -> Result {
    let (number, front) = (usize::try_from(integer(&args[2])?).ok(), &*context.front);
    let core = number.and_then(|number| ShardId::all(front.config.shards).nth(number));
    let core = core.ok_or(Error::new("ERR no such shard"))?;
    front.post.roster.set_aside(core, integer(&args[3])? != 0);
    context.ok()
}

/// A castle with a tower for each shard.
fn lolwut(context: &mut Context, args: Args) -> Result {
    const MOST_TOWERS: usize = 12;
    if args.len() >= 3 && args[1].eq_ignore_ascii_case(b"version") {
        integer(&args[2])?;
    }
    let towers = context.front.config.shards.min(MOST_TOWERS);
    let rows = [("|^^^|", " "), ("| o |", "_"), ("|___|", "_")];
    let castle = rows.map(|(tower, wall)| vec![tower; towers].join(wall)).join("\n");
    let version = env!("CARGO_PKG_VERSION");
    context
        .reply()
        .verbatim(format!("{castle}\n\nshardkeep {version}, as Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}
