//! One write, sync or reservation for the log.

use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use shardkeep_aof::{Generation, Piece};
use shardkeep_disk::File;

/// It keeps its file open and its bytes alive, for as long as a back end has it.
pub(crate) struct FileWork {
    pub generation: Generation,
    pub file: Arc<dyn File>,
    pub task: FileTask,
}

pub(crate) enum FileTask {
    Write {
        offset: u64,
        pieces: Vec<Piece>,
    },
    Sync,
    /// The file keeps its size.
    Reserve {
        start: u64,
        end: u64,
    },
}

/// Any more pieces are left to the next write, as after a short one.
pub(super) fn slices_to_write(pieces: &[Piece]) -> impl Iterator<Item = IoSlice<'_>> {
    pieces.iter().take(libc::UIO_MAXIOV as usize).map(|piece| IoSlice::new(piece))
}

impl FileWork {
    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.descriptor().expect("the file is real")
    }

    /// Does it with a system call that blocks.
    pub(super) fn run(&self) -> io::Result<usize> {
        let file = self.descriptor();
        loop {
            let result = match &self.task {
                FileTask::Write { offset, pieces } => {
                    let slices: Vec<_> = slices_to_write(pieces).collect();
                    nix::sys::uio::pwritev(file, &slices, *offset as libc::off_t)
                }
                FileTask::Sync => nix::unistd::fdatasync(file).map(|()| 0),
                FileTask::Reserve { start, end } => {
                    let (start, len) = (*start as libc::off_t, (end - start) as libc::off_t);
                    fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, start, len).map(|()| 0)
                }
            };
            if result != Err(Errno::EINTR) {
                return Ok(result?);
            }
        }
    }
}
