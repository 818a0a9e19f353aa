//! Fills a replica's connection from a snapshot's file and then from the backlog, a piece whenever
//! the last has gone. This runs on the connection's core.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::time::{Duration, Instant};

use shardkeep_commands::ClientId;
use shardkeep_disk::File;
use shardkeep_engine::Listener;

use super::backlog::Backlog;
use super::reading::{PIECE_BYTES, Read, read_snapshot};
use super::replicas::Stage;
use super::{Release, Replication};

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
const UNREADABLE: &str = "its snapshot cannot be read";

pub struct Sender {
    client: ClientId,
    release: Arc<Release>,
    is_asking_release: bool,
    source: Source,
}

enum Source {
    /// Nothing but signs of life, of which this is the last. The snapshot may be read already.
    Nothing(Instant, Option<Receiver<Read>>),
    /// The pieces of the snapshot, and how many bytes are still to come.
    Snapshot(Receiver<Read>, u64),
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
    pub hides_user_data: bool,
    /// Runs work on a thread that is no core.
    pub run_blocking: &'a dyn Fn(Box<dyn FnOnce() + Send>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filled {
    Nothing,
    Piece,
    /// The replica is to be closed once this has gone.
    LastPiece,
}

impl Outlet<'_> {
    /// A thread that a core started would inherit its pinning.
    fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        let builder = std::thread::Builder::new().name("transfer".into());
        (self.run_blocking)(Box::new(|| _ = builder.spawn(work)));
    }
}

impl Sender {
    pub(super) fn new(client: ClientId, release: Release, needs_full_sync: bool) -> Self {
        let source =
            if needs_full_sync { Source::Nothing(Instant::now(), None) } else { Source::Stream };
        Self { client, release: Arc::new(release), is_asking_release: false, source }
    }

    /// An error says why the connection is to be closed.
    pub fn fill(
        &mut self,
        replication: &Replication,
        outlet: Outlet,
    ) -> Result<Filled, &'static str> {
        let (state, now) = (&mut *replication.lock(), outlet.now);
        let replica = state.replicas.iter_mut().find(|it| it.client == self.client);
        let replica = replica.ok_or("it has to ask again")?;
        let may_be_silent = replica.is_online() && !replica.introduction.acknowledges;
        if (now - *outlet.last_active).as_secs() > outlet.timeout_seconds && !may_be_silent {
            return Err("it has shown no life within repl-timeout");
        } else if !outlet.output.is_empty() || outlet.is_closing {
            return Ok(Filled::Nothing);
        }
        let waker = || {
            let (environment, core) = (replication.environment.clone(), self.client.core);
            move || environment.ring(Listener::Core(core))
        };
        let mut filled = Filled::Piece;
        match (&mut self.source, &replica.stage) {
            (Source::Nothing(last, reader), Stage::Waiting(transfer)) => {
                *outlet.last_active = now;
                match (transfer.file.get(), transfer.offset.get()) {
                    (Some(None), _) => return Err("there is no snapshot for it"),
                    (Some(Some(file)), Some(_)) if reader.is_none() => {
                        *reader =
                            Some(read_ahead(file.clone(), self.release.clone(), waker(), &outlet));
                    }
                    _ => {}
                }
                match reader.as_ref().map_or(Err(TryRecvError::Empty), Receiver::try_recv) {
                    Ok(Read::Size(size)) => {
                        let offset = transfer.offset.get().expect("the reader waited for it");
                        if replica.introduction.acknowledges {
                            let line = format!("+FULLRESYNC {} {offset}\r\n", state.id);
                            outlet.output.extend(line.bytes());
                        }
                        outlet.output.extend(format!("${size}\r\n").bytes());
                        let pieces = reader.take().expect("it has just been read");
                        (self.source, replica.stage) =
                            (Source::Snapshot(pieces, size), Stage::Receiving);
                    }
                    Ok(Read::Refusal(mut cause)) => {
                        if outlet.hides_user_data {
                            cause.hide_user_data();
                        }
                        let error = state.misfits.refuse(&replica.address, &cause, now);
                        outlet.output.extend(format!("-{error}\r\n").bytes());
                        filled = Filled::LastPiece;
                    }
                    Ok(Read::Piece(_)) | Err(TryRecvError::Disconnected) => return Err(UNREADABLE),
                    Err(TryRecvError::Empty) if now - *last >= KEEPALIVE_INTERVAL => {
                        *last = now;
                        outlet.output.push(b'\n');
                    }
                    Err(TryRecvError::Empty) => {}
                }
            }
            (Source::Snapshot(pieces, left_bytes), _) => {
                match pieces.try_recv() {
                    Ok(Read::Piece(piece)) => (*outlet.output, *outlet.last_active) = (piece, now),
                    Err(TryRecvError::Empty) => {}
                    Ok(_) | Err(TryRecvError::Disconnected) => return Err(UNREADABLE),
                }
                *left_bytes -= outlet.output.len() as u64;
                if *left_bytes == 0 && replica.introduction.wants_only_data {
                    filled = Filled::LastPiece;
                } else if *left_bytes == 0 {
                    (self.source, replica.stage, replica.confirmed_at) =
                        (Source::Stream, Stage::Online, now);
                    replication.environment.ring(Listener::Feeder);
                }
            }
            _ => {
                let next = replica.next.as_mut().ok_or("it has no place in the stream")?;
                match read_stream(&state.backlog, next, &self.release, outlet.output) {
                    Ok(()) => {}
                    Err(Halt::ReleaseUnknown) if self.is_asking_release => {}
                    Err(Halt::ReleaseUnknown) => {
                        let (release, wake_core) = (self.release.clone(), waker());
                        outlet.spawn(move || {
                            release.find_out();
                            wake_core();
                        });
                        self.is_asking_release = true;
                    }
                    Err(Halt::Untranslatable) => {
                        state.misfits.need_full_sync(&replica.address);
                        return Err("its release cannot apply the next command");
                    }
                }
            }
        }
        if outlet.output.is_empty() {
            return Ok(Filled::Nothing);
        }
        state.counts.output_bytes += outlet.output.len() as u64;
        Ok(filled)
    }
}

/// Why a replica does not get the next command.
enum Halt {
    ReleaseUnknown,
    Untranslatable,
}

/// Appends about a piece from `next` on, and moves that on.
fn read_stream(
    backlog: &Backlog,
    next: &mut u64,
    release: &Release,
    output: &mut Vec<u8>,
) -> Result<(), Halt> {
    let end = *next + PIECE_BYTES as u64;
    for novelty in backlog.novelties(*next..end) {
        let (place, dialect) = (&novelty.place, release.known());
        if dialect.is_some_and(|dialect| novelty.is_known_to(dialect)) {
            continue;
        }
        *next = backlog.read(*next, place.start.saturating_sub(*next) as usize, output);
        let (dialect, mut command) = (dialect.ok_or(Halt::ReleaseUnknown)?, Vec::new());
        backlog.read(place.start, (place.end - place.start) as usize, &mut command);
        match novelty.stand_in(&command, dialect) {
            // A replica may have come back in the middle of the padding.
            Some(stand_in) => output.extend_from_slice(&stand_in[(*next - place.start) as usize..]),
            None if output.is_empty() => return Err(Halt::Untranslatable),
            // What comes before it goes out first.
            None => return Ok(()),
        }
        *next = place.end;
    }
    *next = backlog.read(*next, end.saturating_sub(*next) as usize, output);
    Ok(())
}

/// If no thread can be started, the channel is closed, which ends the transfer.
fn read_ahead(
    file: Arc<dyn File>,
    release: Arc<Release>,
    wake_core: impl Fn() + Send + 'static,
    outlet: &Outlet,
) -> Receiver<Read> {
    let (sender, receiver) = mpsc::sync_channel(2);
    outlet.spawn(move || {
        let output = |read| sender.send(read).inspect(|()| wake_core()).is_ok();
        if let Err(error) = read_snapshot(file, &release, output) {
            tracing::warn!("{error}");
        }
    });
    receiver
}
