//! ROLE, REPLICAOF and FAILOVER.

use std::time::Duration;

use shardkeep_commands::{Error, Flags, Result, integer};
use shardkeep_config::Address;
use shardkeep_resp::{Args, parse_i64};
use shardkeep_runtime::Token;

use super::{Context, Handler};
use crate::front::Front;
use crate::front::client::{Awaited, Phase};
use crate::server::replication::{Failover, FailoverStage, Link, Order, State};

pub const HANDLERS: &[(&str, Handler)] =
    &[("role", role), ("replicaof", replicaof), ("slaveof", replicaof), ("failover", failover)];

const DEMOTED: &[u8] =
    b"-UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)\r\n";

fn role(context: &mut Context, _: Args) -> Result {
    let server = context.front.server.clone();
    let (state, mut reply) = (server.replication.lock(), context.reply());
    if let Some(upstream) = &state.upstream {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address.host);
        reply.integer(upstream.address.port.into());
        reply.bulk(match upstream.link {
            Link::Down => "connect",
            Link::Connecting => "connecting",
            Link::Syncing { .. } => "sync",
            Link::Up => "connected",
        });
        reply.integer(if upstream.link == Link::Up { state.offset() as i64 } else { -1 });
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(state.offset() as i64);
    let online = state.replicas.iter().filter(|replica| replica.is_online());
    reply.array(online.clone().count());
    for replica in online {
        let (Address { host, port }, offset) = (&replica.address, replica.applied.unwrap_or(0));
        reply.bulks(&[host.clone(), port.to_string(), offset.to_string()]);
    }
    Ok(())
}

fn address(host: &[u8], port: &[u8]) -> Result<Address> {
    let port = parse_i64(port).and_then(|port| port.try_into().ok());
    Address::new(host, port.ok_or(Error::new("ERR Invalid master port"))?)
        .ok_or(Error::new("ERR Invalid master host"))
}

/// Answers once the order has been carried out.
fn give(context: &mut Context, state: &mut State, order: Order) -> Result {
    let later = context.later();
    context.front.server.order(state, order, || {
        later.finish(|context| {
            context.front.refresh();
            context.ok()
        })
    });
    Ok(())
}

fn replicaof(context: &mut Context, args: Args) -> Result {
    let server = context.front.server.clone();
    let mut state = server.replication.lock();
    if state.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    } else if args[1].eq_ignore_ascii_case(b"no") && args[2].eq_ignore_ascii_case(b"one") {
        return give(context, &mut state, Order::Lead);
    } else if context.client().is_replica {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let address = address(&args[1], &args[2])?;
    if state.orders.is_empty() && state.upstream.as_ref().is_some_and(|it| it.address == address) {
        context.reply().status("OK Already connected to specified master");
        return Ok(());
    }
    give(context, &mut state, Order::Follow(address))
}

fn failover_options(args: Args) -> Result<Failover> {
    let (mut plan, mut words) = (Failover::default(), args.from(1));
    while let Some(option) = words.next() {
        let mut next = || words.next().ok_or(Error::SYNTAX);
        match option.to_ascii_lowercase().as_slice() {
            b"timeout" if plan.timeout.is_none() => {
                let ms = u64::try_from(integer(next()?)?).ok().filter(|ms| *ms > 0);
                let ms = ms.ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?;
                plan.timeout = Some(Duration::from_millis(ms));
            }
            b"to" if plan.target.is_none() => plan.target = Some(address(next()?, next()?)?),
            b"force" if !plan.is_forced => plan.is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(plan)
}

fn failover(context: &mut Context, args: Args) -> Result {
    let server = context.front.server.clone();
    let mut state = server.replication.lock();
    if args.len() == 2 && args[1].eq_ignore_ascii_case(b"abort") {
        state.failover.ok_or(Error::new("ERR No failover in progress."))?;
        return give(context, &mut state, Order::AbortFailover);
    }
    let plan = failover_options(args)?;
    let target = state.replicas.iter().find(|it| Some(&it.address) == plan.target.as_ref());
    let refusal = if state.failover.is_some() {
        "ERR FAILOVER already in progress."
    } else if server.replication.is_replica() || !state.orders.is_empty() {
        "ERR FAILOVER is not valid when server is a replica."
    } else if state.replicas.is_empty() {
        "ERR FAILOVER requires connected replicas."
    } else if plan.is_forced && (plan.timeout.is_none() || plan.target.is_none()) {
        "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
    } else if plan.target.is_some() && target.is_none() {
        "ERR FAILOVER target HOST and PORT is not a replica."
    } else if target.is_some_and(|replica| !replica.is_online()) {
        "ERR FAILOVER target replica is not online."
    } else {
        state.failover = Some(FailoverStage::WaitingForReplica);
        server.order(&mut state, Order::Failover(plan), || {});
        return context.ok();
    };
    Err(Error::new(refusal))
}

impl Front {
    /// Ends a wait that only a primary can fulfil, if this server is a replica.
    pub(in crate::front) fn unblock_if_demoted(&mut self, token: Token) {
        let client = &self.clients[token];
        let Phase::Blocked(wait) = &client.phase else { return };
        let needs_primary = match wait.awaited {
            Awaited::Key(_) => {
                client.last_command.is_some_and(|it| it.flags.contains(Flags::WRITE))
            }
            Awaited::Confirmations(_) => true,
        };
        if needs_primary && self.server.replication.is_replica() {
            self.unblock(token, Some(DEMOTED));
        }
    }
}
