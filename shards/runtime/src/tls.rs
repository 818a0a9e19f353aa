//! TLS on one client's socket. It only turns bytes into bytes, so it never waits for the peer.

use std::io::{self, BufRead, ErrorKind, Write};

use rustls::ServerConnection;
use shardkeep_resp::Splices;

use super::SocketEvent;
use super::outgoing::Outgoing;

/// A long reply is encrypted in pieces, so that it neither holds up the core nor is held twice.
const PIECE_BYTES: usize = 256 * 1024;

pub(super) struct TlsSession {
    session: ServerConnection,
    /// What is to be sent, and is not encrypted yet.
    plain: Outgoing,
    pub has_failed: bool,
}

impl TlsSession {
    pub fn new(mut session: ServerConnection) -> Self {
        session.set_buffer_limit(None);
        Self { session, plain: Outgoing::default(), has_failed: false }
    }

    pub fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    pub fn waiting_bytes(&self) -> usize {
        self.plain.len()
    }

    pub fn decrypt(
        &mut self,
        mut bytes: &[u8],
        report: &mut impl FnMut(SocketEvent<'_>),
    ) -> io::Result<()> {
        while !bytes.is_empty() && self.session.read_tls(&mut bytes)? > 0 {
            self.session.process_new_packets().map_err(io::Error::other)?;
            let mut reader = self.session.reader();
            loop {
                let plain = match reader.fill_buf() {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    result => result?,
                };
                let len = plain.len();
                if len == 0 {
                    report(SocketEvent::Ended);
                    return Ok(());
                }
                report(SocketEvent::Received(plain));
                reader.consume(len);
            }
        }
        Ok(())
    }

    /// Takes the contents of `out`, unless earlier bytes still wait.
    pub fn take(&mut self, out: &mut Vec<u8>, splices: &mut Splices) {
        if self.plain.is_empty() {
            self.plain.take(out, splices);
        }
    }

    /// Adds what is next to be sent, if anything is.
    pub fn encrypt_into(&mut self, records: &mut Vec<u8>) -> io::Result<()> {
        if !self.plain.is_empty() && !self.is_handshaking() {
            let mut len = 0;
            for slice in self.plain.slices() {
                let piece = &slice[..slice.len().min(PIECE_BYTES - len)];
                self.session.writer().write_all(piece)?;
                len += piece.len();
                if len == PIECE_BYTES {
                    break;
                }
            }
            self.plain.consume(len);
        }
        self.drain_into(records);
        Ok(())
    }

    /// The last records: why the session failed, or that it ends in order.
    pub fn farewell(&mut self) -> Vec<u8> {
        if !self.has_failed && !self.is_handshaking() {
            self.session.send_close_notify();
        }
        let mut records = Vec::new();
        self.drain_into(&mut records);
        records
    }

    fn drain_into(&mut self, records: &mut Vec<u8>) {
        while self.session.wants_write() {
            self.session.write_tls(records).expect("a vector takes everything");
        }
    }
}
