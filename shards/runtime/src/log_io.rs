//! Carries out the log's I/O requests.
//!
//! They go on the sockets' ring: glommio would need a copy of the bytes, can reserve space only from
//! the start of a file, and waiting in it interrupts every other core. It closes the files.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use glommio::io::BufferedFile;
use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use shardkeep_aof::{Generation, IoKind, IoRequest, Piece};
use shardkeep_engine::{IoResult, ShardRunner};

use super::Sockets;

/// Closing a file has no result to report.
type Operation = Pin<Box<dyn Future<Output = Option<(Generation, IoResult)>>>>;

struct LogFile {
    file: BufferedFile,
    reserved_size: Cell<u64>,
}

impl LogFile {
    fn descriptor(&self) -> Fd {
        Fd(self.file.as_raw_fd())
    }

    /// Up to here the file has its space. Writes can pass the reserve, and not all come through here.
    fn allocated_size(&self) -> u64 {
        // SAFETY: `self.file` keeps the descriptor open.
        let descriptor = unsafe { BorrowedFd::borrow_raw(self.file.as_raw_fd()) };
        let size = nix::sys::stat::fstat(descriptor).map_or(0, |status| status.st_size as u64);
        size.max(self.reserved_size.get())
    }
}

/// What a request needs while the kernel has it.
struct InRing {
    generation: Generation,
    file: Rc<LogFile>,
    task: Task,
}

enum Task {
    Write { _pieces: Vec<Piece>, _slices: Vec<libc::iovec> },
    Sync,
    Reserve { size: u64 },
}

impl InRing {
    fn write(
        generation: Generation,
        file: Rc<LogFile>,
        offset: u64,
        pieces: Vec<Piece>,
    ) -> (squeue::Entry, Self) {
        let slice = |piece: &Piece| libc::iovec {
            iov_base: piece.as_ptr().cast_mut().cast(),
            iov_len: piece.len(),
        };
        // Any more are left to the next write, as after a short one.
        let slices: Vec<_> = pieces.iter().take(libc::UIO_MAXIOV as usize).map(slice).collect();
        let write = opcode::Writev::new(file.descriptor(), slices.as_ptr(), slices.len() as u32);
        let task = Task::Write { _pieces: pieces, _slices: slices };
        (write.offset(offset).build(), Self { generation, file, task })
    }

    fn sync(generation: Generation, file: Rc<LogFile>) -> (squeue::Entry, Self) {
        let sync = opcode::Fsync::new(file.descriptor()).flags(FsyncFlags::DATASYNC);
        (sync.build(), Self { generation, file, task: Task::Sync })
    }

    /// Asks only for what the file lacks. XFS and ZFS want the whole length of a request free, even
    /// where the file has the blocks already.
    fn reserve(generation: Generation, file: Rc<LogFile>, size: u64) -> (squeue::Entry, Self) {
        // An empty range would be refused.
        let start = file.allocated_size().min(size.saturating_sub(1));
        let reserve = opcode::Fallocate::new(file.descriptor(), size - start).offset(start);
        let task = Task::Reserve { size };
        (reserve.mode(libc::FALLOC_FL_KEEP_SIZE).build(), Self { generation, file, task })
    }
}

#[derive(Default)]
pub(super) struct LogIo {
    files: Vec<(Generation, Rc<LogFile>)>,
    operations: Vec<Operation>,
    in_ring: Vec<(u32, InRing)>,
    last_number: u32,
    finished: Vec<(Generation, IoResult)>,
}

fn failure(kind: &IoKind, error: io::Error) -> IoResult {
    match kind {
        IoKind::Write { .. } => IoResult::Wrote(Err(error)),
        IoKind::Sync => IoResult::Synced(Err(error)),
        IoKind::Reserve { .. } => IoResult::Reserved(Err(error)),
    }
}

impl LogIo {
    pub(super) fn needs_executor(&self) -> bool {
        !self.operations.is_empty()
    }

    pub(super) fn has_results(&self) -> bool {
        !self.finished.is_empty()
    }

    pub(super) fn start_all(&mut self, runner: &mut ShardRunner, sockets: &mut Sockets) {
        while let Some(request) = runner.next_io() {
            let (generation, file) = (request.generation, self.file_for(&request));
            match (request.kind, file) {
                (IoKind::Write { offset, pieces }, Ok(file)) => {
                    self.put_in_ring(sockets, InRing::write(generation, file, offset, pieces))
                }
                (IoKind::Sync, Ok(file)) => {
                    self.put_in_ring(sockets, InRing::sync(generation, file))
                }
                (IoKind::Reserve { size }, Ok(file)) => {
                    self.put_in_ring(sockets, InRing::reserve(generation, file, size))
                }
                (kind, Err(error)) => self.spawn(generation, async move { failure(&kind, error) }),
            }
        }
        let is_unused = |(generation, file): &mut (_, _)| {
            !runner.uses(*generation) && Rc::strong_count(file) == 1
        };
        for LogFile { file, .. } in
            self.files.extract_if(.., is_unused).filter_map(|(_, file)| Rc::into_inner(file))
        {
            // Its bytes are synced or no longer needed, so an error here loses nothing.
            self.operations.push(Box::pin(async move { file.close().await.ok().and(None) }));
        }
    }

    fn spawn(&mut self, generation: Generation, work: impl Future<Output = IoResult> + 'static) {
        self.operations.push(Box::pin(async move { Some((generation, work.await)) }));
    }

    fn put_in_ring(&mut self, sockets: &mut Sockets, (request, held): (squeue::Entry, InRing)) {
        self.last_number = self.last_number.wrapping_add(1);
        self.in_ring.push((self.last_number, held));
        // SAFETY: `held` keeps the file open and the bytes as they are, until the result is collected.
        unsafe { sockets.push_for_log(request, self.last_number) };
    }

    pub(super) fn collect_results(&mut self, sockets: &mut Sockets) {
        for (number, code) in sockets.log_results.drain(..) {
            let place = self.in_ring.iter().position(|(it, _)| *it == number);
            let (_, held) = self.in_ring.swap_remove(place.expect("it was started here"));
            let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
            let result = match held.task {
                Task::Write { .. } => IoResult::Wrote(result),
                Task::Sync => IoResult::Synced(result.map(drop)),
                Task::Reserve { size } => {
                    IoResult::Reserved(result.map(|_| held.file.reserved_size.set(size)))
                }
            };
            self.finished.push((held.generation, result));
        }
    }

    fn file_for(&mut self, request: &IoRequest) -> io::Result<Rc<LogFile>> {
        if let Some((_, file)) =
            self.files.iter().find(|(generation, _)| *generation == request.generation)
        {
            return Ok(file.clone());
        }
        let descriptor =
            request.file.descriptor().expect("the file is real").try_clone_to_owned()?;
        // SAFETY: the descriptor is open, and nothing else owns it.
        let file = unsafe { BufferedFile::from_raw_fd(descriptor.into_raw_fd()) };
        let file = Rc::new(LogFile { file, reserved_size: Cell::new(0) });
        self.files.push((request.generation, file.clone()));
        Ok(file)
    }

    pub(super) fn report_to(&mut self, runner: &mut ShardRunner) {
        for (generation, result) in self.finished.drain(..) {
            runner.finish_io(generation, result);
        }
    }

    /// Returns whether anything has finished.
    pub(super) fn poll(&mut self, context: &mut Context) -> bool {
        let before = self.operations.len();
        self.operations.retain_mut(|operation| {
            let Poll::Ready(outcome) = operation.as_mut().poll(context) else { return true };
            self.finished.extend(outcome);
            false
        });
        self.operations.len() < before
    }
}
