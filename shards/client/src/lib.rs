//! A small blocking client for another Redis-compatible server, with TLS or without.
//!
//! It sends commands and reads replies of one line. Anything longer, such as a snapshot or the
//! replication stream, the caller takes from the client's buffer as bytes.

mod stream;

use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use shardkeep_resp::put_command;
use socket2::{Domain, Socket, Type};
use stream::Stream;

pub struct Options {
    pub tls: Option<Arc<ClientConfig>>,
    /// For the connection, and again for the TLS handshake.
    pub connect_timeout: Duration,
    /// Each is for one system call, not for a whole command.
    pub read_timeout: Duration,
    pub write_timeout: Duration,
    /// The most that one [`Client::receive`] takes.
    pub read_bytes: usize,
    /// With the line's end.
    pub max_line_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("{0}")]
    Unreachable(#[from] io::Error),
    #[error("{0}")]
    Tls(io::Error),
}

pub struct Client {
    stream: Stream,
    read_bytes: usize,
    max_line_bytes: usize,
    buffer: Vec<u8>,
    /// The part of `buffer` that is received and not consumed.
    start: usize,
    end: usize,
}

impl Client {
    /// Uses the first of the host's addresses that takes the connection.
    pub fn connect(host: &str, port: u16, options: &Options) -> Result<Self, ConnectError> {
        Self::connect_from("", host, port, options)
    }

    /// As [`Self::connect`], with a `source` as in [`Self::socket_from`].
    pub fn connect_from(
        source: &str,
        host: &str,
        port: u16,
        options: &Options,
    ) -> Result<Self, ConnectError> {
        let mut result = Err(io::Error::from(ErrorKind::AddrNotAvailable).into());
        for address in (host, port).to_socket_addrs()? {
            result = Self::socket_from(source, address)
                .map_err(ConnectError::from)
                .and_then(|socket| Self::connect_socket(socket, address, host, options));
            if !matches!(result, Err(ConnectError::Unreachable(_))) {
                break;
            }
        }
        result
    }

    /// For [`Self::connect_socket`].
    pub fn socket_for(address: SocketAddr) -> io::Result<Socket> {
        Socket::new(Domain::for_address(address), Type::STREAM, None)
    }

    /// As [`Self::socket_for`], bound to the local host `source` unless that is empty. As in Redis,
    /// a source that cannot be used leaves the choice to the system.
    pub fn socket_from(source: &str, address: SocketAddr) -> io::Result<Socket> {
        let socket = Self::socket_for(address)?;
        let bind = || {
            let mut candidates = (source, 0).to_socket_addrs()?;
            let local = candidates.find(|local| local.is_ipv4() == address.is_ipv4());
            socket.bind(&local.ok_or(ErrorKind::AddrNotAvailable)?.into())
        };
        if !source.is_empty()
            && let Err(error) = bind()
        {
            tracing::warn!("Connecting to {address} without bind-source-addr {source}: {error}");
        }
        Ok(socket)
    }

    /// For a caller that keeps a second handle of `socket`, with which another thread can interrupt
    /// even the attempt to connect. `host` is the server's name in TLS.
    pub fn connect_socket(
        socket: Socket,
        address: SocketAddr,
        host: &str,
        options: &Options,
    ) -> Result<Self, ConnectError> {
        let Options { connect_timeout, read_bytes, max_line_bytes, .. } = *options;
        socket.connect_timeout(&address.into(), connect_timeout)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(options.read_timeout))?;
        socket.set_write_timeout(Some(options.write_timeout))?;
        let stream = Stream::open(socket.into(), options.tls.clone(), host, connect_timeout)
            .map_err(ConnectError::Tls)?;
        Ok(Self { stream, read_bytes, max_line_bytes, buffer: Vec::new(), start: 0, end: 0 })
    }

    pub fn send(&self, words: &[&[u8]]) -> io::Result<()> {
        let mut bytes = Vec::new();
        put_command(&mut bytes, words);
        self.send_bytes(&bytes)
    }

    pub fn send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.stream).write_all(bytes)
    }

    /// For a pipeline that the caller encodes. It must be flushed.
    pub fn buffered_writer(&self) -> impl Write {
        BufWriter::new(&self.stream)
    }

    /// What has come and is not consumed.
    #[inline]
    pub fn received(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Reads once, and returns how many bytes came. After the read timeout it fails with
    /// [`ErrorKind::WouldBlock`], and may be called again.
    pub fn receive(&mut self) -> io::Result<usize> {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let wanted = self.end + self.read_bytes;
        if self.buffer.len() < wanted || self.buffer.len() > 4 * wanted {
            self.buffer.resize(wanted, 0);
            self.buffer.shrink_to(2 * wanted);
        }
        let count = (&self.stream).read(&mut self.buffer[self.end..wanted])?;
        if count == 0 {
            return Err(io::Error::other("the connection was closed"));
        }
        self.end += count;
        Ok(count)
    }

    /// Consumes the next line, with its end, if all of it has come.
    pub fn take_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let received = self.received();
        match received.iter().take(self.max_line_bytes).position(|byte| *byte == b'\n') {
            Some(last) => {
                let line = received[..=last].to_vec();
                self.consume(line.len());
                Ok(Some(line))
            }
            None if received.len() < self.max_line_bytes => Ok(None),
            None => Err(io::Error::other("the other side does not speak RESP")),
        }
    }

    /// Waits for the next line, and returns it with its end.
    pub fn read_line(&mut self) -> io::Result<Vec<u8>> {
        loop {
            if let Some(line) = self.take_line()? {
                return Ok(line);
            }
            match self.receive() {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }
}

/// An error reply that is fit to be shown. A server that has renamed AUTH repeats the password in it.
pub fn without_arguments(error: &str) -> &str {
    error.split_once(", with args beginning with").map_or(error, |(start, _)| start)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    /// A client that reads three bytes at a time, and the server's end.
    fn connected() -> (Client, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let options = Options {
            tls: None,
            connect_timeout: Duration::from_secs(10),
            read_timeout: Duration::from_millis(200),
            write_timeout: Duration::from_secs(10),
            read_bytes: 3,
            max_line_bytes: 8,
        };
        let client = Client::connect("127.0.0.1", listener.local_addr().unwrap().port(), &options);
        (client.unwrap(), listener.accept().unwrap().0)
    }

    #[test]
    fn a_line_is_whole_across_reads_and_timeouts() {
        let (mut client, mut server) = connected();
        server.write_all(b"+OK\r\n-ER").unwrap();
        assert_eq!(client.read_line().unwrap(), b"+OK\r\n");
        assert_eq!(client.read_line().unwrap_err().kind(), ErrorKind::WouldBlock);
        server.write_all(b"R x\r\n").unwrap();
        assert_eq!(client.read_line().unwrap(), b"-ERR x\r\n");
        drop(server);
        assert_eq!(client.read_line().unwrap_err().to_string(), "the connection was closed");
    }

    #[test]
    fn a_line_over_the_limit_is_an_error() {
        let (mut client, mut server) = connected();
        server.write_all(b"-ERR xy\r\n").unwrap();
        assert!(client.read_line().unwrap_err().to_string().contains("does not speak RESP"));
    }
}
