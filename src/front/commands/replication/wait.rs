//! WAIT and WAITAOF. The client's earlier commands have committed when they run, so they wait for
//! all that has.

use std::sync::Arc;
use std::time::Duration;

use shardkeep_aof::WriteTicket;
use shardkeep_commands::{Error, Result, integer};
use shardkeep_engine::{Environment, Listener};
use shardkeep_resp::{Args, parse_i64};
use shardkeep_runtime::Token;

use crate::front::Front;
use crate::front::client::{Awaited, Phase};
use crate::front::commands::{Context, Handler};
use crate::replication::{Confirmed, Goal};

pub const HANDLERS: &[(&str, Handler)] = &[("wait", wait), ("waitaof", waitaof)];

const NO_LOG: &str = "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

pub struct Confirmations {
    goal: Goal,
    replicas: i64,
    /// For WAITAOF: the ticket that covers the writes, and whether this server must have synced it.
    log: Option<(WriteTicket, bool)>,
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
    !context.client().transaction.is_in_exec && !context.client().has_ended
}

fn wait(context: &mut Context, args: Args) -> Result {
    if context.front.server.replication.is_replica() {
        return Err(Error::new("ERR WAIT cannot be used with replica instances."));
    }
    let (replicas, timeout) = (integer(&args[1])?, timeout(context, &args[2])?);
    wait_for(context, replicas, None, timeout)
}

fn waitaof(context: &mut Context, args: Args) -> Result {
    let needs_sync = match integer(&args[1])? {
        local @ (0 | 1) => local == 1,
        _ => return Err(Error::new("ERR value is out of range, value must between 0 and 1")),
    };
    let replicas = parse_i64(&args[2]).filter(|count| *count >= 0).ok_or(Error::NOT_POSITIVE)?;
    let (timeout, may_wait) = (timeout(context, &args[3])?, may_wait(context));
    let front = &*context.front;
    if front.server.replication.is_replica() {
        return Err(Error::new("ERR WAITAOF cannot be used with replica instances."));
    } else if needs_sync && !front.config.appendonly {
        return Err(Error::new(NO_LOG));
    }
    let ticket = front.server.hub.log_points().issued;
    if may_wait && needs_sync && !front.is_synced(ticket) {
        front.server.hub.sync_barrier(Listener::Core(front.id));
    }
    wait_for(context, replicas, Some((ticket, needs_sync)), timeout)
}

fn wait_for(
    context: &mut Context,
    replicas: i64,
    log: Option<(WriteTicket, bool)>,
    timeout: Option<Duration>,
) -> Result {
    let wanted =
        Arc::new(Confirmations { goal: context.front.server.replication.goal(), replicas, log });
    let (reply, is_enough) = context.front.confirmations(&wanted);
    if is_enough || !may_wait(context) {
        context.reply().raw(&reply);
        return Ok(());
    }
    let (front, token) = (&mut *context.front, context.token);
    front.begin_wait(token, Awaited::Confirmations(wanted.clone()), timeout);
    front.poll(token, move |front, token| front.end_wait_if_confirmed(token, &wanted));
    Ok(())
}

impl Front {
    fn is_synced(&self, ticket: WriteTicket) -> bool {
        let server = &self.server;
        server.hub.log_points().synced >= ticket
            && server.persistence.status().is_log_on
            && !server.configuration.is_log_starting()
    }

    /// The reply as things stand, and whether it is all that was asked for.
    pub(in crate::front) fn confirmations(&self, wanted: &Confirmations) -> (Vec<u8>, bool) {
        let count = |level| self.server.replication.count_confirmed(&wanted.goal, level) as i64;
        let Some((ticket, needs_sync)) = wanted.log else {
            let count = count(Confirmed::Applied);
            return (format!(":{count}\r\n").into(), count >= wanted.replicas);
        };
        let (count, is_synced) = (count(Confirmed::SyncedToLog), self.is_synced(ticket));
        let reply = format!("*2\r\n:{}\r\n:{count}\r\n", u8::from(is_synced));
        (reply.into(), count >= wanted.replicas && (is_synced || !needs_sync))
    }

    /// Returns whether the wait is over.
    fn end_wait_if_confirmed(&mut self, token: Token, wanted: &Arc<Confirmations>) -> bool {
        let Phase::Blocked(wait) = &self.clients[token].phase else { return true };
        if !matches!(&wait.awaited, Awaited::Confirmations(its) if Arc::ptr_eq(its, wanted)) {
            return true;
        } else if matches!(wanted.log, Some((_, true))) && !self.config.appendonly {
            return self.unblock(token, Some(format!("-{NO_LOG}\r\n").as_bytes()));
        }
        let (reply, is_enough) = self.confirmations(wanted);
        is_enough && self.unblock(token, Some(&reply))
    }
}
