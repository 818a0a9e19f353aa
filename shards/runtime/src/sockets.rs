//! A core's client sockets, on one io_uring: multishot receives, and sends submitted together.
//!
//! The log's writes and syncs share the ring, so that the core can sleep in one place.
//!
//! TLS ends here: what goes in and out of this module is plain.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Instant;

use io_uring::types::{Fd, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use rustls::ServerConnection;
use shardkeep_resp::Splices;
use socket2::Socket;

use super::Doorbell;
use super::buffers::{GROUP, ReceiveBuffers};
use super::outgoing::Outgoing;
use super::tls::TlsSession;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
const MOST_BYTES_A_SEND: usize = 1 << 20;
const MOST_SLICES_A_SEND: usize = 64;

/// Names a socket until it is closed. The number is then used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub u32);

impl Token {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub enum SocketEvent<'a> {
    Received(&'a [u8]),
    /// The peer will send no more.
    Ended,
    /// All that was being sent has gone.
    Sent,
    Failed,
}

/// The high half of a request's user data; the token is the low half.
mod kind {
    pub const RECEIVE: u64 = 0;
    pub const SEND: u64 = 1;
    pub const DOORBELL: u64 = 2;
    pub const ALARM: u64 = 3;
    pub const LOG: u64 = 4;
    pub const OTHER: u64 = 5;
}

/// The arguments of one `sendmsg`.
struct Message {
    header: libc::msghdr,
    slices: Vec<libc::iovec>,
}

impl Message {
    fn of(outgoing: &Outgoing) -> Box<Self> {
        let mut room = MOST_BYTES_A_SEND;
        let slices = outgoing.slices().take(MOST_SLICES_A_SEND).map_while(|bytes| {
            let iov_len = bytes.len().min(room);
            room -= iov_len;
            (iov_len > 0)
                .then_some(libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len })
        });
        // SAFETY: it has only numbers and pointers, for all of which zero means none.
        let header = unsafe { std::mem::zeroed() };
        let mut message = Box::new(Self { header, slices: slices.collect() });
        message.header.msg_iov = message.slices.as_mut_ptr();
        message.header.msg_iovlen = message.slices.len() as _;
        message
    }
}

struct Slot {
    socket: Socket,
    /// The kernel reads this while it is not empty, so it must not change.
    sending: Outgoing,
    /// And this, if that is in pieces.
    message: Option<Box<Message>>,
    wants_data: bool,
    is_receiving: bool,
    is_closed: bool,
    tls: Option<Box<TlsSession>>,
}

impl Slot {
    #[inline]
    fn deliver(&mut self, bytes: &[u8], report: &mut impl FnMut(SocketEvent<'_>)) {
        match &mut self.tls {
            None => report(SocketEvent::Received(bytes)),
            Some(tls) if tls.has_failed || self.is_closed => {}
            Some(tls) => {
                if let Err(error) = tls.decrypt(bytes, report) {
                    tls.has_failed = true;
                    self.log_failure(&error);
                    report(SocketEvent::Failed);
                }
            }
        }
    }

    #[cold]
    fn log_failure(&self, error: &io::Error) {
        match self.socket.peer_addr().ok().and_then(|address| address.as_socket()) {
            Some(peer) => tracing::warn!("TLS with {peer} failed: {error}"),
            None => tracing::warn!("TLS with a client that has gone failed: {error}"),
        }
    }
}

pub struct Sockets {
    ring: IoUring,
    buffers: ReceiveBuffers,
    doorbell: Arc<Doorbell>,
    slots: Vec<Option<Slot>>,
    free: Vec<Token>,
    completions: Vec<cqueue::Entry>,
    pub(super) log_results: Vec<(u32, i32)>,
    /// The soonest timeout in the ring, and the kernel's copy of its length.
    alarm: Option<Instant>,
    has_received: bool,
    alarm_length: Box<Timespec>,
}

impl Sockets {
    pub(super) fn new(doorbell: Arc<Doorbell>) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        let ring = builder
            .setup_cqsize(COMPLETIONS)
            .setup_coop_taskrun()
            .setup_single_issuer()
            .build(SUBMISSIONS)?;
        let mut sockets = Self {
            buffers: ReceiveBuffers::register(&ring)?,
            ring,
            doorbell,
            slots: Vec::new(),
            free: Vec::new(),
            completions: Vec::new(),
            log_results: Vec::new(),
            alarm: None,
            has_received: false,
            alarm_length: Box::default(),
        };
        sockets.listen_for_doorbell();
        Ok(sockets)
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.ring.as_raw_fd()
    }

    pub fn add(&mut self, socket: Socket, tls: Option<Box<ServerConnection>>) -> Token {
        let token = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Token(self.slots.len() as u32 - 1)
        });
        let slot = Slot {
            socket,
            sending: Outgoing::default(),
            message: None,
            wants_data: true,
            is_receiving: false,
            is_closed: false,
            tls: tls.map(|session| Box::new(TlsSession::new(*session))),
        };
        self.slots[token.index()] = Some(slot);
        self.settle(token);
        token
    }

    #[inline]
    fn slot(&mut self, token: Token) -> &mut Slot {
        self.slots[token.index()].as_mut().expect("the token is in use")
    }

    /// Stops or resumes receiving. A little may still arrive after a stop.
    #[inline]
    pub fn want_data(&mut self, token: Token, wants_data: bool) {
        let slot = self.slot(token);
        if std::mem::replace(&mut slot.wants_data, wants_data) == wants_data {
            return;
        }
        if !wants_data && slot.is_receiving {
            self.push_plain(
                opcode::AsyncCancel::new(user_data(kind::RECEIVE, token)).build(),
                kind::OTHER,
                token,
            );
        }
        self.settle(token);
    }

    /// How much of the current send has not gone yet.
    #[inline]
    pub fn unsent_bytes(&self, token: Token) -> usize {
        self.slots[token.index()].as_ref().map_or(0, |slot| {
            slot.sending.len() + slot.tls.as_ref().map_or(0, |tls| tls.waiting_bytes())
        })
    }

    pub fn is_handshaking(&self, token: Token) -> bool {
        let tls = self.slots[token.index()].as_ref().and_then(|slot| slot.tls.as_ref());
        tls.is_some_and(|tls| tls.is_handshaking())
    }

    /// Takes the contents of `out`, unless a send is under way; then try again after `Sent`.
    #[inline]
    pub fn send(&mut self, token: Token, out: &mut Vec<u8>) {
        self.send_spliced(token, out, &mut Splices::default());
    }

    /// [`Self::send`], with the long strings that go into `out`.
    #[inline]
    pub fn send_spliced(&mut self, token: Token, out: &mut Vec<u8>, splices: &mut Splices) {
        let slot = self.slot(token);
        if slot.sending.is_empty() && !out.is_empty() {
            if let Some(tls) = &mut slot.tls {
                tls.take(out, splices);
                self.send_records(token);
            } else {
                slot.sending.take(out, splices);
                self.continue_send(token);
            }
        }
    }

    /// Starts to send what TLS has ready, unless a send is under way. Returns whether it did.
    #[inline]
    fn send_records(&mut self, token: Token) -> bool {
        let slot = self.slot(token);
        let Some(tls) = &mut slot.tls else { return false };
        if !slot.sending.is_empty() || slot.is_closed || tls.has_failed {
            return false;
        }
        if let Err(error) = tls.encrypt_into(slot.sending.buffer()) {
            tls.has_failed = true;
            slot.log_failure(&error);
            // The send now fails, and is reported as any other that does.
            _ = slot.socket.shutdown(Shutdown::Both);
            slot.sending.buffer().push(0);
        }
        let has_records = !slot.sending.is_empty();
        if has_records {
            self.continue_send(token);
        }
        has_records
    }

    /// No more events come for `token`. What was not sent yet is lost.
    pub fn close(&mut self, token: Token) {
        self.want_data(token, false);
        let slot = self.slot(token);
        slot.is_closed = true;
        if !slot.sending.is_empty() {
            self.push_plain(
                opcode::AsyncCancel::new(user_data(kind::SEND, token)).build(),
                kind::OTHER,
                token,
            );
        } else if let Some(tls) = &mut slot.tls {
            let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
            _ = slot.socket.send_with_flags(&tls.farewell(), flags);
        }
        self.settle(token);
    }

    /// Starts receiving if that is wanted, and frees a closed slot that the kernel has let go of.
    #[inline]
    fn settle(&mut self, token: Token) {
        let slot = self.slot(token);
        if slot.is_receiving {
        } else if slot.wants_data {
            slot.is_receiving = true;
            let receive = opcode::RecvMulti::new(Fd(slot.socket.as_raw_fd()), GROUP).build();
            self.push_plain(receive, kind::RECEIVE, token);
        } else if slot.is_closed && slot.sending.is_empty() {
            self.slots[token.index()] = None;
            self.free.push(token);
        }
    }

    fn continue_send(&mut self, token: Token) {
        let slot = self.slot(token);
        let socket = Fd(slot.socket.as_raw_fd());
        let send = if slot.sending.is_plain() {
            let rest = slot.sending.slices().next().expect("there is always one");
            let len = rest.len().min(MOST_BYTES_A_SEND) as u32;
            opcode::Send::new(socket, rest.as_ptr(), len).flags(libc::MSG_NOSIGNAL).build()
        } else {
            let header = &raw const slot.message.insert(Message::of(&slot.sending)).header;
            opcode::SendMsg::new(socket, header).flags(libc::MSG_NOSIGNAL as u32).build()
        };
        // SAFETY: `sending` and `message` are neither changed nor freed until this request completes.
        unsafe { self.push(send.user_data(user_data(kind::SEND, token))) };
    }

    /// Queues a request of the log's. Its `number` shows in `log_results` when it has ended.
    ///
    /// # Safety
    /// Its file must stay open until then, and what it points to unchanged.
    pub(super) unsafe fn push_for_log(&mut self, request: squeue::Entry, number: u32) {
        // SAFETY: the caller vouches for the request.
        unsafe { self.push(request.user_data(user_data(kind::LOG, Token(number)))) };
    }

    fn listen_for_doorbell(&mut self) {
        let poll =
            opcode::PollAdd::new(Fd(self.doorbell.descriptor()), libc::POLLIN as u32).multi(true);
        self.push_plain(poll.build(), kind::DOORBELL, Token(0));
    }

    /// Queues a request that points to no memory of ours.
    fn push_plain(&mut self, request: squeue::Entry, kind: u64, token: Token) {
        // SAFETY: there is no buffer to keep alive, and a slot keeps its socket open while it has
        // requests.
        unsafe { self.push(request.user_data(user_data(kind, token))) };
    }

    /// # Safety
    /// What the request points to must stay valid for as long as the kernel uses it.
    #[inline]
    unsafe fn push(&mut self, request: squeue::Entry) {
        // SAFETY: the caller vouches for the request.
        while unsafe { self.ring.submission().push(&request) }.is_err() {
            self.enter(0);
        }
    }

    fn enter(&mut self, completions: usize) {
        if let Err(error) = self.ring.submit_and_wait(completions) {
            let is_passing = matches!(
                error.raw_os_error(),
                Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM)
            );
            assert!(is_passing, "io_uring_enter failed: {error}");
        }
    }

    fn set_alarm(&mut self, deadline: Instant) {
        if self.alarm.is_none_or(|alarm| deadline < alarm) {
            self.alarm = Some(deadline);
            *self.alarm_length = deadline.saturating_duration_since(Instant::now()).into();
            let timeout = opcode::Timeout::new(&raw const *self.alarm_length).build();
            // SAFETY: the length is boxed and lives as long as the ring; the kernel copies it on
            // submission.
            unsafe { self.push(timeout.user_data(user_data(kind::ALARM, Token(0)))) };
        }
    }

    /// Submits what is queued. With a deadline, it then waits until something happens.
    pub fn submit_and_wait(&mut self, deadline: Option<Instant>) {
        deadline.inspect(|deadline| self.set_alarm(*deadline));
        let queue = self.ring.submission();
        let is_needed = deadline.is_some() || !queue.is_empty() || queue.cq_overflow();
        drop(queue);
        if is_needed {
            self.enter(usize::from(deadline.is_some()));
        }
    }

    /// Submits what is queued. The ring's descriptor turns readable by the deadline, or else at once.
    pub(super) fn submit_and_become_readable(&mut self, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => self.set_alarm(deadline),
            None => self.push_plain(opcode::Nop::new().build(), kind::OTHER, Token(0)),
        }
        self.submit_and_wait(None);
    }

    /// Whether any socket has had data since the last call.
    #[inline]
    pub(super) fn take_has_received(&mut self) -> bool {
        std::mem::take(&mut self.has_received)
    }

    /// Reports what has happened since the last call.
    pub fn reap(&mut self, mut report: impl FnMut(Token, SocketEvent<'_>)) {
        let mut completions = std::mem::take(&mut self.completions);
        completions.extend(self.ring.completion());
        if completions.iter().any(|completion| completion.result() == -libc::ENOBUFS) {
            self.buffers.grow();
        }
        for completion in completions.drain(..) {
            let token = Token(completion.user_data() as u32);
            match completion.user_data() >> 32 {
                kind::RECEIVE => self.received(token, &completion, &mut report),
                kind::SEND => self.sent(token, completion.result(), &mut report),
                kind::DOORBELL if !cqueue::more(completion.flags()) => self.listen_for_doorbell(),
                kind::LOG => self.log_results.push((token.0, completion.result())),
                kind::ALARM => self.alarm = None,
                _ => {}
            }
        }
        self.completions = completions;
    }

    #[inline]
    fn received(
        &mut self,
        token: Token,
        completion: &cqueue::Entry,
        report: &mut impl FnMut(Token, SocketEvent<'_>),
    ) {
        self.has_received = true;
        let slot = self.slots[token.index()].as_mut().expect("the token is in use");
        let (result, is_open) = (completion.result(), !slot.is_closed);
        let mut report = |event: SocketEvent| _ = is_open.then(|| report(token, event));
        if let Some(id) = cqueue::buffer_select(completion.flags()) {
            // SAFETY: this completion, which is seen once, reports that many bytes in that buffer.
            unsafe {
                self.buffers
                    .consume(id, result.max(0) as usize, |bytes| slot.deliver(bytes, &mut report))
            };
            if slot.tls.is_some() {
                self.send_records(token);
            }
        }
        if !cqueue::more(completion.flags()) {
            let slot = self.slot(token);
            slot.is_receiving = false;
            if result <= 0 && !matches!(-result, libc::ENOBUFS | libc::ECANCELED | libc::EINTR) {
                slot.wants_data = false;
                let is_orderly = result == 0 && !self.is_handshaking(token);
                report(if is_orderly { SocketEvent::Ended } else { SocketEvent::Failed });
            }
            self.settle(token);
        }
    }

    #[inline]
    fn sent(&mut self, token: Token, result: i32, report: &mut impl FnMut(Token, SocketEvent<'_>)) {
        let slot = self.slot(token);
        let goes_on = result > 0 && !slot.is_closed;
        slot.message = None;
        slot.sending.consume(if goes_on { result as usize } else { slot.sending.len() });
        if !slot.sending.is_empty() {
            return self.continue_send(token);
        }
        if slot.tls.is_some() && result > 0 && self.send_records(token) {
            return;
        }
        let slot = self.slot(token);
        if slot.is_closed {
            self.settle(token);
        } else {
            report(token, if result > 0 { SocketEvent::Sent } else { SocketEvent::Failed });
        }
    }
}

fn user_data(kind: u64, token: Token) -> u64 {
    kind << 32 | u64::from(token.0)
}
