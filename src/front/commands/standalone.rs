//! What a server without replicas, a cluster or modules answers when it is asked about them.

use std::time::Duration;

use shardkeep_aof::WriteTicket;
use shardkeep_commands::{Error, Result, integer};
use shardkeep_engine::{Environment, Listener};
use shardkeep_resp::{Args, parse_i64};

use super::{Context, Handler};
use crate::front::Front;
use crate::front::client::{Awaited, Phase};
use crate::runtime::Token;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("role", role),
    ("wait", wait),
    ("waitaof", waitaof),
    ("readonly", no_cluster),
    ("readwrite", no_cluster),
    ("asking", no_cluster),
    ("module|list", module_list),
    ("module|load", no_modules),
    ("module|loadex", no_modules),
    ("module|unload", no_modules),
];

const NO_LOG: &str = "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

pub fn no_cluster(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

fn no_modules(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR MODULE command not allowed. shardkeep does not support modules."))
}

fn module_list(context: &mut Context, _: Args) -> Result {
    context.reply().array(0);
    Ok(())
}

fn role(context: &mut Context, _: Args) -> Result {
    let mut reply = context.reply();
    reply.array(3);
    reply.bulk("master");
    reply.integer(0);
    reply.array(0);
    Ok(())
}

/// `None` waits for ever.
fn timeout(context: &Context, arg: &[u8]) -> Result<Option<Duration>> {
    match parse_i64(arg).ok_or(Error::new("ERR timeout is not an integer or out of range"))? {
        ..0 => Err(Error::new("ERR timeout is negative")),
        0 => Ok(None),
        ms if ms > i64::MAX - context.front.server.host.wall_ms() => {
            Err(Error::new("ERR timeout is out of range"))
        }
        ms => Ok(Some(Duration::from_millis(ms as u64))),
    }
}

/// A client that has hung up would never be seen to go.
fn may_wait(context: &mut Context) -> bool {
    !context.client().is_in_exec && !context.client().has_ended
}

fn wait(context: &mut Context, args: Args) -> Result {
    let (replicas, timeout) = (integer(&args[1])?, timeout(context, &args[2])?);
    if replicas > 0 && may_wait(context) {
        context.front.begin_wait(context.token, Awaited::Replicas, timeout);
    } else {
        context.reply().integer(0);
    }
    Ok(())
}

fn waitaof(context: &mut Context, args: Args) -> Result {
    let needs_sync = match integer(&args[1])? {
        local @ (0 | 1) => local == 1,
        _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
    };
    let replicas = parse_i64(&args[2]).filter(|count| *count >= 0).ok_or(Error::NOT_POSITIVE)?;
    let (timeout, may_wait) = (timeout(context, &args[3])?, may_wait(context));
    let (front, token) = (&mut *context.front, context.token);
    if needs_sync && !front.config.appendonly {
        return Err(Error::new(NO_LOG));
    }
    // The client's earlier commands have been answered, so this covers its writes.
    let ticket = front.server.hub.log_points().issued;
    let lacks_sync = needs_sync && !front.is_synced(ticket);
    if !may_wait || (replicas == 0 && !lacks_sync) {
        let reply = front.sync_reply(ticket);
        context.reply().raw(&reply);
        return Ok(());
    }
    front.begin_wait(token, Awaited::Sync { ticket, needs_replicas: replicas > 0 }, timeout);
    if lacks_sync {
        front.server.hub.sync_barrier(Listener::Core(front.id));
    }
    if replicas == 0 {
        front.poll(token, Front::end_wait_if_synced);
    }
    Ok(())
}

impl Front {
    fn is_synced(&self, ticket: WriteTicket) -> bool {
        let server = &self.server;
        server.hub.log_points().synced >= ticket
            && server.persistence.status().is_log_on
            && !server.configuration.is_log_starting()
    }

    /// WAITAOF's reply: how many local logs, and how many replicas', have `ticket` synced.
    pub(in crate::front) fn sync_reply(&self, ticket: WriteTicket) -> Vec<u8> {
        format!("*2\r\n:{}\r\n:0\r\n", u8::from(self.is_synced(ticket))).into()
    }

    /// Returns whether the wait is over.
    fn end_wait_if_synced(&mut self, token: Token) -> bool {
        let Phase::Blocked(wait) = &self.clients[token].phase else { return true };
        let Awaited::Sync { ticket, needs_replicas: false } = wait.awaited else { return true };
        if !self.config.appendonly {
            return self.unblock(token, Some(format!("-{NO_LOG}\r\n").as_bytes()));
        }
        self.is_synced(ticket) && self.unblock(token, None)
    }
}
