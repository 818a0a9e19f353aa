//! The back end that works everywhere: epoll for the sockets, and threads for the files.
//!
//! A send is tried at once, and its socket is watched for room only if it has none. Sockets are
//! watched by level, so one that has more than a turn reads is simply reported again.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{MsgFlags, recv};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use socket2::SockRef;

use super::file_threads::FileThreads;
use super::{Backend, Completion, End, FileWork, MOST_BYTES_A_SEND, slices_to_send};
use crate::outgoing::Outgoing;
use crate::{Doorbell, Token};

const EVENTS_A_TURN: usize = 1024;
const BUFFER_BYTES: usize = 64 * 1024;
/// A socket that keeps filling the buffer is read this often in a turn, and all sockets together
/// that often beyond their first read.
const READS_A_SOCKET: u32 = 16;
const MORE_READS_A_TURN: u32 = 64;

/// An event's data is a token, or one of these.
const DOORBELL: u64 = u64::MAX;
const ALARM: u64 = u64::MAX - 1;

const READABLE: EpollFlags = EpollFlags::EPOLLIN;
const WRITABLE: EpollFlags = EpollFlags::EPOLLOUT;

#[derive(Clone, Copy)]
struct Watch {
    socket: RawFd,
    /// While this is not empty, the socket has a receive or a send, and so is open.
    interest: EpollFlags,
}

enum Ended {
    Receive(End),
    Send(Option<usize>),
}

pub(super) struct EpollBackend {
    epoll: Epoll,
    watches: Vec<Watch>,
    events: Vec<EpollEvent>,
    /// The events of the last wait that are not gathered yet.
    event_count: usize,
    ended: VecDeque<(Token, Ended)>,
    /// How many of `ended` are gathered.
    gathered_count: usize,
    /// Each with the reads that it has left.
    readable: VecDeque<(Token, u32)>,
    more_reads_left: u32,
    buffer: Vec<u8>,
    /// epoll's own timeout counts in milliseconds, which is too coarse for a round of syncs.
    timer: TimerFd,
    alarm: Option<Instant>,
    files: FileThreads,
}

impl EpollBackend {
    pub(super) fn new(doorbell: Arc<Doorbell>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        // These two are watched by edge, so that they need not be read.
        let each_time = READABLE | EpollFlags::EPOLLET;
        epoll.add(doorbell.descriptor(), EpollEvent::new(each_time, DOORBELL))?;
        epoll.add(&timer, EpollEvent::new(each_time, ALARM))?;
        Ok(Self {
            epoll,
            watches: Vec::new(),
            events: vec![EpollEvent::empty(); EVENTS_A_TURN],
            event_count: 0,
            ended: VecDeque::new(),
            gathered_count: 0,
            readable: VecDeque::new(),
            more_reads_left: 0,
            buffer: vec![0; BUFFER_BYTES],
            timer,
            alarm: None,
            files: FileThreads::new(doorbell),
        })
    }

    fn interest(&self, token: Token) -> EpollFlags {
        self.watches.get(token.index()).map_or(EpollFlags::empty(), |watch| watch.interest)
    }

    /// Returns false if the kernel has no room for it.
    fn watch(&mut self, token: Token, socket: RawFd, flag: EpollFlags) -> bool {
        let old = self.interest(token);
        let watch = Watch { socket, interest: old | flag };
        let mut event = EpollEvent::new(watch.interest, token.0.into());
        // SAFETY: the caller has just handed it in, open.
        let socket = unsafe { BorrowedFd::borrow_raw(socket) };
        let result = if old.is_empty() {
            self.epoll.add(socket, event)
        } else {
            self.epoll.modify(socket, &mut event)
        };
        if let Err(error) = result {
            tracing::warn!("Closing a connection, which epoll cannot watch: {error}");
            return false;
        }
        if self.watches.len() <= token.index() {
            let unused = Watch { socket: -1, interest: EpollFlags::empty() };
            self.watches.resize(token.index() + 1, unused);
        }
        self.watches[token.index()] = watch;
        true
    }

    /// Returns whether it was watched for that.
    fn unwatch(&mut self, token: Token, flag: EpollFlags) -> bool {
        if !self.interest(token).contains(flag) {
            return false;
        }
        let Watch { socket, interest } = &mut self.watches[token.index()];
        interest.remove(flag);
        // SAFETY: it was watched until now, and the completion that lets it be closed comes later.
        let socket = unsafe { BorrowedFd::borrow_raw(*socket) };
        // A hang-up is reported whatever the interest, so a socket without any must leave.
        let result = if interest.is_empty() {
            self.epoll.delete(socket)
        } else {
            self.epoll.modify(socket, &mut EpollEvent::new(*interest, token.0.into()))
        };
        result.expect("changing a watch needs no memory");
        true
    }

    /// Returns false if the deadline has passed.
    fn set_alarm(&mut self, deadline: Instant) -> bool {
        if self.alarm.is_none_or(|alarm| deadline < alarm) {
            let length = deadline.saturating_duration_since(Instant::now());
            if length.is_zero() {
                return false;
            }
            let set =
                self.timer.set(Expiration::OneShot(length.into()), TimerSetTimeFlags::empty());
            set.expect("the timer and its length are valid");
            self.alarm = Some(deadline);
        }
        true
    }

    /// Reads the first readable socket that has anything to report.
    fn read(&mut self) -> Option<(Token, usize, Option<End>)> {
        loop {
            let (token, reads_left) = self.readable.pop_front()?;
            if !self.interest(token).contains(READABLE) {
                continue;
            }
            let socket = self.watches[token.index()].socket;
            let end = match recv(socket, &mut self.buffer, MsgFlags::MSG_DONTWAIT) {
                Err(Errno::EAGAIN | Errno::EINTR) => continue,
                Err(_) => End::Failed,
                Ok(0) => End::Orderly,
                Ok(len) => {
                    if len == BUFFER_BYTES && reads_left > 1 && self.more_reads_left > 0 {
                        self.more_reads_left -= 1;
                        self.readable.push_front((token, reads_left - 1));
                    }
                    return Some((token, len, None));
                }
            };
            self.unwatch(token, READABLE);
            return Some((token, 0, Some(end)));
        }
    }
}

impl Backend for EpollBackend {
    fn start_receiving(&mut self, token: Token, socket: RawFd) {
        if !self.watch(token, socket, READABLE) {
            self.ended.push_back((token, Ended::Receive(End::Failed)));
        }
    }

    fn stop_receiving(&mut self, token: Token) {
        if self.unwatch(token, READABLE) {
            self.ended.push_back((token, Ended::Receive(End::Paused)));
        }
    }

    unsafe fn send(&mut self, token: Token, socket: RawFd, outgoing: &Outgoing) {
        // SAFETY: the caller has just handed it in, open.
        let descriptor = unsafe { BorrowedFd::borrow_raw(socket) };
        let (peer, flags) = (SockRef::from(&descriptor), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        let result = match outgoing.as_plain() {
            Some(bytes) => {
                peer.send_with_flags(&bytes[..bytes.len().min(MOST_BYTES_A_SEND)], flags)
            }
            None => peer.send_vectored_with_flags(&Vec::from_iter(slices_to_send(outgoing)), flags),
        };
        let is_full = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if !(is_full && self.watch(token, socket, WRITABLE)) {
            self.ended.push_back((token, Ended::Send(result.ok())));
        }
    }

    fn cancel_send(&mut self, token: Token) {
        if self.unwatch(token, WRITABLE) {
            self.ended.push_back((token, Ended::Send(None)));
        }
    }

    fn start_file_work(&mut self, work: FileWork) {
        self.files.start(work);
    }

    fn submit_and_wait(&mut self, deadline: Option<Instant>) {
        let may_sleep = self.ended.is_empty() && deadline.is_some_and(|it| self.set_alarm(it));
        let timeout = if may_sleep { EpollTimeout::NONE } else { EpollTimeout::ZERO };
        self.event_count = match self.epoll.wait(&mut self.events, timeout) {
            Err(Errno::EINTR) => 0,
            result => result.expect("the epoll instance is valid"),
        };
        if self.events[..self.event_count].iter().any(|event| event.data() == ALARM) {
            self.alarm = None;
        }
    }

    fn gather(&mut self) {
        for index in 0..std::mem::take(&mut self.event_count) {
            let event = self.events[index];
            let Ok(token) = u32::try_from(event.data()).map(Token) else { continue };
            let broken = EpollFlags::EPOLLERR | EpollFlags::EPOLLHUP;
            if event.events().intersects(WRITABLE | broken) && self.unwatch(token, WRITABLE) {
                self.ended.push_back((token, Ended::Send(Some(0))));
            }
            if event.events().intersects(READABLE | broken) {
                self.readable.push_back((token, READS_A_SOCKET));
            }
        }
        (self.gathered_count, self.more_reads_left) = (self.ended.len(), MORE_READS_A_TURN);
    }

    fn next_completion(&mut self) -> Option<Completion<'_>> {
        if self.gathered_count > 0 {
            self.gathered_count -= 1;
            return Some(match self.ended.pop_front().expect("it was counted") {
                (token, Ended::Send(len)) => Completion::Sent { token, len },
                (token, Ended::Receive(end)) => {
                    Completion::Received { token, bytes: &[], end: Some(end) }
                }
            });
        }
        match self.read() {
            Some((token, len, end)) => {
                Some(Completion::Received { token, bytes: &self.buffer[..len], end })
            }
            None => self.files.next_outcome().map(|(work, result)| Completion::File(work, result)),
        }
    }
}
