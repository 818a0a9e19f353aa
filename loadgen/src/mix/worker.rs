//! One thread's event loop.
//!
//! In a closed loop a connection sends `depth` requests in one write, and the next batch once all
//! are answered. At a fixed rate a request goes out when it is due, or as soon after that as a
//! connection has room, and its latency counts from when it was due: a stall then shows in all the
//! requests that it held up, not only in the few that were in flight.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::connection::Connection;
use super::driver::{Outcome, Pace, Watch};
use super::schedule::{ALARM, Schedule};
use super::workload::{Chooser, Lane, Workload};

const STALL: Duration = Duration::from_secs(60);

pub struct Worker {
    index: u64,
    workers: u64,
    depth: u64,
    poll: Poll,
    connections: Vec<Connection>,
    chooser: Chooser,
}

/// A worker's state during one run. Times are nanoseconds since `started`.
struct Run<'a> {
    workload: &'a Workload,
    started: Instant,
    schedule: Option<Schedule>,
    unsent: u64,
    in_flight: u64,
    /// When the last reply came, or when the server was last owed none.
    heard_ns: u64,
    latencies_ns: Histogram<u64>,
    buffer: Vec<u8>,
    unflushed: Vec<usize>,
}

impl Run<'_> {
    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }
}

impl Worker {
    pub fn new(index: u32, workers: u32, depth: u32) -> Result<Self> {
        Ok(Self {
            index: index.into(),
            workers: workers.into(),
            depth: depth.into(),
            poll: Poll::new()?,
            connections: Vec::new(),
            chooser: Chooser::new(u64::from(index) + 1),
        })
    }

    pub fn adopt(&mut self, stream: std::net::TcpStream, lane: Lane) -> Result<()> {
        stream.set_nonblocking(true)?;
        let mut socket = TcpStream::from_std(stream);
        let token = Token(self.connections.len());
        self.poll.registry().register(
            &mut socket,
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        self.connections.push(Connection::new(socket, lane));
        Ok(())
    }

    /// Sends this worker's share of the requests, or fewer if `watch` says to stop, and waits for
    /// the reply to each one sent.
    pub fn run(
        &mut self,
        workload: &Workload,
        pace: Pace,
        started: Instant,
        watch: &Watch,
    ) -> Result<Outcome> {
        let share = |all: u64| all / self.workers + u64::from(self.index < all % self.workers);
        let mut run = Run {
            workload,
            started,
            schedule: pace.rate.map(|rate| self.schedule(rate)).transpose()?,
            unsent: pace.requests.map_or(u64::MAX, share),
            in_flight: 0,
            heard_ns: 0,
            latencies_ns: Outcome::histogram(),
            buffer: vec![0; 256 * 1024],
            unflushed: Vec::new(),
        };
        let mut events = Events::with_capacity(1024);
        for index in 0..self.connections.len() {
            let now_ns = run.now_ns();
            self.send_batch(&mut run, index, now_ns)?;
        }
        loop {
            self.send_due(&mut run)?;
            if run.unsent == 0 && run.in_flight == 0 {
                let elapsed = Duration::from_nanos(run.heard_ns);
                return Ok(Outcome { elapsed, latencies_ns: run.latencies_ns });
            }
            match self.poll.poll(&mut events, Some(Duration::from_millis(100))) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            if watch.is_stopped() {
                run.unsent = 0;
            }
            if events.is_empty() && run.in_flight > 0 {
                let silence = Duration::from_nanos(run.now_ns() - run.heard_ns);
                ensure!(silence < STALL, "the server has not answered for {STALL:?}");
            }
            let completed_before = run.latencies_ns.len();
            for event in events.iter().filter(|event| event.token() != ALARM) {
                if event.is_readable() {
                    self.receive(&mut run, event.token().0, event.is_read_closed())?;
                }
                self.connections[event.token().0].flush()?;
            }
            watch.add_completed(run.latencies_ns.len() - completed_before);
        }
    }

    fn schedule(&self, rate: u64) -> Result<Schedule> {
        let free = (0..self.depth).flat_map(|_| 0..self.connections.len()).collect();
        Schedule::new(rate, (self.index, self.workers), free, self.poll.registry())
    }

    /// In a closed loop, gives a connection its next batch if it has none in flight.
    fn send_batch(&mut self, run: &mut Run<'_>, index: usize, now_ns: u64) -> Result<()> {
        let connection = &mut self.connections[index];
        if run.schedule.is_some() || !connection.is_idle() {
            return Ok(());
        }
        for _ in 0..self.depth {
            if run.unsent == 0 && !connection.is_awaited(run.workload) {
                break;
            }
            connection.queue(run.workload, &mut self.chooser, now_ns);
            run.unsent = run.unsent.saturating_sub(1);
            run.in_flight += 1;
        }
        connection.flush()
    }

    /// At a fixed rate, sends what is due.
    fn send_due(&mut self, run: &mut Run<'_>) -> Result<()> {
        let Some(schedule) = &mut run.schedule else { return Ok(()) };
        let now_ns = run.started.elapsed().as_nanos() as u64;
        while run.unsent > 0
            && let Some((index, due_ns)) = schedule.take_due(now_ns)?
        {
            self.connections[index].queue(run.workload, &mut self.chooser, due_ns);
            run.unflushed.push(index);
            if run.in_flight == 0 {
                run.heard_ns = now_ns;
            }
            run.unsent -= 1;
            run.in_flight += 1;
        }
        run.unflushed.drain(..).try_for_each(|index| self.connections[index].flush())
    }

    fn receive(&mut self, run: &mut Run<'_>, index: usize, closing: bool) -> Result<()> {
        loop {
            let connection = &mut self.connections[index];
            let len = connection.read(&mut run.buffer)?;
            if len == 0 {
                return Ok(());
            }
            let now_ns = run.now_ns();
            run.heard_ns = now_ns;
            connection.receive(&run.buffer[..len], run.workload, |due_ns| {
                run.latencies_ns.saturating_record(now_ns - due_ns);
                run.in_flight -= 1;
                if let Some(schedule) = &mut run.schedule {
                    schedule.release(index);
                }
            })?;
            self.send_batch(run, index, now_ns)?;
            // A short read has emptied the socket, so the call that would only say so is saved.
            // An end of file that came with the data raises no further event, though.
            if len < run.buffer.len() && !closing {
                return Ok(());
            }
        }
    }
}
