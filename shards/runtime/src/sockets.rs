//! A core's client sockets, on either back end. The log's file work passes through here too.
//!
//! TLS ends here: what goes in and out of this module is plain.

use std::io;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::time::Instant;

use rustls::ServerConnection;
use shardkeep_resp::Splices;
use socket2::Socket;

use super::backend::{Backend, Completion, CoreIo, End, FileWork};
use super::outgoing::Outgoing;
use super::tls::TlsSession;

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

struct Slot {
    socket: Socket,
    /// The kernel reads this while it is not empty, so it must not change.
    sending: Outgoing,
    wants_data: bool,
    is_receiving: bool,
    is_closed: bool,
    /// It receives nothing, whatever is wanted.
    is_detaching: bool,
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

/// A socket on its way from one core to another.
pub struct DetachedSocket {
    socket: Socket,
    tls: Option<Box<TlsSession>>,
}

pub struct Sockets {
    backend: Box<dyn Backend>,
    slots: Vec<Option<Slot>>,
    free: Vec<Token>,
    pub(super) file_results: Vec<(FileWork, io::Result<usize>)>,
    has_received: bool,
}

impl Sockets {
    pub(super) fn new(CoreIo(backend): CoreIo) -> Self {
        let (slots, free, file_results) = Default::default();
        Self { backend, slots, free, file_results, has_received: false }
    }

    pub fn add(&mut self, socket: Socket, tls: Option<Box<ServerConnection>>) -> Token {
        let tls = tls.map(|session| Box::new(TlsSession::new(*session)));
        self.attach(DetachedSocket { socket, tls })
    }

    pub fn attach(&mut self, DetachedSocket { socket, tls }: DetachedSocket) -> Token {
        let token = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Token(self.slots.len() as u32 - 1)
        });
        let slot = Slot {
            socket,
            sending: Outgoing::default(),
            wants_data: true,
            is_receiving: false,
            is_closed: false,
            is_detaching: false,
            tls,
        };
        self.slots[token.index()] = Some(slot);
        self.settle(token);
        token
    }

    /// While this is set it receives nothing more, so that it can become quiet.
    pub fn set_detaching(&mut self, token: Token, is_detaching: bool) {
        let slot = self.slot(token);
        slot.is_detaching = is_detaching;
        if is_detaching && slot.is_receiving {
            self.backend.stop_receiving(token);
        }
        self.settle(token);
    }

    /// Whether the back end has let go of it, and all has been sent.
    pub fn is_quiet(&mut self, token: Token) -> bool {
        !self.slot(token).is_receiving && self.unsent_bytes(token) == 0
    }

    /// It must be quiet. No more events come for `token`.
    pub fn detach(&mut self, token: Token) -> DetachedSocket {
        assert!(self.is_quiet(token), "the kernel still uses the socket");
        let Slot { socket, tls, .. } = self.slots[token.index()].take().expect("it is in use");
        self.free.push(token);
        DetachedSocket { socket, tls }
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
            self.backend.stop_receiving(token);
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
            self.backend.cancel_send(token);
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
        } else if slot.wants_data && !slot.is_detaching {
            slot.is_receiving = true;
            let socket = slot.socket.as_raw_fd();
            self.backend.start_receiving(token, socket);
        } else if slot.is_closed && slot.sending.is_empty() {
            self.slots[token.index()] = None;
            self.free.push(token);
        }
    }

    fn continue_send(&mut self, token: Token) {
        let slot = self.slots[token.index()].as_ref().expect("the token is in use");
        // SAFETY: `sending` is neither changed nor freed until the send completes, and its bytes are
        // on the heap.
        unsafe { self.backend.send(token, slot.socket.as_raw_fd(), &slot.sending) };
    }

    /// It shows in `file_results` when it has ended.
    pub(super) fn start_file_work(&mut self, work: FileWork) {
        self.backend.start_file_work(work);
    }

    /// Submits what is queued. With a deadline, it then waits until something happens.
    pub fn submit_and_wait(&mut self, deadline: Option<Instant>) {
        self.backend.submit_and_wait(deadline);
    }

    /// Whether any socket has had data since the last call.
    #[inline]
    pub(super) fn take_has_received(&mut self) -> bool {
        std::mem::take(&mut self.has_received)
    }

    /// Reports what has happened since the last call.
    pub fn reap(&mut self, mut report: impl FnMut(Token, SocketEvent<'_>)) {
        self.backend.gather();
        while let Some(completion) = self.backend.next_completion() {
            match completion {
                Completion::Received { token, bytes, end } => {
                    let slot = self.slots[token.index()].as_mut().expect("the token is in use");
                    let is_open = !slot.is_closed;
                    let mut report = |event: SocketEvent| _ = is_open.then(|| report(token, event));
                    if !bytes.is_empty() {
                        slot.deliver(bytes, &mut report);
                        self.send_records(token);
                    }
                    self.has_received = true;
                    end.inspect(|end| self.receiving_ended(token, *end, report));
                }
                Completion::Sent { token, len } => self.sent(token, len, &mut report),
                Completion::File(work, result) => self.file_results.push((work, result)),
            }
        }
    }

    fn receiving_ended(&mut self, token: Token, end: End, mut report: impl FnMut(SocketEvent<'_>)) {
        let slot = self.slot(token);
        slot.is_receiving = false;
        if end != End::Paused {
            slot.wants_data = false;
            let is_orderly = end == End::Orderly && !self.is_handshaking(token);
            report(if is_orderly { SocketEvent::Ended } else { SocketEvent::Failed });
        }
        self.settle(token);
    }

    #[inline]
    fn sent(
        &mut self,
        token: Token,
        len: Option<usize>,
        report: &mut impl FnMut(Token, SocketEvent<'_>),
    ) {
        let slot = self.slot(token);
        slot.sending.consume(len.filter(|_| !slot.is_closed).unwrap_or(slot.sending.len()));
        if !slot.sending.is_empty() {
            return self.continue_send(token);
        }
        if len.is_some() && self.send_records(token) {
            return;
        }
        if self.slot(token).is_closed {
            self.settle(token);
        } else {
            report(token, if len.is_some() { SocketEvent::Sent } else { SocketEvent::Failed });
        }
    }
}
