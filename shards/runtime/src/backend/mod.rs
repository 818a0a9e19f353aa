//! The one interface between a core and the kernel. Requests go in, and completions come out.

mod buffers;
mod choice;
mod epoll;
mod file_threads;
mod file_work;
#[cfg(test)]
mod tests;
mod uring;

use std::io::{self, IoSlice};
use std::os::fd::RawFd;
use std::time::Instant;

pub use choice::{Choice, CoreIo, set_up_cores};
pub(crate) use file_work::{FileTask, FileWork};

use crate::Token;
use crate::outgoing::Outgoing;

const MOST_BYTES_A_SEND: usize = 1 << 20;
const MOST_SLICES_A_SEND: usize = 64;

/// Why a socket is no longer received from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    /// It was stopped, or has run out of buffers. It can be started again.
    Paused,
    /// The peer will send no more.
    Orderly,
    Failed,
}

pub(crate) enum Completion<'a> {
    Received {
        token: Token,
        bytes: &'a [u8],
        end: Option<End>,
    },
    /// A send has ended, perhaps before its last byte or its first. `None` if it failed.
    Sent {
        token: Token,
        len: Option<usize>,
    },
    File(FileWork, io::Result<usize>),
}

/// A socket has one receive and one send at a time. Its owner keeps it open until both have ended.
pub(crate) trait Backend: Send {
    /// Bytes then come as completions, of which the last has an [`End`].
    fn start_receiving(&mut self, token: Token, socket: RawFd);
    fn stop_receiving(&mut self, token: Token);

    /// # Safety
    /// `outgoing` must keep its bytes as and where they are, until the completion.
    unsafe fn send(&mut self, token: Token, socket: RawFd, outgoing: &Outgoing);
    /// Makes the send's completion come soon, also if the peer does not read.
    fn cancel_send(&mut self, token: Token);

    /// No such work waits for any other, so that a slow sync does not hold up a write.
    fn start_file_work(&mut self, work: FileWork);

    /// Starts what was asked for. With a deadline, it then waits until then at most, for a completion
    /// or the doorbell.
    fn submit_and_wait(&mut self, deadline: Option<Instant>);
    /// Takes a bounded number of completions, for [`Self::next_completion`] to give.
    fn gather(&mut self);
    fn next_completion(&mut self) -> Option<Completion<'_>>;
}

/// As much of `outgoing` as one system call should take.
fn slices_to_send(outgoing: &Outgoing) -> impl Iterator<Item = IoSlice<'_>> {
    let mut room = MOST_BYTES_A_SEND;
    outgoing.slices().take(MOST_SLICES_A_SEND).map_while(move |bytes| {
        let len = bytes.len().min(room);
        room -= len;
        (len > 0).then(|| IoSlice::new(&bytes[..len]))
    })
}
