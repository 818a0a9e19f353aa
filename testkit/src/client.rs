//! A blocking connection that hides nothing: no retries, no conversions, no handshake.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection};

use crate::wait::{PATIENCE, wait_until};
use crate::{Command, Value, cmd};

/// A connection to a server on this machine. It speaks RESP2 until it is told `HELLO 3`.
pub struct Client {
    input: BufReader<Transport>,
}

struct Transport {
    socket: TcpStream,
    tls: Option<ClientConnection>,
}

impl Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
    }
}

impl Transport {
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.socket.write_all(bytes) };
        let mut stream = rustls::Stream::new(tls, &mut self.socket);
        stream.write_all(bytes).and_then(|()| stream.flush())
    }
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { input: BufReader::new(Transport { socket: stream, tls: None }) })
    }

    /// The handshake happens with the first command.
    pub fn connect_tls(port: u16, config: &Arc<ClientConfig>) -> io::Result<Self> {
        let (mut client, name) = (Self::connect(port)?, Ipv4Addr::LOCALHOST.into());
        let tls = ClientConnection::new(config.clone(), name).map_err(io::Error::other)?;
        client.input.get_mut().tls = Some(tls);
        Ok(client)
    }

    /// What the handshake agreed on.
    #[track_caller]
    pub fn tls(&self) -> &ClientConnection {
        self.input.get_ref().tls.as_ref().expect("a TLS connection")
    }

    /// Sets how long a read waits before it fails.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.input.get_ref().socket.set_read_timeout(Some(timeout)).expect("a timeout above zero");
    }

    /// Sends a command and returns its reply, which may be an error reply.
    #[track_caller]
    pub fn call(&mut self, command: impl Into<Command>) -> Value {
        let command = command.into();
        match self.try_call(&command) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {command:?}: {error}"),
        }
    }

    pub fn try_call(&mut self, command: impl Into<Command>) -> io::Result<Value> {
        self.input.get_mut().write_all(&command.into().encode())?;
        self.try_read()
    }

    /// Sends a command that must be answered `+OK`.
    #[track_caller]
    pub fn ok(&mut self, command: impl Into<Command>) {
        let command = command.into();
        assert_eq!(self.call(&command), Value::ok(), "the reply to {command:?}");
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, command: impl Into<Command>) {
        self.send_raw(&command.into().encode());
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.input.get_mut().write_all(bytes).expect("sending to the server");
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("reading a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.input)
    }

    /// Sends all the commands at once and returns their replies.
    #[track_caller]
    pub fn pipeline(&mut self, commands: impl IntoIterator<Item: Into<Command>>) -> Vec<Value> {
        self.try_pipeline(commands).expect("running a pipeline")
    }

    pub fn try_pipeline(
        &mut self,
        commands: impl IntoIterator<Item: Into<Command>>,
    ) -> io::Result<Vec<Value>> {
        const FITS_SOCKET_BUFFER: usize = 16 * 1024;
        let encoded: Vec<_> = commands.into_iter().map(|each| each.into().encode()).collect();
        let request = encoded.concat();
        if request.len() <= FITS_SOCKET_BUFFER || self.input.get_ref().tls.is_some() {
            self.input.get_mut().write_all(&request)?;
            return encoded.iter().map(|_| self.try_read()).collect();
        }
        // A server may stop reading until its replies are taken, so write and read side by side.
        let mut output = self.input.get_ref().socket.try_clone()?;
        thread::scope(|scope| {
            let writer = scope.spawn(move || output.write_all(&request));
            let replies = encoded.iter().map(|_| self.try_read()).collect();
            writer.join().expect("writing does not panic").and(replies)
        })
    }

    /// Runs the commands between MULTI and EXEC, and returns the reply to EXEC.
    #[track_caller]
    pub fn transaction(&mut self, commands: impl IntoIterator<Item: Into<Command>>) -> Value {
        let body = commands.into_iter().map(Into::into);
        let all = [cmd!["MULTI"]].into_iter().chain(body).chain([cmd!["EXEC"]]);
        self.pipeline(all).pop().expect("EXEC has a reply")
    }

    /// The fields of one INFO section.
    #[track_caller]
    pub fn info(&mut self, section: &str) -> BTreeMap<String, String> {
        let text = self.call(cmd!["INFO", section]).text();
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()
    }

    /// One field of INFO, from whichever section has it.
    #[track_caller]
    pub fn info_field(&mut self, name: &str) -> String {
        let Some(value) = self.info("all").remove(name) else { panic!("INFO has no {name}") };
        value
    }

    #[track_caller]
    pub fn info_number(&mut self, name: &str) -> i64 {
        Value::bulk(self.info_field(name)).int()
    }

    /// The value of one directive.
    #[track_caller]
    pub fn config(&mut self, name: &str) -> String {
        let pairs = self.call(cmd!["CONFIG", "GET", name]).into_pairs();
        assert_eq!(pairs.len(), 1, "CONFIG GET {name} gave {pairs:?}");
        pairs[0].1.text()
    }

    /// Waits until an INFO field has the given value.
    #[track_caller]
    pub fn wait_for_info(&mut self, name: &str, value: &str) {
        wait_until(&format!("INFO shows {name}:{value}"), || self.info_field(name) == value);
    }

    /// Waits until no save or rewrite is running, and no rewrite is scheduled.
    #[track_caller]
    pub fn wait_for_background_work(&mut self) {
        wait_until("saves and rewrites have ended", || {
            let info = self.info("persistence");
            ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]
                .iter()
                .all(|&field| info[field] == "0")
        });
    }
}
