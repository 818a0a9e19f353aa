//! Hands the log's I/O requests to the back end, and their results back to the shard.

use std::sync::Arc;

use shardkeep_aof::{Generation, IoKind, IoRequest};
use shardkeep_disk::File;
use shardkeep_engine::{IoResult, ShardRunner};
use shardkeep_process::Allocator;

use super::backend::{FileTask, FileWork};
use super::{Sockets, scheduling};

struct LogFile {
    generation: Generation,
    file: Arc<dyn File>,
    reserved_size: u64,
    requests: usize,
}

impl LogFile {
    /// Asks only for what the file lacks. XFS and ZFS want the whole length of a request free, even
    /// where the file has the blocks already.
    fn reservation(&self, end: u64) -> FileTask {
        // Writes can pass the reserve, and not all come through here.
        let allocated_size = self.file.size().unwrap_or(0).max(self.reserved_size);
        // An empty range would be refused.
        FileTask::Reserve { start: allocated_size.min(end.saturating_sub(1)), end }
    }

    /// The last close of a deleted file frees its blocks, which can take seconds.
    fn close_in_background(self) {
        let close = move || {
            scheduling::follow_main_thread();
            drop(self);
            Allocator::settle();
        };
        // Without a thread, it is closed here.
        _ = std::thread::Builder::new().name("file-close".into()).spawn(close);
    }
}

#[derive(Default)]
pub(super) struct LogIo {
    files: Vec<LogFile>,
    finished: Vec<(Generation, IoResult)>,
}

impl LogIo {
    pub(super) fn has_results(&self) -> bool {
        !self.finished.is_empty()
    }

    pub(super) fn start_all(&mut self, runner: &mut ShardRunner, sockets: &mut Sockets) {
        while let Some(IoRequest { generation, file, kind }) = runner.next_io() {
            if self.find(generation).is_none() {
                let file = file.clone();
                self.files.push(LogFile { generation, file, reserved_size: 0, requests: 0 });
            }
            let held = self.find(generation).expect("it was just added");
            held.requests += 1;
            let task = match kind {
                IoKind::Write { offset, pieces } => FileTask::Write { offset, pieces },
                IoKind::Sync => FileTask::Sync,
                IoKind::Reserve { size } => held.reservation(size),
            };
            sockets.start_file_work(FileWork { generation, file, task });
        }
        let is_unused = |held: &mut LogFile| held.requests == 0 && !runner.uses(held.generation);
        self.files.extract_if(.., is_unused).for_each(LogFile::close_in_background);
    }

    pub(super) fn collect_results(&mut self, sockets: &mut Sockets) {
        for (work, result) in sockets.file_results.drain(..) {
            let held = self.find(work.generation).expect("it was started here");
            held.requests -= 1;
            let result = match work.task {
                FileTask::Write { .. } => IoResult::Wrote(result),
                FileTask::Sync => IoResult::Synced(result.map(drop)),
                FileTask::Reserve { end, .. } => {
                    IoResult::Reserved(result.map(|_| held.reserved_size = end))
                }
            };
            self.finished.push((work.generation, result));
        }
    }

    fn find(&mut self, generation: Generation) -> Option<&mut LogFile> {
        self.files.iter_mut().find(|held| held.generation == generation)
    }

    pub(super) fn report_to(&mut self, runner: &mut ShardRunner) {
        for (generation, result) in self.finished.drain(..) {
            runner.finish_io(generation, result);
        }
    }
}
