//! Carries out the log's I/O requests.
//!
//! Writes and syncs go on the sockets' ring: glommio would need a copy of the bytes, and waiting in it
//! interrupts every other core. It reserves space and closes files.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use glommio::GlommioError;
use glommio::io::BufferedFile;
use io_uring::types::{Fd, FsyncFlags};
use io_uring::{opcode, squeue};
use shardkeep_aof::{Generation, IoKind, IoRequest, Piece};
use shardkeep_engine::{IoResult, ShardRunner};

use super::Sockets;

/// Closing a file has no result to report.
type Operation = Pin<Box<dyn Future<Output = Option<(Generation, IoResult)>>>>;

/// What a write or a sync needs while the kernel has it.
struct InRing {
    generation: Generation,
    _file: Rc<BufferedFile>,
    written: Option<(Vec<Piece>, Vec<libc::iovec>)>,
}

impl InRing {
    fn write(
        generation: Generation,
        file: Rc<BufferedFile>,
        offset: u64,
        pieces: Vec<Piece>,
    ) -> (squeue::Entry, Self) {
        let slice = |piece: &Piece| libc::iovec {
            iov_base: piece.as_ptr().cast_mut().cast(),
            iov_len: piece.len(),
        };
        // Any more are left to the next write, as after a short one.
        let slices: Vec<_> = pieces.iter().take(libc::UIO_MAXIOV as usize).map(slice).collect();
        let write = opcode::Writev::new(Fd(file.as_raw_fd()), slices.as_ptr(), slices.len() as u32);
        (
            write.offset(offset).build(),
            Self { generation, _file: file, written: Some((pieces, slices)) },
        )
    }

    fn sync(generation: Generation, file: Rc<BufferedFile>) -> (squeue::Entry, Self) {
        let sync = opcode::Fsync::new(Fd(file.as_raw_fd())).flags(FsyncFlags::DATASYNC);
        (sync.build(), Self { generation, _file: file, written: None })
    }
}

#[derive(Default)]
pub(super) struct LogIo {
    files: Vec<(Generation, Rc<BufferedFile>)>,
    operations: Vec<Operation>,
    in_ring: Vec<(u32, InRing)>,
    last_number: u32,
    finished: Vec<(Generation, IoResult)>,
}

/// The system's own error, without the text that glommio wraps it in.
fn plain(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::EnhancedIoError { source, .. } => source,
        other => other.into(),
    }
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
                (IoKind::Reserve { size }, Ok(file)) => self.spawn(generation, async move {
                    IoResult::Reserved(file.pre_allocate(size, true).await.map_err(plain))
                }),
                (kind, Err(error)) => self.spawn(generation, async move { failure(&kind, error) }),
            }
        }
        let is_unused = |(generation, file): &mut (_, _)| {
            !runner.uses(*generation) && Rc::strong_count(file) == 1
        };
        for file in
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
            let result = match held.written {
                Some(_) => IoResult::Wrote(result),
                None => IoResult::Synced(result.map(drop)),
            };
            self.finished.push((held.generation, result));
        }
    }

    fn file_for(&mut self, request: &IoRequest) -> io::Result<Rc<BufferedFile>> {
        if let Some((_, file)) =
            self.files.iter().find(|(generation, _)| *generation == request.generation)
        {
            return Ok(file.clone());
        }
        let descriptor =
            request.file.descriptor().expect("the file is real").try_clone_to_owned()?;
        // SAFETY: the descriptor is open, and nothing else owns it.
        let file = Rc::new(unsafe { BufferedFile::from_raw_fd(descriptor.into_raw_fd()) });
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
