//! The back end on io_uring. One system call submits all of a turn, and receiving takes none.
//!
//! The log's writes and syncs share the sockets' ring, so that the core can sleep in one place.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, Probe, cqueue, opcode, squeue};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::buffers::{GROUP, ReceiveBuffers};
use super::file_work::slices_to_write;
use super::{Backend, Completion, End, FileTask, FileWork, MOST_BYTES_A_SEND, slices_to_send};
use crate::outgoing::Outgoing;
use crate::{Doorbell, Token};

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;

/// The high half of a request's user data. The low half is a token, or the number of a file's work.
mod kind {
    pub const RECEIVE: u64 = 0;
    pub const SEND: u64 = 1;
    pub const SEND_PIECES: u64 = 2;
    pub const DOORBELL: u64 = 3;
    pub const ALARM: u64 = 4;
    pub const FILE: u64 = 5;
    pub const OTHER: u64 = 6;
}

fn user_data(kind: u64, number: u32) -> u64 {
    kind << 32 | u64::from(number)
}

fn raw_slices<'a>(slices: impl Iterator<Item = IoSlice<'a>>) -> Vec<libc::iovec> {
    let raw = |it: IoSlice| libc::iovec { iov_base: it.as_ptr() as *mut _, iov_len: it.len() };
    slices.map(raw).collect()
}

/// The arguments of one `sendmsg`.
struct Message {
    header: libc::msghdr,
    slices: Vec<libc::iovec>,
}

impl Message {
    fn of(outgoing: &Outgoing) -> Box<Self> {
        // SAFETY: it has only numbers and pointers, for all of which zero means none.
        let header = unsafe { std::mem::zeroed() };
        let mut message = Box::new(Self { header, slices: raw_slices(slices_to_send(outgoing)) });
        message.header.msg_iov = message.slices.as_mut_ptr();
        message.header.msg_iovlen = message.slices.len() as _;
        message
    }
}

struct FileRequest {
    number: u32,
    work: FileWork,
    _slices: Vec<libc::iovec>,
}

pub(super) struct UringBackend {
    ring: IoUring,
    buffers: ReceiveBuffers,
    doorbell: Arc<Doorbell>,
    hears_doorbell: bool,
    /// Whether the kernel can sleep in the ring without counting that as iowait.
    pub(super) may_sleep_in_ring: bool,
    gathered: VecDeque<cqueue::Entry>,
    /// By token, for the sends that are in pieces.
    messages: Vec<Option<Box<Message>>>,
    file_requests: Vec<FileRequest>,
    last_number: u32,
    /// The soonest timeout in the ring, and the kernel's copy of its length.
    alarm: Option<Instant>,
    alarm_length: Box<Timespec>,
}

// SAFETY: its pointers lead to heap memory that is tied to no thread, and only the kernel follows them.
unsafe impl Send for UringBackend {}

impl UringBackend {
    /// It has no request yet, so it can be handed to another thread.
    pub(super) fn new(doorbell: Arc<Doorbell>) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        let ring = builder.setup_cqsize(COMPLETIONS).setup_coop_taskrun().build(SUBMISSIONS)?;
        Ok(Self {
            buffers: ReceiveBuffers::register(&ring)?,
            may_sleep_in_ring: ring.params().is_feature_no_iowait(),
            ring,
            doorbell,
            hears_doorbell: false,
            gathered: VecDeque::new(),
            messages: Vec::new(),
            file_requests: Vec::new(),
            last_number: 0,
            alarm: None,
            alarm_length: Box::default(),
        })
    }

    /// Checks for all that a core needs. A kernel's version does not tell, since distributions add
    /// features and sandboxes take them away.
    pub(super) fn try_out(&mut self) -> io::Result<()> {
        use opcode::{AsyncCancel, Fallocate, Fsync, PollAdd, Send, SendMsg, Timeout, Writev};
        let lacks = |what| io::Error::new(ErrorKind::InvalidInput, format!("it has no {what}"));
        let mut probe = Probe::new();
        self.ring.submitter().register_probe(&mut probe)?;
        let for_sockets = [AsyncCancel::CODE, PollAdd::CODE, Send::CODE, SendMsg::CODE];
        let others = [Fallocate::CODE, Fsync::CODE, Timeout::CODE, Writev::CODE];
        if !for_sockets.into_iter().chain(others).all(|code| probe.is_supported(code)) {
            return Err(lacks("operations for sockets and files"));
        }

        let (socket, mut peer) = UnixStream::pair()?;
        peer.write_all(b"!")?;
        self.start_receiving(Token(0), socket.as_raw_fd());
        let mut goes_on = false;
        loop {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => self.gather(),
            }
            while let Some(completion) = self.next_completion() {
                let Completion::Received { end: None, .. } = completion else {
                    return if goes_on { Ok(()) } else { Err(lacks("multishot receive")) };
                };
                goes_on = true;
                self.stop_receiving(Token(0));
            }
        }
    }

    /// Queues a request that points to no memory of ours.
    fn push_plain(&mut self, request: squeue::Entry, kind: u64, number: u32) {
        // SAFETY: there is no buffer to keep alive, and a socket stays open while it has requests.
        unsafe { self.push(request.user_data(user_data(kind, number))) };
    }

    /// # Safety
    /// What the request points to must stay valid for as long as the kernel uses it.
    #[inline]
    unsafe fn push(&mut self, request: squeue::Entry) {
        // SAFETY: the caller vouches for the request.
        while unsafe { self.ring.submission().push(&request) }.is_err() {
            check_entry(self.ring.submit());
        }
    }

    fn cancel(&mut self, kind: u64, token: Token) {
        self.push_plain(opcode::AsyncCancel::new(user_data(kind, token.0)).build(), kind::OTHER, 0);
    }

    fn set_alarm(&mut self, deadline: Instant) {
        if self.alarm.is_none_or(|alarm| deadline < alarm) {
            self.alarm = Some(deadline);
            *self.alarm_length = deadline.saturating_duration_since(Instant::now()).into();
            let timeout = opcode::Timeout::new(&raw const *self.alarm_length).build();
            // SAFETY: the length is boxed and lives as long as the ring; the kernel copies it on
            // submission.
            unsafe { self.push(timeout.user_data(user_data(kind::ALARM, 0))) };
        }
    }

    fn submit(&mut self) {
        let queue = self.ring.submission();
        let is_needed = !queue.is_empty() || queue.cq_overflow();
        drop(queue);
        if is_needed {
            check_entry(self.ring.submit());
        }
    }

    /// A thread that sleeps in a ring with requests counts as waiting for a disk, which sets off
    /// the host's alerts. Before Linux 6.15 the only way round that is to sleep somewhere else.
    fn submit_and_sleep(&mut self) {
        if self.may_sleep_in_ring {
            let (ring, no_limit) = (self.ring.submitter(), SubmitArgs::new());
            return check_entry(ring.submit_with_args_and_flags(
                1,
                &no_limit,
                EnterFlags::NO_IOWAIT,
            ));
        }
        self.submit();
        if self.ring.completion().is_empty() && self.ring.submission().is_empty() {
            // SAFETY: `self.ring` keeps it open.
            let ring = unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) };
            // A failure only brings the next turn forward.
            _ = poll(&mut [PollFd::new(ring, PollFlags::POLLIN)], PollTimeout::NONE);
        }
    }

    #[inline]
    fn received(&mut self, token: Token, completion: &cqueue::Entry) -> Completion<'_> {
        let (result, flags) = (completion.result(), completion.flags());
        let end = (!cqueue::more(flags)).then_some(match -result {
            0 => End::Orderly,
            ..0 | libc::ENOBUFS | libc::ECANCELED | libc::EINTR => End::Paused,
            _ => End::Failed,
        });
        let bytes = match cqueue::buffer_select(flags) {
            // SAFETY: this completion, which is seen once, reports that many bytes in that buffer.
            Some(id) => unsafe { self.buffers.lend(id, result.max(0) as usize) },
            None => &[],
        };
        Completion::Received { token, bytes, end }
    }

    fn finish_file_work(&mut self, number: u32, code: i32) -> Completion<'static> {
        let place = self.file_requests.iter().position(|request| request.number == number);
        let request = self.file_requests.swap_remove(place.expect("it was started here"));
        let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
        Completion::File(request.work, result)
    }
}

fn check_entry(result: io::Result<usize>) {
    if let Err(error) = result {
        let is_passing = matches!(
            error.raw_os_error(),
            Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM)
        );
        assert!(is_passing, "io_uring_enter failed: {error}");
    }
}

impl Backend for UringBackend {
    fn start_receiving(&mut self, token: Token, socket: RawFd) {
        self.push_plain(opcode::RecvMulti::new(Fd(socket), GROUP).build(), kind::RECEIVE, token.0);
    }

    fn stop_receiving(&mut self, token: Token) {
        self.cancel(kind::RECEIVE, token);
    }

    unsafe fn send(&mut self, token: Token, socket: RawFd, outgoing: &Outgoing) {
        let send = if let Some(bytes) = outgoing.as_plain() {
            let len = bytes.len().min(MOST_BYTES_A_SEND) as u32;
            let send = opcode::Send::new(Fd(socket), bytes.as_ptr(), len).flags(libc::MSG_NOSIGNAL);
            send.build().user_data(user_data(kind::SEND, token.0))
        } else {
            self.messages.resize_with(self.messages.len().max(token.index() + 1), || None);
            let header =
                &raw const self.messages[token.index()].insert(Message::of(outgoing)).header;
            let send = opcode::SendMsg::new(Fd(socket), header).flags(libc::MSG_NOSIGNAL as u32);
            send.build().user_data(user_data(kind::SEND_PIECES, token.0))
        };
        // SAFETY: the caller keeps the bytes, and the message is kept until the completion.
        unsafe { self.push(send) };
    }

    fn cancel_send(&mut self, token: Token) {
        let is_in_pieces = self.messages.get(token.index()).is_some_and(Option::is_some);
        self.cancel(if is_in_pieces { kind::SEND_PIECES } else { kind::SEND }, token);
    }

    fn start_file_work(&mut self, work: FileWork) {
        let (file, mut slices) = (Fd(work.descriptor().as_raw_fd()), Vec::new());
        let request = match &work.task {
            FileTask::Write { offset, pieces } => {
                slices = raw_slices(slices_to_write(pieces));
                let write = opcode::Writev::new(file, slices.as_ptr(), slices.len() as u32);
                write.offset(*offset).build()
            }
            FileTask::Sync => opcode::Fsync::new(file).flags(FsyncFlags::DATASYNC).build(),
            FileTask::Reserve { start, end } => {
                let reserve = opcode::Fallocate::new(file, end - start).offset(*start);
                reserve.mode(libc::FALLOC_FL_KEEP_SIZE).build()
            }
        };
        self.last_number = self.last_number.wrapping_add(1);
        self.file_requests.push(FileRequest { number: self.last_number, work, _slices: slices });
        // SAFETY: `file_requests` keeps the file open and the bytes as they are, until the completion.
        unsafe { self.push(request.user_data(user_data(kind::FILE, self.last_number))) };
    }

    fn submit_and_wait(&mut self, deadline: Option<Instant>) {
        let Some(deadline) = deadline else { return self.submit() };
        if !std::mem::replace(&mut self.hears_doorbell, true) {
            let doorbell = Fd(self.doorbell.descriptor().as_raw_fd());
            let poll = opcode::PollAdd::new(doorbell, libc::POLLIN as u32).multi(true);
            self.push_plain(poll.build(), kind::DOORBELL, 0);
        }
        self.set_alarm(deadline);
        self.submit_and_sleep();
    }

    fn gather(&mut self) {
        self.gathered.extend(self.ring.completion());
        if self.gathered.iter().any(|completion| completion.result() == -libc::ENOBUFS) {
            self.buffers.grow();
        }
    }

    fn next_completion(&mut self) -> Option<Completion<'_>> {
        self.buffers.take_back();
        loop {
            let completion = self.gathered.pop_front()?;
            let (token, result) = (Token(completion.user_data() as u32), completion.result());
            let len = (result > 0).then_some(result as usize);
            match completion.user_data() >> 32 {
                kind::RECEIVE => return Some(self.received(token, &completion)),
                kind::SEND => return Some(Completion::Sent { token, len }),
                kind::SEND_PIECES => {
                    self.messages[token.index()] = None;
                    return Some(Completion::Sent { token, len });
                }
                kind::FILE => return Some(self.finish_file_work(token.0, result)),
                kind::DOORBELL => self.hears_doorbell = cqueue::more(completion.flags()),
                kind::ALARM => self.alarm = None,
                _ => {}
            }
        }
    }
}
