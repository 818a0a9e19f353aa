//! A core's event loop and its I/O. This is the only crate that names glommio or io_uring.
//!
//! Each core is one pinned glommio executor, which looks after the log's files. Client sockets and
//! the log's writes are on another ring, where one system call sends all replies and receiving
//! takes none.

mod buffers;
mod crew;
mod doorbell;
mod log_io;
mod needs;
mod outgoing;
mod scheduling;
mod sockets;
mod tls;

use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::{Duration, Instant};

pub use crew::{Crew, Seat, drop_errands, take_errand};
pub use doorbell::Doorbell;
use glommio::io::{PollState, PollableFd};
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
pub use needs::{io_uring_advice, own_files, try_io_uring};
use scheduling::Scheduling;
use shardkeep_aof::ShardId;
pub use sockets::{SocketEvent, Sockets, Token};

/// The least that glommio sets aside for DMA buffers. The log needs none.
const IO_MEMORY_BYTES: usize = 64 * 1024;
/// More than an executor opens.
const EXECUTOR_DESCRIPTORS: RawFd = 16;
const UNREGISTER_BUFFERS: libc::c_uint = 1;
/// There is one task, so nothing needs preempting. And if glommio's preempt timer fires just after
/// it has woken a task, as it can when the thread is descheduled, it parks without running the task.
const NEVER: Duration = Duration::from_secs(1 << 30);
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
}

fn set_up(cpu: Option<usize>, doorbell: Arc<Doorbell>) -> io::Result<(Sockets, LocalExecutor)> {
    let builder = LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed));
    let sockets = Sockets::new(doorbell)?;
    let executor = builder.io_memory(IO_MEMORY_BYTES).preempt_timer(NEVER).make()?;
    unpin_executor_buffers(sockets.descriptor() + EXECUTOR_DESCRIPTORS);
    Ok((sockets, executor))
}

/// Gives back the locked memory that glommio's buffers took, which later cores need for their rings.
/// glommio has no switch for that and does not name its rings, so each descriptor is asked.
fn unpin_executor_buffers(highest: RawFd) {
    for descriptor in 0..=highest {
        // SAFETY: it passes no memory, and fails on all but a ring with such buffers. Only glommio's
        // DMA files would use them, and none is opened.
        unsafe {
            libc::syscall(libc::SYS_io_uring_register, descriptor, UNREGISTER_BUFFERS, 0_usize, 0)
        };
    }
}

/// Whether a core's rings can be set up.
fn probe() -> io::Result<()> {
    set_up(None, Arc::new(Doorbell::new()?)).map(drop)
}

/// Starts a core's thread, and waits to hear whether io_uring works there.
pub fn spawn_core<S: Service>(
    id: ShardId,
    cpu: Option<usize>,
    seats: Arc<[Seat]>,
    build: impl FnOnce(Sockets) -> S + Send + 'static,
) -> io::Result<()> {
    let (doorbell, (started, result)) = (seats[id.index()].doorbell.clone(), mpsc::channel());
    let run = move || match set_up(cpu, doorbell.clone()) {
        Ok((sockets, executor)) => {
            let service = build(sockets);
            _ = started.send(Ok(()));
            executor.run(serve(
                service,
                Crew::new(id, seats),
                &doorbell,
                Scheduling::new(cpu.is_some()),
            ));
        }
        Err(error) => _ = started.send(Err(error)),
    };
    std::thread::Builder::new().name(format!("shard-{id}")).stack_size(STACK_BYTES).spawn(run)?;
    result.recv().map_err(io::Error::other)?
}

async fn serve(
    mut service: impl Service,
    mut crew: Crew,
    doorbell: &Doorbell,
    mut scheduling: Scheduling,
) {
    let ring = PollableFd::new(service.sockets().descriptor()).expect("this runs on an executor");
    let mut ring_wait = PollState::new();
    loop {
        doorbell.answer();
        crew.begin_turn();
        service.turn(&mut crew);
        crew.end_turn();
        scheduling.count_turn(service.now());

        let deadline = service.deadline();
        let sockets = service.sockets();
        // A script that serves the sockets may have reaped the log's results after the crew looked.
        let may_sleep = sockets.log_results.is_empty() && doorbell.try_sleep();
        // Any thread that waits for this CPU is in more of a hurry than a snapshot is.
        if !sockets.take_has_received() && !may_sleep && crew.is_at_long_chore {
            sockets.submit_and_wait(None);
            std::thread::yield_now();
        }
        if !crew.log.needs_executor() {
            // glommio has nothing to wait for, and parking in it would interrupt the other cores.
            sockets.submit_and_wait(may_sleep.then_some(deadline));
            continue;
        }
        sockets.submit_and_become_readable(may_sleep.then_some(deadline));
        let mut is_first_poll = true;
        poll_fn(|context| {
            let log_moved = crew.log.poll(context);
            // Each turn must leave the reactor a pass, or the log's requests would never be sent.
            while ring.poll_readable(context, &mut ring_wait).is_ready() {
                if !is_first_poll {
                    return Poll::Ready(());
                }
            }
            is_first_poll = false;
            if log_moved { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}
