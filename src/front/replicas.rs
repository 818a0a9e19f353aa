//! A replica's connection. It stays an ordinary client of its core, which fills its output from a
//! snapshot's file and then from the backlog, a piece whenever the last has gone.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use shardkeep_aof::ShardId;
use shardkeep_commands::{Error, Result, integer, quoted};
use shardkeep_config::Address;
use shardkeep_disk::File;
use shardkeep_engine::{Environment, Listener};
use shardkeep_resp::{Args, parse_i64};
use shardkeep_runtime::Token;

use super::Front;
use super::client::{Phase, Replies};
use super::commands::{Context, Handler};
use crate::server::Host;
use crate::server::replication::{Introduction, Order, Stage};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("sync", |context, _| attach(context, None, false)),
    ("psync", psync),
    ("replconf", replconf),
];

const PIECE_BYTES: usize = 512 * 1024;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// What the core is sending.
enum Supply {
    /// Nothing but signs of life, of which this is the last.
    Nothing(Instant),
    /// The pieces of the snapshot, and how many bytes are still to come.
    Snapshot(Receiver<Vec<u8>>, u64),
    Stream,
}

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
    let (client, server) = (context.client().caller.client, &context.front.server);
    if let Some(replica) = server.replication.lock().replica(client) {
        replica.applied = replica.applied.max(offset_of(b"ack"));
        replica.synced = replica.synced.max(offset_of(b"fack"));
        replica.confirmed_at = Instant::now();
        // A client on any core may be in a WAIT.
        server.hub.ring_cores();
    }
}

fn psync(context: &mut Context, args: Args) -> Result {
    let offset = integer(&args[2])?.checked_sub(1).and_then(|it| u64::try_from(it).ok());
    let has = offset.filter(|_| args[1] != *b"?").map(|offset| (args[1].to_vec(), offset));
    if !args.get(3).is_some_and(|option| option.eq_ignore_ascii_case(b"failover")) {
        return attach(context, has, true);
    }
    let server = context.front.server.clone();
    let mut state = server.replication.lock();
    if state.upstream.is_none() {
        return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
    } else if args[1] != *state.id.as_bytes() {
        return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
    }
    let later = context.later();
    server.order(&mut state, Order::Lead, || later.finish(|context| attach(context, has, true)));
    Ok(())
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
    let (address, follows_new_ids) =
        (Address { host, port: introduction.port }, introduction.follows_new_ids);
    let has = has.as_ref().map(|(id, offset)| (id.as_slice(), *offset));
    let resumed = front.server.add_replica(client.caller.client, address, introduction, has)?;
    // A reply would land in the middle of the stream.
    (client.is_replica, client.replies) = (true, Replies::Off);
    let mut supply = Supply::Nothing(front.now);
    if let Some(id) = resumed {
        let id = if follows_new_ids { format!(" {id}") } else { String::new() };
        client.output.extend(format!("+CONTINUE{id}\r\n").bytes());
        supply = Supply::Stream;
        front.server.host.ring(Listener::Feeder);
    }
    front.poll(token, move |front, token| {
        let result = front.supply(token, &mut supply);
        if let Err(cause) = result {
            tracing::info!("Closing replica {}: {cause}", front.clients[token].address);
            front.close(token);
        }
        result.is_err()
    });
    Ok(())
}

impl Front {
    /// An error says why the connection is to be closed.
    fn supply(
        &mut self,
        token: Token,
        supply: &mut Supply,
    ) -> std::result::Result<(), &'static str> {
        let (client, server) = (&mut self.clients[token], &*self.server);
        let state = &mut *server.replication.lock();
        let replica = state.replicas.iter_mut().find(|it| it.client == client.caller.client);
        let replica = replica.ok_or("it has to ask again")?;
        let may_be_silent = replica.is_online() && !replica.introduction.acknowledges;
        if (self.now - client.last_active).as_secs() > self.config.repl_timeout_seconds
            && !may_be_silent
        {
            return Err("it has shown no life within repl-timeout");
        } else if !client.output.is_empty() || matches!(client.phase, Phase::Closing) {
            return Ok(());
        }
        match (&mut *supply, &replica.stage) {
            (Supply::Nothing(last), Stage::Waiting(transfer)) => {
                client.last_active = self.now;
                match (transfer.file.get(), transfer.offset.get()) {
                    (Some(None), _) => return Err("there is no snapshot for it"),
                    (Some(Some(file)), Some(offset)) => {
                        let size = file.size().or(Err("its snapshot cannot be read"))?;
                        if replica.introduction.acknowledges {
                            client
                                .output
                                .extend(format!("+FULLRESYNC {} {offset}\r\n", state.id).bytes());
                        }
                        client.output.extend(format!("${size}\r\n").bytes());
                        let pieces = read_ahead(file.clone(), size, &server.host, self.id);
                        (*supply, replica.stage) =
                            (Supply::Snapshot(pieces, size), Stage::Receiving);
                    }
                    _ if self.now - *last >= KEEPALIVE_INTERVAL => {
                        *last = self.now;
                        client.output.push(b'\n');
                    }
                    _ => {}
                }
            }
            (Supply::Snapshot(pieces, left_bytes), _) => {
                match pieces.try_recv() {
                    Ok(piece) => (client.output, client.last_active) = (piece, self.now),
                    Err(TryRecvError::Empty) => {}
                    Err(TryRecvError::Disconnected) => return Err("its snapshot cannot be read"),
                }
                *left_bytes -= client.output.len() as u64;
                if *left_bytes == 0 && replica.introduction.wants_only_data {
                    client.phase = Phase::Closing;
                } else if *left_bytes == 0 {
                    (*supply, replica.stage, replica.confirmed_at) =
                        (Supply::Stream, Stage::Online, self.now);
                    server.host.ring(Listener::Feeder);
                }
            }
            _ => {
                let next = replica.next.ok_or("it has no place in the stream")?;
                replica.next = Some(state.backlog.read(next, PIECE_BYTES, &mut client.output));
            }
        }
        if !client.output.is_empty() {
            state.counts.output_bytes += client.output.len() as u64;
            self.clients.mark_writable(token);
        }
        Ok(())
    }
}

/// Reads on a thread of its own, since a core must not wait for the disk.
fn read_ahead(
    file: Arc<dyn File>,
    size: u64,
    host: &Arc<Host>,
    core: ShardId,
) -> Receiver<Vec<u8>> {
    let (pieces, receiver) = mpsc::sync_channel(2);
    let ringer = host.clone();
    let read = move || {
        for offset in (0..size).step_by(PIECE_BYTES) {
            let mut piece = vec![0; PIECE_BYTES.min((size - offset) as usize)];
            let result = file.read_at(&mut piece, offset);
            if result.inspect_err(|error| tracing::warn!("{error}")).is_err()
                || pieces.send(piece).is_err()
            {
                return;
            }
            ringer.ring(Listener::Core(core));
        }
    };
    // A thread that a core started would inherit its pinning. If none can be started, the channel is
    // closed, which ends the transfer.
    host.run_blocking(|_| _ = std::thread::Builder::new().name("transfer".into()).spawn(read));
    receiver
}
