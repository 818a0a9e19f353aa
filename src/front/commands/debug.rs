//! DEBUG and LOLWUT.

use std::time::Duration;

use shardkeep_aof::ShardId;
use shardkeep_commands::{Error, Result, integer, quoted};
use shardkeep_keeper::REDIS_VERSION;
use shardkeep_resp::Args;

use super::{Context, Handler};

pub const HANDLERS: &[(&str, Handler)] = &[("debug", debug), ("lolwut", lolwut)];

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> ...]. Subcommands are:",
    "SLEEP <seconds>",
    "    Stops every core for that long.",
    "LOG <message>",
    "    Writes to the server's log.",
    "STEP-ASIDE <shard> <0|1>",
    "    Moves clients off that shard's core, as a lack of CPUs does, or lets them back.",
    "HELP",
    "    Lists the subcommands.",
];

fn debug(context: &mut Context, args: Args) -> Result {
    let is_local = context.client().is_local;
    if !context.front.config.enable_debug_command.allows(is_local) {
        return Err(Error::new(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
             run it from a local connection, otherwise you need to set this option in the configuration \
             file, and then restart the server.",
        ));
    }
    match (args[1].to_ascii_lowercase().as_slice(), args.len()) {
        (b"sleep", 3) => sleep(context, &args[2]),
        (b"log", 3) => {
            tracing::warn!("DEBUG LOG: {}", args[2].escape_ascii());
            context.ok()
        }
        (b"step-aside", 4) => step_aside(context, args),
        (b"help", 2) => {
            let mut reply = context.reply();
            reply.array(HELP.len());
            HELP.iter().for_each(|line| reply.status(line));
            Ok(())
        }
        _ => Err(Error::subcommand_syntax(args)),
    }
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
