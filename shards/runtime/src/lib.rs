//! A core's event loop and its I/O, on io_uring or epoll. Only this crate knows which.

mod backend;
mod bulk;
mod crew;
mod crowding;
mod doorbell;
mod log_io;
mod needs;
mod outgoing;
mod scheduling;
mod sockets;
mod tls;

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Instant;

pub use backend::{Choice, CoreIo, set_up_cores};
pub use bulk::BulkDisk;
pub use crew::{Crew, Seat, drop_errands, take_errand};
pub use doorbell::Doorbell;
pub use needs::{io_uring_advice, own_files, try_backend, try_io_uring};
use scheduling::Scheduling;
use shardkeep_aof::ShardId;
use shardkeep_config::IoBackend;
pub use sockets::{DetachedSocket, SocketEvent, Sockets, Token};

const STACK_BYTES: usize = 8 << 20;

/// What runs on a core beside its shard.
pub trait Service {
    fn sockets(&mut self) -> &mut Sockets;
    /// Handles all that has happened, with one [`Crew::work`] on the way.
    fn turn(&mut self, crew: &mut Crew);
    /// When the last turn began.
    fn now(&self) -> Instant;
    /// When the next turn is due, if nothing happens before.
    fn deadline(&self) -> Instant;

    /// The core is short of a CPU, so others should serve its clients. False if they cannot.
    fn step_aside(&mut self) -> bool {
        false
    }

    fn come_back(&mut self) {}
}

/// Starts a core's thread, and waits until it has built its service. `io` must be the one that
/// [`set_up_cores`] made for the doorbell of its seat.
pub fn start_core<S: Service>(
    id: ShardId,
    cpu: Option<usize>,
    io: CoreIo,
    seats: Arc<[Seat]>,
    build: impl FnOnce(Sockets) -> S + Send + 'static,
) -> io::Result<()> {
    let (doorbell, (started, is_started)) = (seats[id.index()].doorbell.clone(), mpsc::channel());
    let run = move || {
        let scheduling = Scheduling::begin(cpu);
        let service = build(Sockets::new(io));
        _ = started.send(());
        serve(service, Crew::new(id, seats), &doorbell, scheduling)
    };
    std::thread::Builder::new().name(format!("shard-{id}")).stack_size(STACK_BYTES).spawn(run)?;
    is_started.recv().map_err(io::Error::other)
}

#[deprecated(note = "it needs io_uring; use `set_up_cores` and `start_core`")]
pub fn spawn_core<S: Service>(
    id: ShardId,
    cpu: Option<usize>,
    seats: Arc<[Seat]>,
    build: impl FnOnce(Sockets) -> S + Send + 'static,
) -> io::Result<()> {
    let (_, mut cores) = set_up_cores(IoBackend::IoUring, &[seats[id.index()].doorbell.clone()])?;
    start_core(id, cpu, cores.remove(0), seats, build)
}

fn serve(
    mut service: impl Service,
    mut crew: Crew,
    doorbell: &Doorbell,
    mut scheduling: Scheduling,
) {
    loop {
        doorbell.answer();
        crew.begin_turn();
        service.turn(&mut crew);
        crew.end_turn();
        scheduling.count_turn(&mut service, crew.is_at_long_chore);

        let deadline = service.deadline();
        let sockets = service.sockets();
        // A script that serves the sockets may have reaped the log's results after the crew looked.
        let may_sleep = sockets.file_results.is_empty() && doorbell.try_sleep();
        // Any thread that waits for this CPU is in more of a hurry than a snapshot is.
        if !sockets.take_has_received() && !may_sleep && crew.is_at_long_chore {
            sockets.submit_and_wait(None);
            std::thread::yield_now();
        }
        sockets.submit_and_wait(may_sleep.then_some(deadline));
    }
}
