//! The thread that does direct I/O, on a glommio executor. Only this module names glommio.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use glommio::io::{DmaFile, OpenOptions};
use glommio::{LocalExecutor, LocalExecutorBuilder};
use shardkeep_disk::File;
use shardkeep_process::{Allocator, LockedMemory};

use super::BLOCK_BYTES;

/// The least that glommio locks for small buffers. Blocks come from the heap.
const IO_MEMORY_BYTES: usize = 64 * 1024;
const RING_DEPTH: usize = 32;
/// Nothing here needs preempting. And if glommio's preempt timer fires just after it has woken a
/// task, as it can when the thread is descheduled, it parks without running the task.
const NEVER: Duration = Duration::from_secs(1 << 30);
/// The start can do without the executor, so it does not wait long for locked memory.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Block {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// After a failure the block has the bytes that it came with.
pub(super) type Outcome = (Block, io::Result<()>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Read,
    Write,
}

/// The number tells it from a later file with the same descriptor.
struct Target {
    number: u64,
    file: Arc<dyn File>,
}

enum Job {
    Transfer { target: Arc<Target>, direction: Direction, block: Block, reply: Sender<Outcome> },
    Close { number: u64 },
}

#[derive(Clone)]
pub(super) struct DirectIo(Sender<Job>);

/// One file's way to the thread.
pub(super) struct Channel {
    jobs: Sender<Job>,
    target: Arc<Target>,
}

impl DirectIo {
    pub(super) fn start() -> io::Result<Self> {
        let ((sender, jobs), (report, outcome)) = (mpsc::channel(), mpsc::channel());
        let life = move || match make_executor() {
            Ok(executor) => {
                _ = report.send(Ok(()));
                serve(&executor, &jobs);
            }
            Err(error) => _ = report.send(Err(error)),
        };
        std::thread::Builder::new().name("direct-io".into()).spawn(life)?;
        outcome.recv().map_err(io::Error::other)?.map(|()| Self(sender))
    }

    pub(super) fn channel(&self, file: Arc<dyn File>) -> Channel {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
        let target = Arc::new(Target { number: NEXT_NUMBER.fetch_add(1, Relaxed), file });
        Channel { jobs: self.0.clone(), target }
    }
}

impl Channel {
    pub(super) fn start(&self, direction: Direction, block: Block) -> Receiver<Outcome> {
        let (reply, outcome) = mpsc::channel();
        let job = Job::Transfer { target: self.target.clone(), direction, block, reply };
        self.jobs.send(job).expect("the thread outlives its channels");
        outcome
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        _ = self.jobs.send(Job::Close { number: self.target.number });
    }
}

fn make_executor() -> io::Result<LocalExecutor> {
    let mut memory = LockedMemory::raise_limit()?;
    memory.wait_at_most(PATIENCE);
    memory.admit_core(|| {
        let builder = LocalExecutorBuilder::default().io_memory(IO_MEMORY_BYTES);
        Ok(builder.ring_depth(RING_DEPTH).preempt_timer(NEVER).make()?)
    })
}

/// Between jobs it sleeps outside the executor, where that would count as iowait.
fn serve(executor: &LocalExecutor, jobs: &Receiver<Job>) {
    let mut files = HashMap::new();
    while let Ok(first) = jobs.recv() {
        let batch = std::iter::once(first).chain(jobs.try_iter()).collect();
        executor.run(run_side_by_side(batch, &mut files));
        if files.is_empty() {
            Allocator::settle();
            Allocator::release_empty_pages();
        }
    }
}

async fn run_side_by_side(batch: Vec<Job>, files: &mut HashMap<u64, DmaFile>) {
    let (mut tasks, mut unused) = (Vec::new(), Vec::new());
    for job in batch {
        let (target, direction, mut block, reply) = match job {
            Job::Transfer { target, direction, block, reply } => (target, direction, block, reply),
            Job::Close { number } => {
                unused.extend(files.remove(&number));
                continue;
            }
        };
        let file = match files.entry(target.number) {
            Entry::Occupied(entry) => Ok(entry.get().clone()),
            Entry::Vacant(entry) => {
                reopen(&*target.file, direction).await.map(|file| entry.insert(file).clone())
            }
        };
        tasks.push(glommio::spawn_local(async move {
            let result = async { transfer(&file?, direction, &mut block).await }.await;
            _ = reply.send((block, result));
        }));
    }
    for task in tasks {
        task.await;
    }
    for file in unused {
        // Its owner syncs through its own descriptor, which reports what this could.
        _ = file.close().await;
    }
}

/// Goes by the descriptor, since the name may have gone or may be another file's by now.
async fn reopen(file: &dyn File, direction: Direction) -> io::Result<DmaFile> {
    let descriptor = file.descriptor().ok_or(ErrorKind::Unsupported)?;
    let path = format!("/proc/self/fd/{}", descriptor.as_raw_fd());
    // glommio panics if either of these fails, but for a device that is not listed.
    nix::sys::statfs::statfs(&*path)?;
    let device = nix::sys::stat::fstat(descriptor)?.st_dev;
    let entry = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
    match std::fs::canonicalize(entry) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    Ok(OpenOptions::new().read(true).write(direction == Direction::Write).dma_open(path).await?)
}

async fn transfer(file: &DmaFile, direction: Direction, block: &mut Block) -> io::Result<()> {
    if direction == Direction::Read {
        block.bytes.extend_from_slice(&file.read_at_aligned(block.offset, BLOCK_BYTES).await?);
        return Ok(());
    }
    let mut buffer = file.alloc_dma_buffer(BLOCK_BYTES);
    buffer.as_bytes_mut().copy_from_slice(&block.bytes);
    let is_whole = file.write_at(buffer, block.offset).await? == BLOCK_BYTES;
    if is_whole { Ok(()) } else { Err(io::Error::other("a write was cut short")) }
}
