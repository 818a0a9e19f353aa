//! The socket to a primary. Every call blocks, and fails soon after a change of role is ordered.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use shardkeep_config::Address;
use shardkeep_resp::put_command;
use socket2::{Domain, Socket, Type};

use crate::server::Server;
use crate::server::tls::Stream;

const TICK: Duration = Duration::from_millis(100);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_LINE_BYTES: usize = 64 * 1024;
pub const READ_BYTES: usize = 256 * 1024;

/// Why following a primary has stopped.
#[derive(Debug, thiserror::Error)]
pub enum Break {
    #[error("the role is changing")]
    Ordered,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the primary answered {command} with: {reply}")]
    Refused { command: &'static str, reply: String },
    #[error("the full sync failed, and the old data stands: {0}")]
    Sync(String),
    /// The data is no longer the primary's at any offset.
    #[error("the primary sent what cannot be applied, so a full sync is needed: {0}")]
    Diverged(String),
}

pub struct Connection<'a> {
    server: &'a Server,
    stream: Stream,
    buffer: Vec<u8>,
    /// The part of `buffer` that is received and not consumed.
    start: usize,
    end: usize,
    last_heard: Instant,
}

impl<'a> Connection<'a> {
    pub fn open(server: &'a Server, address: &Address) -> Result<Self, Break> {
        let mut result = Err(io::Error::from(ErrorKind::AddrNotAvailable).into());
        for candidate in (address.host.as_str(), address.port).to_socket_addrs()? {
            result = result.or_else(|_| Self::open_at(server, &address.host, candidate));
        }
        result
    }

    fn open_at(server: &'a Server, host: &str, address: SocketAddr) -> Result<Self, Break> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        let mut state = server.replication.lock();
        if !state.orders.is_empty() || state.upstream.is_none() {
            return Err(Break::Ordered);
        }
        state.link_socket = Some(socket.try_clone()?);
        drop(state);
        socket.connect_timeout(&address.into(), CONNECT_TIMEOUT)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(TICK))?;
        socket.set_write_timeout(Some(Self::timeout(server)))?;
        let tls = server.configuration.tls().replication;
        let stream = Stream::open(socket.into(), tls, host, CONNECT_TIMEOUT)?;
        let last_heard = Instant::now();
        Ok(Self { server, stream, buffer: Vec::new(), start: 0, end: 0, last_heard })
    }

    fn timeout(server: &Server) -> Duration {
        Duration::from_secs(server.configuration.get().repl_timeout_seconds)
    }

    pub fn send(&self, words: &[&[u8]]) -> Result<(), Break> {
        let mut bytes = Vec::new();
        put_command(&mut bytes, words);
        Ok((&self.stream).write_all(&bytes)?)
    }

    /// Keeps the primary from timing out. A broken link shows in the next read.
    pub fn show_life(&self) {
        _ = (&self.stream).write_all(b"\n");
    }

    pub fn received(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Returns how many more bytes there are, which is none if a tick passes first.
    pub fn receive(&mut self) -> Result<usize, Break> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let wanted = self.end + READ_BYTES;
        if self.buffer.len() < wanted || self.buffer.len() > 4 * wanted {
            self.buffer.resize(wanted, 0);
            self.buffer.shrink_to(2 * wanted);
        }
        let count = match (&self.stream).read(&mut self.buffer[self.end..wanted]) {
            Ok(0) => Err(io::Error::other("the connection was closed")),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                let is_late = self.last_heard.elapsed() > Self::timeout(self.server);
                if is_late {
                    Err(io::Error::other("nothing came within repl-timeout"))
                } else {
                    Ok(0)
                }
            }
            result => result.inspect(|_| self.last_heard = Instant::now()),
        };
        let mut state = self.server.replication.lock();
        if !state.orders.is_empty() {
            return Err(Break::Ordered);
        }
        let count = count?;
        self.end += count;
        state.counts.input_bytes += count as u64;
        state.upstream.iter_mut().for_each(|upstream| upstream.last_heard = self.last_heard);
        Ok(count)
    }

    /// After this side has kept the primary waiting.
    pub fn restart_timeout(&mut self) {
        self.last_heard = Instant::now();
    }

    /// The next line that is not empty. A primary sends empty ones while it prepares a snapshot.
    pub fn line(&mut self) -> Result<String, Break> {
        loop {
            if let Some(len) = self.received().iter().position(|byte| *byte == b'\n') {
                let line =
                    String::from_utf8_lossy(self.received()[..len].trim_ascii()).into_owned();
                self.consume(len + 1);
                if !line.is_empty() {
                    return Ok(line);
                }
            } else if self.received().len() > MAX_LINE_BYTES {
                return Err(io::Error::other("the other side does not speak RESP").into());
            } else {
                self.receive()?;
            }
        }
    }

    pub fn ask(&mut self, words: &[&[u8]]) -> Result<String, Break> {
        self.send(words)?;
        self.line()
    }
}

/// A server that has renamed AUTH repeats the password in its error.
pub fn without_arguments(error: &str) -> &str {
    error.split_once(", with args beginning with").map_or(error, |(start, _)| start)
}
