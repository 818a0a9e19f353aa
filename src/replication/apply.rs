//! Applies a primary's stream: in large batches, each under one ticket, so that the shards run it
//! in parallel and log it as they log any write.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use shardkeep_aof::WriteTicket;
use shardkeep_commands::{Caller, HSETEX, Run, Table, quoted};
use shardkeep_engine::{BatchBuilder, InFlight};
use shardkeep_resp::{Args, CommandList, Limits, RequestParser, parse_i64};

use super::connection::{Break, Connection, READ_BYTES};
use crate::server::Server;
use crate::server::replication::Link;

const ACK_INTERVAL: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
const HOLD_INTERVAL: Duration = Duration::from_millis(2);

/// The commands that have been parsed since the last ticket.
#[derive(Default)]
struct Draft {
    builder: BatchBuilder,
    calls: usize,
    len_bytes: usize,
    db: u32,
    is_caller_current: bool,
    is_in_transaction: bool,
    wants_ack: bool,
}

struct Submitted {
    batch: InFlight,
    calls: usize,
    end: u64,
}

pub struct Applier<'a> {
    server: &'a Server,
    connection: Connection<'a>,
    parser: RequestParser,
    draft: Draft,
    submitted: VecDeque<Submitted>,
    spare: BatchBuilder,
    /// The database that is selected where the submitted stream ends.
    db: &'a mut u32,
    /// How far the stream is submitted, committed, and synced to the log.
    end: u64,
    applied: u64,
    synced: u64,
    /// Offsets, each with the write ticket that the log must have synced for it.
    unsynced: VecDeque<(WriteTicket, u64)>,
    last_ack: Option<Instant>,
    last_sync_check: Instant,
    is_stalled: bool,
}

impl<'a> Applier<'a> {
    pub fn new(server: &'a Server, connection: Connection<'a>, db: &'a mut u32) -> Self {
        let offset = server.replication.lock().offset();
        Self {
            server,
            connection,
            parser: RequestParser::default(),
            draft: Draft { db: *db, ..Draft::default() },
            submitted: VecDeque::new(),
            spare: BatchBuilder::default(),
            db,
            end: offset,
            applied: offset,
            synced: 0,
            unsynced: VecDeque::new(),
            last_ack: None,
            last_sync_check: Instant::now(),
            is_stalled: false,
        }
    }

    /// When it returns, all that it submitted has committed.
    pub fn run(mut self) -> Break {
        let Err(mut cause) = self.follow();
        while let Err(failure) = self.settle(0) {
            cause = failure;
        }
        cause
    }

    fn follow(&mut self) -> Result<Infallible, Break> {
        let mut is_busy = false;
        loop {
            self.note_log_fault();
            let wants_ack = self.submit_received()?;
            // Under load, the shards run one batch while the next is read and parsed.
            self.settle(usize::from(is_busy && !wants_ack))?;
            self.acknowledge(wants_ack)?;
            is_busy = self.connection.receive()? == READ_BYTES;
        }
    }

    /// Submits the whole commands and transactions. Returns whether the primary asks what it has.
    fn submit_received(&mut self) -> Result<bool, Break> {
        let mut wants_ack = false;
        loop {
            let input = &self.connection.received()[self.draft.len_bytes..];
            let parsed = self.parser.parse(input, Limits::NONE);
            let request = parsed.map_err(|error| Break::Diverged(error.to_string()))?;
            let is_last = request.is_none();
            if let Some(request) = request {
                self.draft.add(request.args, self.server)?;
                self.draft.len_bytes += request.consumed;
            }
            let is_due = self.draft.len_bytes >= if is_last { 1 } else { READ_BYTES };
            if (is_due || self.draft.wants_ack) && !self.draft.is_in_transaction {
                wants_ack |= self.draft.wants_ack;
                self.submit()?;
            }
            if is_last {
                return Ok(wants_ack);
            }
        }
    }

    fn submit(&mut self) -> Result<(), Break> {
        let Server { hub, pause, replication, .. } = self.server;
        while hub.writers_must_wait()
            || hub.has_log_fault()
            || pause.current(Instant::now()).is_some()
        {
            if !replication.lock().orders.is_empty() {
                return Err(Break::Ordered);
            }
            std::thread::sleep(HOLD_INTERVAL);
            self.note_log_fault();
            self.acknowledge(false)?;
            self.connection.restart_timeout();
        }
        let next = Draft {
            builder: std::mem::take(&mut self.spare),
            db: self.draft.db,
            ..Draft::default()
        };
        let Draft { builder, calls, len_bytes, db, .. } = std::mem::replace(&mut self.draft, next);
        let stream = self.connection.received()[..len_bytes].to_vec();
        self.connection.consume(len_bytes);
        (self.end, *self.db) = (self.end + len_bytes as u64, db);
        let batch = hub.submit_relayed(builder, stream, db);
        self.submitted.push_back(Submitted { batch, calls, end: self.end });
        Ok(())
    }

    /// Waits for all but the newest `left` batches, and checks their replies.
    fn settle(&mut self, left: usize) -> Result<(), Break> {
        let mut reply = Vec::new();
        while self.submitted.len() > left {
            let Submitted { mut batch, calls, end } =
                self.submitted.pop_front().expect("it is there");
            while !batch.is_ready(&self.server.hub) {
                self.server.host.link_bell.wait(TICK);
                self.note_log_fault();
            }
            let mut answers = batch.answers();
            for _ in 0..calls {
                reply.clear();
                let args = answers.write_next(&mut reply).args;
                if let Some(error) = reply.strip_prefix(b"-") {
                    return Err(diverged(args, &String::from_utf8_lossy(error.trim_ascii())));
                }
            }
            drop(answers);
            (self.applied, self.spare) = (end, batch.recycle());
        }
        Ok(())
    }

    /// While the log takes nothing the data grows stale, and the primary's death would go unseen. So
    /// the link shows as down.
    fn note_log_fault(&mut self) {
        let is_stalled = self.server.hub.has_log_fault();
        if std::mem::replace(&mut self.is_stalled, is_stalled) != is_stalled
            && let Some(upstream) = &mut self.server.replication.lock().upstream
        {
            if is_stalled {
                (upstream.link, upstream.down_since) = (Link::Down, Some(Instant::now()));
                upstream.last_error = "this server's AOF cannot be written".to_owned();
            } else {
                (upstream.link, upstream.last_error) = (Link::Up, String::new());
            }
        }
    }

    fn acknowledge(&mut self, is_asked: bool) -> Result<(), Break> {
        let is_due = is_asked || self.last_ack.is_none_or(|at| at.elapsed() >= ACK_INTERVAL);
        let checks_log = is_due || self.last_sync_check.elapsed() >= TICK;
        if (checks_log && self.note_syncs()) || is_due {
            self.last_ack = Some(Instant::now());
            let [applied, synced] = [self.applied, self.synced].map(|offset| offset.to_string());
            let words = [b"REPLCONF", &b"ACK"[..], applied.as_bytes(), b"FACK", synced.as_bytes()];
            let has_log = self.synced > 0 || (self.has_log() && self.unsynced.is_empty());
            self.connection.send(&words[..if has_log { 5 } else { 3 }])?;
        }
        Ok(())
    }

    fn has_log(&self) -> bool {
        let configuration = &self.server.configuration;
        configuration.get().appendonly && !configuration.is_log_starting()
    }

    /// Returns whether the log has synced more of the stream.
    fn note_syncs(&mut self) -> bool {
        self.last_sync_check = Instant::now();
        if !self.has_log() {
            self.unsynced.clear();
            return false;
        }
        let (points, before) = (self.server.hub.log_points(), self.synced);
        if self.unsynced.back().map_or(self.synced, |(_, offset)| *offset) < self.applied {
            self.unsynced.push_back((points.issued, self.applied));
        }
        while let Some((_, offset)) = self.unsynced.pop_front_if(|(it, _)| *it <= points.synced) {
            self.synced = offset;
        }
        self.synced > before
    }
}

fn diverged(args: Args, cause: &str) -> Break {
    Break::Diverged(format!("{}: {cause}", quoted(&args[0]).to_uppercase()))
}

impl Draft {
    #[inline]
    fn add(&mut self, args: Args, server: &Server) -> Result<(), Break> {
        let Some(name) = args.get(0) else { return Ok(()) };
        let command = match Table::get().resolve(args) {
            Ok(command) => command,
            Err(_) if name.eq_ignore_ascii_case(b"hsetex") && args.len() > 1 => &*HSETEX,
            Err(unresolved) if unresolved.command.is_some() => {
                return Err(diverged(args, unresolved.error.text()));
            }
            Err(_) => return Err(diverged(args, "there is no such command here")),
        };
        if let Run::Data(_) = command.run {
            if !std::mem::replace(&mut self.is_caller_current, true) {
                self.builder.set_caller(&Caller { db: self.db, ..Caller::default() });
            }
            match without_condition(args).filter(|_| command.name == "set") {
                Some(plain) => self.builder.call(command, plain.get(0)),
                None => self.builder.call(command, args),
            }
            self.calls += 1;
            return Ok(());
        }
        match (command.name, self.is_in_transaction) {
            ("ping", _) => {}
            ("replconf", _) => {
                self.wants_ack |= args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(b"getack"))
            }
            ("select", _) => {
                let db = parse_i64(&args[1]).and_then(|db| u32::try_from(db).ok());
                let db = db.filter(|db| *db < server.hub.settings().databases);
                self.db = db.ok_or_else(|| diverged(args, "raise `databases` to the primary's"))?;
                self.is_caller_current = false;
            }
            ("multi", false) => {
                self.is_in_transaction = true;
                self.builder.begin_transaction(None);
            }
            ("exec", true) => {
                self.is_in_transaction = false;
                self.builder.end_transaction();
            }
            _ => return Err(diverged(args, "it has no place in the stream")),
        }
        Ok(())
    }
}

/// Valkey's `SET key value IFEQ old`. It is sent only if the condition held.
#[inline]
fn without_condition(args: Args) -> Option<CommandList> {
    let at = (3..args.len().min(9)).find(|at| args[*at].eq_ignore_ascii_case(b"ifeq"))?;
    let words = args.from(0).enumerate().filter(|(place, _)| !(at..at + 2).contains(place));
    Some(CommandList::of(&words.map(|(_, word)| word).collect::<Vec<_>>()))
}
