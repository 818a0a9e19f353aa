//! A core's event loop and its I/O. This is the only module that names glommio or io_uring.
//!
//! Each core is one pinned glommio executor, which writes and syncs the log. Client sockets are on a
//! ring of their own, where one system call sends all replies and receiving takes none.

mod buffers;
mod doorbell;
mod log_io;
mod sockets;
mod tls;

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::task::Poll;
use std::time::{Duration, Instant};

pub use doorbell::Doorbell;
use glommio::io::{PollState, PollableFd};
use glommio::{LocalExecutorBuilder, Placement};
use log_io::LogIo;
use shardkeep_engine::ShardRunner;
pub use sockets::{SocketEvent, Sockets, Token};

/// glommio registers this much locked memory for each ring, and the log needs none of it.
const IO_MEMORY_BYTES: usize = 64 * 1024;
/// There is one task, so nothing needs preempting. And if glommio's preempt timer fires just after
/// it has woken a task, as it can when the thread is descheduled, it parks without running the task.
const NEVER: Duration = Duration::from_secs(1 << 30);
const STACK_BYTES: usize = 8 << 20;

/// What runs on a core beside its shard.
pub trait Service {
    fn sockets(&mut self) -> &mut Sockets;
    /// Handles all that has happened, giving `runner` a turn on the way.
    fn turn(&mut self, runner: &mut ShardRunner);
    /// When the next turn is due, if nothing happens before.
    fn deadline(&self) -> Instant;
}

/// Starts a core's thread. `started` hears whether io_uring works there.
pub fn spawn_core<S: Service>(
    name: String,
    cpu: Option<usize>,
    doorbell: Arc<Doorbell>,
    started: Sender<io::Result<()>>,
    build: impl FnOnce(Sockets) -> (S, ShardRunner) + Send + 'static,
) -> io::Result<()> {
    let run = move || {
        let placement = cpu.map_or(Placement::Unbound, Placement::Fixed);
        let builder = LocalExecutorBuilder::new(placement);
        let prepared = Sockets::new(doorbell.clone()).and_then(|sockets| {
            Ok((sockets, builder.io_memory(IO_MEMORY_BYTES).preempt_timer(NEVER).make()?))
        });
        match prepared {
            Ok((sockets, executor)) => {
                let (service, runner) = build(sockets);
                _ = started.send(Ok(()));
                executor.run(serve(service, runner, &doorbell));
            }
            Err(error) => _ = started.send(Err(error)),
        }
    };
    std::thread::Builder::new().name(name).stack_size(STACK_BYTES).spawn(run).map(drop)
}

async fn serve(mut service: impl Service, mut runner: ShardRunner, doorbell: &Doorbell) {
    let ring = PollableFd::new(service.sockets().descriptor()).expect("this runs on an executor");
    let (mut log, mut ring_wait) = (LogIo::default(), PollState::new());
    loop {
        doorbell.answer();
        log.report_to(&mut runner);
        service.turn(&mut runner);
        log.start_all(&mut runner);

        let deadline = service.deadline();
        let (may_sleep, sockets) = (doorbell.try_sleep(), service.sockets());
        if log.is_idle() {
            // glommio has nothing to wait for, and parking in it would interrupt the other cores.
            sockets.submit_and_wait(may_sleep.then_some(deadline));
            continue;
        }
        sockets.submit_and_become_readable(may_sleep.then_some(deadline));
        let mut is_first_poll = true;
        poll_fn(|context| {
            let log_moved = log.poll(context);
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
