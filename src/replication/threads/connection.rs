//! The connection to a primary. Every call blocks, and fails soon after a change of role is ordered.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use shardkeep_client::{Client, ConnectError, Options};
use shardkeep_config::Address;

use crate::server::Server;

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
    Connect(#[from] ConnectError),
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the primary answered {command} with: {reply}")]
    Refused { command: &'static str, reply: String },
    #[error("the full sync failed, and the old data stands: {0}")]
    Sync(String),
    /// It is sound, so another try fails as well until the primary's data changes.
    #[error("the full sync cannot be loaded here, and the old data stands: {0}")]
    Beyond(String),
    /// The data is no longer the primary's at any offset.
    #[error("the primary sent what cannot be applied, so a full sync is needed: {0}")]
    Diverged(String),
}

pub struct Connection<'a> {
    server: &'a Server,
    client: Client,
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
        let socket = Client::socket_from(&server.configuration.get().bind_source_addr, address)?;
        let mut state = server.replication.lock();
        if !state.orders.is_empty() || state.upstream.is_none() {
            return Err(Break::Ordered);
        }
        state.link_socket = Some(socket.try_clone()?);
        drop(state);
        let options = Options {
            tls: server.configuration.tls().replication,
            connect_timeout: CONNECT_TIMEOUT,
            read_timeout: TICK,
            write_timeout: Self::timeout(server),
            read_bytes: READ_BYTES,
            max_line_bytes: MAX_LINE_BYTES,
        };
        let client = Client::connect_socket(socket, address, host, &options)?;
        Ok(Self { server, client, last_heard: Instant::now() })
    }

    fn timeout(server: &Server) -> Duration {
        Duration::from_secs(server.configuration.get().repl_timeout_seconds)
    }

    pub fn send(&self, words: &[&[u8]]) -> Result<(), Break> {
        Ok(self.client.send(words)?)
    }

    /// Keeps the primary from timing out. A broken link shows in the next read.
    pub fn show_life(&self) {
        _ = self.client.send_bytes(b"\n");
    }

    pub fn received(&self) -> &[u8] {
        self.client.received()
    }

    pub fn consume(&mut self, len: usize) {
        self.client.consume(len);
    }

    /// Returns how many more bytes there are, which is none if a tick passes first.
    pub fn receive(&mut self) -> Result<usize, Break> {
        let count = match self.client.receive() {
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
            match self.client.take_line()?.as_deref().map(<[u8]>::trim_ascii) {
                Some([]) => {}
                Some(line) => return Ok(String::from_utf8_lossy(line).into_owned()),
                None => _ = self.receive()?,
            }
        }
    }

    pub fn ask(&mut self, words: &[&[u8]]) -> Result<String, Break> {
        self.send(words)?;
        self.line()
    }
}
