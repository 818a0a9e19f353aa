//! A blocking connection to another server, with TLS or without.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection};

/// More than a replica asks for at once, so that its reads come back full under load.
const RECEIVE_BYTES: usize = 1 << 20;

/// As with a `TcpStream`, a shared reference reads and writes, under the socket's timeouts.
pub struct Stream {
    socket: TcpStream,
    tls: Option<Box<Mutex<Secured>>>,
}

struct Secured {
    session: ClientConnection,
    input: BufReader<TcpStream>,
}

impl Stream {
    /// Completes any handshake. `host` is sent as the server's name, but not checked.
    pub fn open(
        mut socket: TcpStream,
        tls: Option<Arc<ClientConfig>>,
        host: &str,
        patience: Duration,
    ) -> io::Result<Self> {
        let Some(tls) = tls else { return Ok(Self { socket, tls: None }) };
        let name = ServerName::try_from(host.to_owned()).unwrap_or(socket.peer_addr()?.ip().into());
        let mut session = ClientConnection::new(tls, name).map_err(io::Error::other)?;
        let start = Instant::now();
        while session.is_handshaking() {
            let cause = match session.complete_io(&mut socket) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => error.to_string(),
                _ if session.is_handshaking() && start.elapsed() >= patience => {
                    "no answer came; is that the other side's tls-port?".into()
                }
                _ => continue,
            };
            return Err(io::Error::other(format!("the TLS handshake failed: {cause}")));
        }
        let input = BufReader::with_capacity(RECEIVE_BYTES, socket.try_clone()?);
        Ok(Self { socket, tls: Some(Box::new(Mutex::new(Secured { session, input }))) })
    }
}

impl Read for &Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &self.tls else { return (&self.socket).read(buffer) };
        let Secured { session, input } = &mut *tls.lock();
        let mut len = 0;
        while len < buffer.len() {
            match session.reader().read(&mut buffer[len..]) {
                Ok(count @ 1..) => len += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    if len > 0 && input.buffer().is_empty() {
                        break;
                    }
                    session.read_tls(input)?;
                    session.process_new_packets().map_err(io::Error::other)?;
                }
                // RESP shows for itself whether an end without a farewell has cut something off.
                _ => break,
            }
        }
        Ok(len)
    }
}

impl Write for &Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &self.tls else { return (&self.socket).write(bytes) };
        let session = &mut tls.lock().session;
        let len = session.writer().write(bytes)?;
        while session.wants_write() {
            match session.write_tls(&mut &self.socket) {
                // The caller would send the same bytes again.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => _ = result?,
            }
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // Without a farewell the other side logs an error. It is not worth a wait.
        if let Some(tls) = self.tls.as_mut().filter(|_| self.socket.set_nonblocking(true).is_ok()) {
            tls.get_mut().session.send_close_notify();
            _ = tls.get_mut().session.write_tls(&mut self.socket);
        }
    }
}
