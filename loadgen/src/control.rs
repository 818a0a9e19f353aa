//! A blocking connection, for asking a server about itself and for one-connection workloads.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::wire::{Reply, put_command};

/// How long a server may take over one step, such as a SAVE or a load from disk.
pub const PATIENCE: Duration = Duration::from_secs(600);

/// Where a server is, and how to get in.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub password: Option<String>,
}

pub struct Control {
    stream: TcpStream,
    input: Vec<u8>,
    /// How much of `input` the last reply took up.
    consumed: usize,
}

impl Control {
    pub fn connect(endpoint: &Endpoint) -> Result<Self> {
        let stream = TcpStream::connect(endpoint.address)
            .with_context(|| format!("cannot connect to {}", endpoint.address))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let mut control = Self { stream, input: Vec::new(), consumed: 0 };
        if let Some(password) = &endpoint.password {
            control.call(&["AUTH", password])?;
        }
        Ok(control)
    }

    pub fn into_stream(self) -> TcpStream {
        self.stream
    }

    /// Runs a command. An error reply is an `Err`.
    pub fn call(&mut self, args: &[&str]) -> Result<Reply<'_>> {
        match self.call_unchecked(args)? {
            error @ Reply::Error(_) => bail!("{} was answered {error}", args[0]),
            reply => Ok(reply),
        }
    }

    pub fn call_unchecked(&mut self, args: &[&str]) -> Result<Reply<'_>> {
        let mut request = Vec::new();
        put_command(&mut request, args);
        self.stream.write_all(&request)?;
        self.next_reply()
    }

    /// Sends `count` commands at once. Their replies must be no arrays, and few enough for the socket.
    pub fn pipeline(
        &mut self,
        count: usize,
        mut put: impl FnMut(usize, &mut Vec<u8>),
        mut check: impl FnMut(usize, Reply<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut requests = Vec::new();
        (0..count).for_each(|number| put(number, &mut requests));
        self.stream.write_all(&requests)?;
        (0..count).try_for_each(|number| check(number, self.next_reply()?))
    }

    fn next_reply(&mut self) -> Result<Reply<'_>> {
        self.input.drain(..std::mem::take(&mut self.consumed));
        while Reply::parse(&self.input)?.is_none() {
            let mut chunk = [0; 4096];
            let len = read_some(&mut self.stream, &mut chunk)?;
            self.input.extend_from_slice(&chunk[..len]);
        }
        let (reply, len) = Reply::parse(&self.input)?.expect("the loop saw a whole reply");
        self.consumed = len;
        Ok(reply)
    }

    pub fn key_count(&mut self) -> Result<u64> {
        match self.call(&["DBSIZE"])? {
            Reply::Int(count @ 0..) => Ok(count as u64),
            other => bail!("DBSIZE was answered {other}"),
        }
    }

    /// A directive's value, unless the server lacks it or keeps it to itself.
    pub fn config(&mut self, name: &str) -> Result<Option<String>> {
        if self.call_unchecked(&["CONFIG", "GET", name])? != Reply::Array(2) {
            return Ok(None);
        }
        self.next_reply()?;
        Ok(Some(text(self.next_reply()?)?))
    }

    pub fn info(&mut self, section: &str) -> Result<Info> {
        let text = text(self.call(&["INFO", section])?)?;
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(Info(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()))
    }

    /// Waits until no save or rewrite runs or is about to, and nothing waits to be logged.
    pub fn settle(&mut self) -> Result<()> {
        const BUSY: [&str; 4] = [
            "rdb_bgsave_in_progress",
            "aof_rewrite_in_progress",
            "aof_rewrite_scheduled",
            "aof_buffer_length",
        ];
        // Servers start automatic work from a timer, by default every 100 ms, so one idle moment
        // proves nothing.
        const QUIET: Duration = Duration::from_millis(300);
        let started = Instant::now();
        let mut last_busy = started;
        while last_busy.elapsed() < QUIET {
            ensure!(started.elapsed() < PATIENCE, "the server's background work does not end");
            thread::sleep(Duration::from_millis(20));
            let info = self.info("persistence")?;
            if BUSY.iter().any(|field| info.is_set(field)) {
                last_busy = Instant::now();
            }
        }
        Ok(())
    }
}

/// Reads at least one byte.
pub fn read_some(stream: &mut TcpStream, buffer: &mut [u8]) -> Result<usize> {
    loop {
        match stream.read(buffer) {
            Ok(0) => bail!("the server closed the connection"),
            Ok(len) => return Ok(len),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error).context("no reply from the server"),
        }
    }
}

fn text(reply: Reply<'_>) -> Result<String> {
    let Reply::Bulk(bytes) = reply else { bail!("expected a string, got {reply}") };
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

/// The fields of an INFO section.
pub struct Info(HashMap<String, String>);

impl Info {
    pub fn text(&self, field: &str) -> Option<&str> {
        self.0.get(field).map(String::as_str)
    }

    pub fn number(&self, field: &str) -> Option<f64> {
        self.text(field)?.parse().ok()
    }

    pub fn is_set(&self, field: &str) -> bool {
        self.number(field).is_some_and(|number| number != 0.0)
    }
}
