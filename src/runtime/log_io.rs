//! Carries out the log's I/O requests through glommio.

use std::io;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use glommio::GlommioError;
use glommio::io::BufferedFile;
use shardkeep_aof::{Generation, IoKind, IoRequest};
use shardkeep_engine::{IoResult, ShardRunner};

/// Closing a file has no result to report.
type Operation = Pin<Box<dyn Future<Output = Option<(Generation, IoResult)>>>>;

#[derive(Default)]
pub(super) struct LogIo {
    files: Vec<(Generation, Rc<BufferedFile>)>,
    operations: Vec<Operation>,
    finished: Vec<(Generation, IoResult)>,
}

/// The system's own error, without the text that glommio wraps it in.
fn plain(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::EnhancedIoError { source, .. } => source,
        other => other.into(),
    }
}

impl LogIo {
    pub(super) fn is_idle(&self) -> bool {
        self.operations.is_empty()
    }

    pub(super) fn has_results(&self) -> bool {
        !self.finished.is_empty()
    }

    pub(super) fn start_all(&mut self, runner: &mut ShardRunner) {
        while let Some(request) = runner.next_io() {
            let (generation, file) = (request.generation, self.file_for(&request));
            self.operations.push(Box::pin(async move {
                Some((generation, perform(file, request.kind).await))
            }));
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

async fn perform(file: io::Result<Rc<BufferedFile>>, kind: IoKind) -> IoResult {
    match kind {
        IoKind::Write { offset, bytes } => {
            IoResult::Wrote(async { file?.write_at(bytes, offset).await.map_err(plain) }.await)
        }
        IoKind::Sync => IoResult::Synced(async { file?.fdatasync().await.map_err(plain) }.await),
        IoKind::Reserve { size } => {
            IoResult::Reserved(async { file?.pre_allocate(size, true).await.map_err(plain) }.await)
        }
    }
}
