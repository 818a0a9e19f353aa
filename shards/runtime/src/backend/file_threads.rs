//! The threads that do one core's file work where there is no io_uring.
//!
//! There is one for each piece of work in flight, which is three at most for a segment.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use shardkeep_process::Allocator;

use super::FileWork;
use crate::{Doorbell, scheduling};

const IDLE_LIFE: Duration = Duration::from_secs(60);
const STACK_BYTES: usize = 256 << 10;

type Outcome = (FileWork, io::Result<usize>);

#[derive(Default)]
struct Queue {
    waiting: VecDeque<FileWork>,
    idle_threads: usize,
}

struct Shared {
    queue: Mutex<Queue>,
    has_work: Condvar,
    finished: Sender<Outcome>,
    doorbell: Arc<Doorbell>,
}

pub(super) struct FileThreads {
    shared: Arc<Shared>,
    finished: Receiver<Outcome>,
}

impl FileThreads {
    pub(super) fn new(doorbell: Arc<Doorbell>) -> Self {
        let (sender, finished) = mpsc::channel();
        let (queue, has_work) = Default::default();
        Self { shared: Arc::new(Shared { queue, has_work, finished: sender, doorbell }), finished }
    }

    pub(super) fn start(&self, work: FileWork) {
        let mut queue = self.shared.queue.lock();
        queue.waiting.push_back(work);
        let has_a_thread = queue.waiting.len() <= queue.idle_threads;
        queue.idle_threads += usize::from(!has_a_thread);
        drop(queue);
        if has_a_thread {
            self.shared.has_work.notify_one();
        } else if self.add_thread().is_err() {
            // At the limit on threads, a core that blocks is better than a log that stops.
            let mut queue = self.shared.queue.lock();
            queue.idle_threads -= 1;
            if let Some(work) = queue.waiting.pop_back() {
                drop(queue);
                let result = work.run();
                self.shared.report((work, result));
            }
        }
    }

    fn add_thread(&self) -> io::Result<()> {
        let shared = self.shared.clone();
        let builder = std::thread::Builder::new().name("file-io".into()).stack_size(STACK_BYTES);
        builder.spawn(move || shared.serve()).map(drop)
    }

    pub(super) fn next_outcome(&self) -> Option<Outcome> {
        self.finished.try_recv().ok()
    }
}

impl Shared {
    /// The life of a thread, which is already counted as idle.
    fn serve(&self) {
        scheduling::follow_main_thread();
        loop {
            let mut queue = self.queue.lock();
            self.has_work.wait_while_for(&mut queue, |it| it.waiting.is_empty(), IDLE_LIFE);
            queue.idle_threads -= 1;
            let Some(work) = queue.waiting.pop_front() else { return Allocator::settle() };
            drop(queue);
            let result = work.run();
            // This comes first, so that the work which follows from the result finds a thread.
            self.queue.lock().idle_threads += 1;
            self.report((work, result));
        }
    }

    fn report(&self, outcome: Outcome) {
        _ = self.finished.send(outcome);
        self.doorbell.ring();
    }
}
