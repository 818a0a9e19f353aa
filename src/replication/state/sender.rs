//! Fills a replica's connection from a snapshot's file and then from the backlog, a piece whenever
//! the last has gone. This runs on the connection's core.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use shardkeep_commands::ClientId;
use shardkeep_disk::File;
use shardkeep_engine::Listener;

use super::Replication;
use super::replicas::Stage;

const PIECE_BYTES: usize = 512 * 1024;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Sender {
    client: ClientId,
    source: Source,
}

enum Source {
    /// Nothing but signs of life, of which this is the last.
    Nothing(Instant),
    /// The pieces of the snapshot, and how many bytes are still to come.
    Snapshot(Receiver<Vec<u8>>, u64),
    Stream,
}

/// What a [`Sender`] needs of its connection and its core.
pub struct Outlet<'a> {
    pub output: &'a mut Vec<u8>,
    pub last_active: &'a mut Instant,
    pub is_closing: bool,
    pub now: Instant,
    /// `repl-timeout`.
    pub timeout_seconds: u64,
    /// Runs work on a thread that is no core.
    pub run_blocking: &'a dyn Fn(Box<dyn FnOnce() + Send>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filled {
    Nothing,
    Piece,
    /// The replica wanted only the snapshot, and is to be closed once this has gone.
    LastPiece,
}

impl Sender {
    pub(super) fn for_full_sync(client: ClientId) -> Self {
        Self { client, source: Source::Nothing(Instant::now()) }
    }

    pub(super) fn for_stream(client: ClientId) -> Self {
        Self { client, source: Source::Stream }
    }

    /// An error says why the connection is to be closed.
    pub fn fill(
        &mut self,
        replication: &Replication,
        outlet: Outlet,
    ) -> Result<Filled, &'static str> {
        let Outlet { output, last_active, is_closing, now, timeout_seconds, run_blocking } = outlet;
        let state = &mut *replication.lock();
        let replica = state.replicas.iter_mut().find(|it| it.client == self.client);
        let replica = replica.ok_or("it has to ask again")?;
        let may_be_silent = replica.is_online() && !replica.introduction.acknowledges;
        if (now - *last_active).as_secs() > timeout_seconds && !may_be_silent {
            return Err("it has shown no life within repl-timeout");
        } else if !output.is_empty() || is_closing {
            return Ok(Filled::Nothing);
        }
        let mut filled = Filled::Piece;
        match (&mut self.source, &replica.stage) {
            (Source::Nothing(last), Stage::Waiting(transfer)) => {
                *last_active = now;
                match (transfer.file.get(), transfer.offset.get()) {
                    (Some(None), _) => return Err("there is no snapshot for it"),
                    (Some(Some(file)), Some(offset)) => {
                        let size = file.size().or(Err("its snapshot cannot be read"))?;
                        if replica.introduction.acknowledges {
                            output.extend(format!("+FULLRESYNC {} {offset}\r\n", state.id).bytes());
                        }
                        output.extend(format!("${size}\r\n").bytes());
                        let (environment, core) =
                            (replication.environment.clone(), self.client.core);
                        let wake_core = move || environment.ring(Listener::Core(core));
                        let pieces = read_ahead(file.clone(), size, wake_core, run_blocking);
                        (self.source, replica.stage) =
                            (Source::Snapshot(pieces, size), Stage::Receiving);
                    }
                    _ if now - *last >= KEEPALIVE_INTERVAL => {
                        *last = now;
                        output.push(b'\n');
                    }
                    _ => {}
                }
            }
            (Source::Snapshot(pieces, left_bytes), _) => {
                match pieces.try_recv() {
                    Ok(piece) => (*output, *last_active) = (piece, now),
                    Err(TryRecvError::Empty) => {}
                    Err(TryRecvError::Disconnected) => return Err("its snapshot cannot be read"),
                }
                *left_bytes -= output.len() as u64;
                if *left_bytes == 0 && replica.introduction.wants_only_data {
                    filled = Filled::LastPiece;
                } else if *left_bytes == 0 {
                    (self.source, replica.stage, replica.confirmed_at) =
                        (Source::Stream, Stage::Online, now);
                    replication.environment.ring(Listener::Feeder);
                }
            }
            _ => {
                let next = replica.next.ok_or("it has no place in the stream")?;
                replica.next = Some(state.backlog.read(next, PIECE_BYTES, output));
            }
        }
        if output.is_empty() {
            return Ok(Filled::Nothing);
        }
        state.counts.output_bytes += output.len() as u64;
        Ok(filled)
    }
}

/// Reads on a thread of its own, since a core must not wait for the disk.
fn read_ahead(
    file: Arc<dyn File>,
    size: u64,
    wake_core: impl Fn() + Send + 'static,
    run_blocking: &dyn Fn(Box<dyn FnOnce() + Send>),
) -> Receiver<Vec<u8>> {
    let (pieces, receiver) = mpsc::sync_channel(2);
    let read = move || {
        for offset in (0..size).step_by(PIECE_BYTES) {
            let mut piece = vec![0; PIECE_BYTES.min((size - offset) as usize)];
            let result = file.read_at(&mut piece, offset);
            if result.inspect_err(|error| tracing::warn!("{error}")).is_err()
                || pieces.send(piece).is_err()
            {
                return;
            }
            wake_core();
        }
    };
    // A thread that a core started would inherit its pinning. If none can be started, the channel is
    // closed, which ends the transfer.
    run_blocking(Box::new(|| _ = std::thread::Builder::new().name("transfer".into()).spawn(read)));
    receiver
}
