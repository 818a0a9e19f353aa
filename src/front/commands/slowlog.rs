//! SLOWLOG.

use shardkeep_commands::{Error, Result};
use shardkeep_resp::{Args, parse_i64};

use super::{Context, Handler};

pub const HANDLERS: &[(&str, Handler)] =
    &[("slowlog|get", get), ("slowlog|len", len), ("slowlog|reset", reset)];

fn get(context: &mut Context, args: Args) -> Result {
    let count = match args.get(2).map(parse_i64) {
        _ if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
        None => 10,
        Some(Some(-1)) => usize::MAX,
        Some(Some(count @ 0..)) => count as usize,
        Some(_) => return Err(Error::new("ERR count should be greater than or equal to -1")),
    };
    let log = &context.front.server.diagnostics.slow_log;
    let entries: Vec<_> = log.lock().entries.iter().take(count).cloned().collect();
    let mut reply = context.reply();
    reply.array(entries.len());
    for (id, command) in entries {
        reply.array(6);
        [id, command.unix_seconds, command.micros].iter().for_each(|n| reply.integer(*n as i64));
        reply.bulks(&command.words);
        reply.bulk(command.address);
        reply.bulk(command.client_name);
    }
    Ok(())
}

fn len(context: &mut Context, _: Args) -> Result {
    let len = context.front.server.diagnostics.slow_log.lock().entries.len();
    context.reply().count(len);
    Ok(())
}

fn reset(context: &mut Context, _: Args) -> Result {
    context.front.server.diagnostics.slow_log.lock().entries.clear();
    context.ok()
}
