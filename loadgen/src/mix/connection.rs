//! One non-blocking connection: the requests it owes the socket and the replies it is owed.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};

use anyhow::{Context, Result, bail};
use mio::net::TcpStream;

use super::workload::{Chooser, Lane, Sent, Workload};
use crate::wire::Reply;

pub struct Connection {
    socket: TcpStream,
    lane: Lane,
    output: Vec<u8>,
    /// How much of `output` the socket has taken.
    written: usize,
    /// The start of a reply whose end has not arrived.
    partial: Vec<u8>,
    /// How many elements of an array are to come before its last, which is the one that is checked.
    skipped: usize,
    /// Each unanswered request, with the time from which its latency counts.
    in_flight: VecDeque<(Sent, u64)>,
}

impl Connection {
    pub fn new(socket: TcpStream, lane: Lane) -> Self {
        let (output, partial, in_flight) = Default::default();
        Self { socket, lane, output, written: 0, partial, skipped: 0, in_flight }
    }

    pub fn is_awaited(&self, workload: &Workload) -> bool {
        workload.is_awaited(&self.lane)
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    #[inline]
    pub fn queue(&mut self, workload: &Workload, chooser: &mut Chooser, due_ns: u64) {
        let sent = workload.write(&mut self.output, &mut self.lane, chooser);
        self.in_flight.push_back((sent, due_ns));
    }

    /// Sends what the socket will take. The rest waits until it is writable again.
    pub fn flush(&mut self) -> Result<()> {
        while self.written < self.output.len() {
            match self.socket.write(&self.output[self.written..]) {
                Ok(len) => self.written += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error).context("cannot send to the server"),
            }
        }
        self.output.clear();
        self.written = 0;
        Ok(())
    }

    /// Reads once. Returns 0 if nothing has arrived.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        match self.socket.read(buffer) {
            Ok(0) => bail!("the server closed a connection"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            result => result.context("cannot read from the server"),
        }
    }

    /// Checks the replies that `input` completes, and tells `answered` when each had been due.
    #[inline]
    pub fn receive(
        &mut self,
        input: &[u8],
        workload: &Workload,
        mut answered: impl FnMut(u64),
    ) -> Result<()> {
        // Replies are nearly always whole, and are then checked in the thread's one read buffer.
        let continued = !self.partial.is_empty();
        if continued {
            self.partial.extend_from_slice(input);
        }
        let bytes = if continued { &self.partial } else { input };
        let mut used = 0;
        while let Some((reply, len)) = Reply::parse(&bytes[used..])? {
            used += len;
            if let Reply::Array(elements @ 1..) = reply {
                self.skipped = elements - 1;
                continue;
            } else if self.skipped > 0 {
                self.skipped -= 1;
                continue;
            }
            let Some((sent, due_ns)) = self.in_flight.pop_front() else {
                bail!("the server sent {reply}, which nothing asked for");
            };
            workload.check(sent, reply)?;
            answered(due_ns);
        }
        if continued {
            self.partial.drain(..used);
        } else {
            self.partial.extend_from_slice(&input[used..]);
        }
        Ok(())
    }
}
