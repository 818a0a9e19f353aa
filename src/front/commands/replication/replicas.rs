//! SYNC, PSYNC and REPLCONF. A replica's connection stays an ordinary client of its core.

use shardkeep_commands::{Error, Result, integer, quoted};
use shardkeep_config::Address;
use shardkeep_rdb::Dialect;
use shardkeep_resp::{Args, parse_i64};
use shardkeep_runtime::Token;

use crate::front::Front;
use crate::front::client::{Phase, Replies};
use crate::front::commands::{Context, Handler};
use crate::replication::{
    Filled, Introduction, OWN_CAPABILITY, Outlet, Release, Sender, dialect_of_valkey,
};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("sync", |context, _| attach(context, None, false)),
    ("psync", psync),
    ("replconf", replconf),
];

fn introduction<'a>(context: &'a mut Context) -> &'a mut Introduction {
    context.client().introduction.get_or_insert_default()
}

fn replconf(context: &mut Context, args: Args) -> Result {
    if args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    for (option, value) in args.pairs_from(1) {
        match option.to_ascii_lowercase().as_slice() {
            b"ack" => {
                note_ack(context, args);
                return Ok(());
            }
            b"getack" => return Ok(()),
            b"listening-port" => {
                introduction(context).port = integer(value)?.try_into().unwrap_or_default()
            }
            b"ip-address" => {
                let address = Address::new(value, 0);
                let address = address.ok_or(Error::new("ERR REPLCONF ip-address is no host"))?;
                introduction(context).host = Some(address.host);
            }
            b"capa" if value == OWN_CAPABILITY.as_bytes() => {
                introduction(context).dialect = Some(Dialect::SHARDKEEP)
            }
            b"version" => {
                let dialect = dialect_of_valkey(value);
                let dialect = dialect.ok_or(Error::new("ERR Unrecognized version format"))?;
                introduction(context).dialect.get_or_insert(dialect);
            }
            b"capa" => {
                introduction(context).follows_new_ids |= value.eq_ignore_ascii_case(b"psync2")
            }
            b"rdb-only" => introduction(context).wants_only_data = integer(value)? != 0,
            _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", quoted(option)).into()),
        }
    }
    context.ok()
}

fn note_ack(context: &mut Context, args: Args) {
    let offset_of = |name: &[u8]| {
        let (_, value) =
            args.pairs_from(1).find(|(option, _)| option.eq_ignore_ascii_case(name))?;
        u64::try_from(parse_i64(value)?).ok()
    };
    let client = context.client().caller.client;
    context.front.server.replication.note_ack(client, offset_of(b"ack"), offset_of(b"fack"));
}

fn psync(context: &mut Context, args: Args) -> Result {
    let offset = integer(&args[2])?.checked_sub(1).and_then(|it| u64::try_from(it).ok());
    let has = offset.filter(|_| args[1] != *b"?").map(|offset| (args[1].to_vec(), offset));
    if !args.get(3).is_some_and(|option| option.eq_ignore_ascii_case(b"failover")) {
        return attach(context, has, true);
    }
    let server = context.front.server.clone();
    server.replication.take_over(&args[1], || {
        let later = context.later();
        || later.finish(|context| attach(context, has, true))
    })
}

fn attach(context: &mut Context, has: Option<(Vec<u8>, u64)>, acknowledges: bool) -> Result {
    if context.client().is_replica {
        return Ok(());
    }
    let introduction = Introduction { acknowledges, ..introduction(context).clone() };
    let (front, token) = (&mut *context.front, context.token);
    let client = &mut front.clients[token];
    let peer =
        client.address.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']));
    let host = introduction.host.clone().unwrap_or_else(|| peer.to_owned());
    let address = Address { host, port: introduction.port };
    let has = has.as_ref().map(|(id, offset)| (id.as_slice(), *offset));
    let (replication, id) = (&front.server.replication, client.caller.client);
    let (source, tls) =
        (front.config.bind_source_addr.clone(), front.server.configuration.tls().replication);
    let release = Release::new(introduction.dialect, address.clone(), source, tls);
    let mut sender =
        replication.add_replica(id, address, introduction, release, has, &mut client.output)?;
    // A reply would land in the middle of the stream.
    (client.is_replica, client.replies) = (true, Replies::Off);
    front.poll(token, move |front, token| send_more(front, token, &mut sender));
    Ok(())
}

/// Returns whether the connection has been closed.
fn send_more(front: &mut Front, token: Token, sender: &mut Sender) -> bool {
    let (client, server) = (&mut front.clients[token], &*front.server);
    let outlet = Outlet {
        output: &mut client.output,
        last_active: &mut client.last_active,
        is_closing: matches!(client.phase, Phase::Closing),
        now: front.now,
        timeout_seconds: front.config.repl_timeout_seconds,
        hides_user_data: front.config.hide_user_data_from_log,
        run_blocking: &|work| server.host.run_blocking(|_| work()),
    };
    match sender.fill(&server.replication, outlet) {
        Ok(Filled::Nothing) => {}
        Ok(Filled::Piece) => front.clients.mark_writable(token),
        Ok(Filled::LastPiece) => {
            client.phase = Phase::Closing;
            front.clients.mark_writable(token);
        }
        Err(cause) => {
            tracing::info!("Closing replica {}: {cause}", client.address);
            front.close(token);
            return true;
        }
    }
    false
}
