//! Sends dumped keys to another server. This blocks, so it runs on a thread of its own.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use shardkeep_client::{Client, ConnectError, Options, without_arguments};
use shardkeep_commands::{Error, Result, Watch};
use shardkeep_resp::{put_bulk, put_header};

const CANNOT_CONNECT: Error = Error::new("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::new("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::new("IOERR error or timeout reading to target instance");
const LONGEST_REPLY_BYTES: usize = 4096;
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
    /// `bind-source-addr`
    pub source: String,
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
        let mut client = self.connect()?;
        // Each is answered before any key goes, or keys could land in the wrong database.
        let mut ask = |words: &[&[u8]]| {
            client.send(words).map_err(|_| CANNOT_WRITE)?;
            read_refusal(&mut client)?.map_or(Ok(()), Err)
        };
        if !self.credentials.is_empty() {
            let credentials = self.credentials.iter().map(Vec::as_slice);
            ask(&[&b"AUTH"[..]].into_iter().chain(credentials).collect::<Vec<_>>())?;
        }
        ask(&[b"SELECT", self.db.to_string().as_bytes()])?;

        for group in parcels.chunks(KEYS_IN_FLIGHT) {
            self.write_restores(&client, group).map_err(|_| CANNOT_WRITE)?;
            for parcel in group {
                match read_refusal(&mut client)? {
                    None => outcome.accepted.push((parcel.key.clone(), parcel.watch.clone())),
                    Some(refusal) => _ = outcome.error.get_or_insert(refusal),
                }
            }
        }
        Ok(())
    }

    fn connect(&self) -> Result<Client> {
        let (host, port) = str::from_utf8(&self.host).ok().zip(self.port).ok_or(CANNOT_CONNECT)?;
        let options = Options {
            tls: self.tls.clone(),
            connect_timeout: self.timeout,
            read_timeout: self.timeout,
            write_timeout: self.timeout,
            read_bytes: LONGEST_REPLY_BYTES,
            max_line_bytes: LONGEST_REPLY_BYTES,
        };
        Client::connect_from(&self.source, host, port, &options).map_err(|error| match error {
            ConnectError::Unreachable(_) => CANNOT_CONNECT,
            ConnectError::Tls(cause) => format!("{CANNOT_CONNECT}: {cause}").into(),
        })
    }

    fn write_restores(&self, client: &Client, parcels: &[Parcel]) -> io::Result<()> {
        let mut output = client.buffered_writer();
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
fn read_refusal(client: &mut Client) -> Result<Option<Error>> {
    let line = client.read_line().map_err(|_| CANNOT_READ)?;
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
