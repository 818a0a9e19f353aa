//! Sends dumped keys to another server. This blocks, so it runs on a thread of its own.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use shardkeep_commands::{Error, Result, Watch, quoted};
use shardkeep_resp::{put_bulk, put_command, put_header};

use crate::replication::threads::without_arguments;
use crate::server::tls::Stream;

const CANNOT_CONNECT: Error = Error::new("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::new("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::new("IOERR error or timeout reading to target instance");
const LONGEST_REPLY_BYTES: u64 = 4096;
/// Replies are read after this many keys, so that they cannot fill the socket and stop the target.
const KEYS_IN_FLIGHT: usize = 256;

pub struct Target {
    pub host: Vec<u8>,
    pub port: Option<u16>,
    pub db: i64,
    /// For each step, not for the whole.
    pub timeout: Duration,
    /// The arguments of AUTH, if any.
    pub credentials: Vec<Vec<u8>>,
    pub replaces: bool,
    pub tls: Option<Arc<ClientConfig>>,
}

pub struct Parcel {
    pub key: Vec<u8>,
    pub watch: Arc<Watch>,
    /// 0 is no expiry.
    pub ttl_ms: i64,
    /// As a RESP bulk string.
    pub encoded_dump: Vec<u8>,
}

#[derive(Default)]
pub struct Outcome {
    /// The keys that the target has now.
    pub accepted: Vec<(Vec<u8>, Arc<Watch>)>,
    /// The first thing that went wrong.
    pub error: Option<Error>,
}

impl Target {
    pub fn send(&self, parcels: &[Parcel]) -> Outcome {
        let mut outcome = Outcome::default();
        if let Err(error) = self.try_send(parcels, &mut outcome) {
            outcome.error.get_or_insert(error);
        }
        outcome
    }

    fn try_send(&self, parcels: &[Parcel], outcome: &mut Outcome) -> Result {
        let (socket, host) = (self.connect().ok_or(CANNOT_CONNECT)?, quoted(&self.host));
        let stream = &Stream::open(socket, self.tls.clone(), &host, self.timeout)
            .map_err(|error| format!("{CANNOT_CONNECT}: {error}"))?;
        let mut input = BufReader::new(stream);
        // Each is answered before any key goes, or keys could land in the wrong database.
        let mut ask = |words: &[&[u8]]| {
            let mut request = Vec::new();
            put_command(&mut request, words);
            { stream }.write_all(&request).map_err(|_| CANNOT_WRITE)?;
            read_refusal(&mut input)?.map_or(Ok(()), Err)
        };
        if !self.credentials.is_empty() {
            let credentials = self.credentials.iter().map(Vec::as_slice);
            ask(&[&b"AUTH"[..]].into_iter().chain(credentials).collect::<Vec<_>>())?;
        }
        ask(&[b"SELECT", self.db.to_string().as_bytes()])?;

        for group in parcels.chunks(KEYS_IN_FLIGHT) {
            self.write_restores(stream, group).map_err(|_| CANNOT_WRITE)?;
            for parcel in group {
                match read_refusal(&mut input)? {
                    None => outcome.accepted.push((parcel.key.clone(), parcel.watch.clone())),
                    Some(refusal) => _ = outcome.error.get_or_insert(refusal),
                }
            }
        }
        Ok(())
    }

    fn connect(&self) -> Option<TcpStream> {
        let mut addresses =
            (str::from_utf8(&self.host).ok()?, self.port?).to_socket_addrs().ok()?;
        let stream = addresses
            .find_map(|address| TcpStream::connect_timeout(&address, self.timeout).ok())?;
        stream.set_nodelay(true).ok()?;
        stream.set_read_timeout(Some(self.timeout)).ok()?;
        stream.set_write_timeout(Some(self.timeout)).ok()?;
        Some(stream)
    }

    fn write_restores(&self, stream: &Stream, parcels: &[Parcel]) -> io::Result<()> {
        let mut output = BufWriter::new(stream);
        for parcel in parcels {
            let mut head = Vec::new();
            put_header(&mut head, b'*', 4 + i64::from(self.replaces));
            put_bulk(&mut head, b"RESTORE");
            put_bulk(&mut head, &parcel.key);
            put_bulk(&mut head, parcel.ttl_ms.to_string().as_bytes());
            output.write_all(&head)?;
            output.write_all(&parcel.encoded_dump)?;
            if self.replaces {
                output.write_all(b"$7\r\nREPLACE\r\n")?;
            }
        }
        output.flush()
    }
}

/// `None` for OK. Anything but that or an error did not come from a Redis.
fn read_refusal(input: &mut impl BufRead) -> Result<Option<Error>> {
    let mut line = Vec::new();
    input.take(LONGEST_REPLY_BYTES).read_until(b'\n', &mut line).map_err(|_| CANNOT_READ)?;
    match line.strip_suffix(b"\r\n") {
        Some(b"+OK") => Ok(None),
        Some([b'-', text @ ..]) => {
            let text = String::from_utf8_lossy(text);
            let text = without_arguments(&text);
            Ok(Some(format!("ERR Target instance replied with error: {text}").into()))
        }
        _ => Err(CANNOT_READ),
    }
}
