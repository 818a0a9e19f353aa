//! SLOWLOG and COMMANDLOG.

use shardkeep_commands::{Error, Result};
use shardkeep_resp::{Args, parse_i64};

use super::{Context, Handler};
use crate::server::LogKind;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("slowlog|get", slowlog_get),
    ("slowlog|len", |context, _| len(context, LogKind::Slow)),
    ("slowlog|reset", |context, _| reset(context, LogKind::Slow)),
    ("commandlog|get", |context, args| get(context, count(&args[2])?, kind(&args[3])?)),
    ("commandlog|len", |context, args| len(context, kind(&args[2])?)),
    ("commandlog|reset", |context, args| reset(context, kind(&args[2])?)),
];

fn count(arg: &[u8]) -> Result<usize> {
    match parse_i64(arg) {
        Some(-1) => Ok(usize::MAX),
        Some(count @ 0..) => Ok(count as usize),
        _ => Err(Error::new("ERR count should be greater than or equal to -1")),
    }
}

fn kind(arg: &[u8]) -> Result<LogKind> {
    match arg.to_ascii_lowercase().as_slice() {
        b"slow" => Ok(LogKind::Slow),
        b"large-request" => Ok(LogKind::LargeRequest),
        b"large-reply" => Ok(LogKind::LargeReply),
        _ => Err(Error::new(
            "ERR type should be one of the following: slow, large-request, large-reply",
        )),
    }
}

fn slowlog_get(context: &mut Context, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    get(context, args.get(2).map_or(Ok(10), count)?, LogKind::Slow)
}

fn get(context: &mut Context, count: usize, kind: LogKind) -> Result {
    let diagnostics = &context.front.server.diagnostics;
    let entries: Vec<_> = diagnostics.log(kind).entries.iter().take(count).cloned().collect();
    let mut reply = context.reply();
    reply.array(entries.len());
    for (id, command) in entries {
        reply.array(6);
        [id, command.unix_seconds, command.amount].iter().for_each(|n| reply.integer(*n as i64));
        reply.bulks(&command.words);
        reply.bulk(command.address);
        reply.bulk(command.client_name);
    }
    Ok(())
}

fn len(context: &mut Context, kind: LogKind) -> Result {
    let len = context.front.server.diagnostics.log(kind).entries.len();
    context.reply().count(len);
    Ok(())
}

fn reset(context: &mut Context, kind: LogKind) -> Result {
    context.front.server.diagnostics.log(kind).entries.clear();
    context.ok()
}
