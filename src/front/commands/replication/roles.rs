//! ROLE, REPLICAOF and FAILOVER.

use std::time::Duration;

use shardkeep_commands::{Error, Flags, Result, integer};
use shardkeep_config::Address;
use shardkeep_resp::{Args, parse_i64};
use shardkeep_runtime::Token;

use crate::front::Front;
use crate::front::client::{Awaited, Phase};
use crate::front::commands::{Context, Handler};
use crate::replication::{Failover, LinkState};

pub const HANDLERS: &[(&str, Handler)] =
    &[("role", role), ("replicaof", replicaof), ("slaveof", replicaof), ("failover", failover)];

const DEMOTED: &[u8] =
    b"-UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)\r\n";

fn role(context: &mut Context, _: Args) -> Result {
    let (report, mut reply) = (context.front.server.replication.report(), context.reply());
    if let Some(upstream) = &report.upstream {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.address.host);
        reply.integer(upstream.address.port.into());
        reply.bulk(match upstream.link {
            LinkState::Down => "connect",
            LinkState::Connecting => "connecting",
            LinkState::Syncing { .. } => "sync",
            LinkState::Up => "connected",
        });
        reply.integer(if upstream.link == LinkState::Up { report.offset as i64 } else { -1 });
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(report.offset as i64);
    let online = report.replicas.iter().filter(|replica| replica.is_online());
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

/// Makes the client wait, and returns what answers it once the role has changed.
fn answer_later(context: &mut Context) -> impl FnOnce() + Send + use<> {
    let later = context.later();
    || {
        later.finish(|context| {
            context.front.refresh();
            context.ok()
        })
    }
}

fn replicaof(context: &mut Context, args: Args) -> Result {
    let server = context.front.server.clone();
    // This error goes before those about the arguments.
    server.replication.check_no_failover()?;
    if args[1].eq_ignore_ascii_case(b"no") && args[2].eq_ignore_ascii_case(b"one") {
        return server.replication.promote(|| answer_later(context));
    } else if context.client().is_replica {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    if !server.replication.follow(address(&args[1], &args[2])?, || answer_later(context))? {
        context.reply().status("OK Already connected to specified master");
    }
    Ok(())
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
    if args.len() == 2 && args[1].eq_ignore_ascii_case(b"abort") {
        return server.replication.abort_failover(|| answer_later(context));
    }
    server.replication.begin_failover(failover_options(args)?)?;
    context.ok()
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
