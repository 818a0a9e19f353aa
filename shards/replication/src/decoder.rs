//! Parses a primary's stream into large batches, each under one ticket, so that the shards run it in
//! parallel and log it as they log any write. A batch never ends inside a transaction.

use std::sync::Arc;

use shardkeep_commands::{Caller, Run, Special, Table, quoted};
use shardkeep_engine::{BatchBuilder, Hub, InFlight};
use shardkeep_rdb::{self as rdb, Unheld};
use shardkeep_resp::{Args, CommandList, Limits, RequestParser, parse_i64};

/// The primary sent what cannot be applied, so the data is no longer the primary's at any offset.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Diverged(pub String);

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

/// Lasts as long as one connection.
pub struct Decoder {
    parser: RequestParser,
    draft: Draft,
    spare: BatchBuilder,
    batch_bytes: usize,
    /// How many commands on data that cannot be held here it has passed over, if it does that.
    skipped: Option<u64>,
}

/// A piece of the stream that has its ticket.
pub struct Relayed {
    batch: InFlight,
    calls: usize,
    pub len_bytes: usize,
    /// The database that is selected where it ends.
    pub db: u32,
    /// The primary asks how much the replica has.
    pub wants_ack: bool,
}

impl Decoder {
    /// For a stream that has `db` selected. A batch is full at `batch_bytes`.
    pub fn new(db: u32, batch_bytes: usize) -> Self {
        let (parser, spare) = Default::default();
        Self { parser, draft: Draft { db, ..Draft::default() }, spare, batch_bytes, skipped: None }
    }

    /// `rdb-skip-module-data`.
    pub fn skipping_unheld(self, skips: bool) -> Self {
        Self { skipped: skips.then_some(0), ..self }
    }

    pub fn skipped_commands(&self) -> u64 {
        self.skipped.unwrap_or(0)
    }

    /// Parses on in `received`, which is all that has come and is not submitted. True if a batch is
    /// due for [`Self::submit`], and false if that needs more bytes.
    pub fn parse(&mut self, hub: &Hub, received: &[u8]) -> Result<bool, Diverged> {
        loop {
            let parsed = self.parser.parse(&received[self.draft.len_bytes..], Limits::NONE);
            let request = parsed.map_err(|error| Diverged(error.to_string()))?;
            let is_last = request.is_none();
            if let Some(request) = request {
                match &mut self.skipped {
                    Some(count) => *count += u64::from(self.draft.add_or_skip(request.args, hub)?),
                    None => self.draft.add(request.args, hub)?,
                }
                self.draft.len_bytes += request.consumed;
            }
            let is_due = self.draft.len_bytes >= if is_last { 1 } else { self.batch_bytes };
            if (is_due || self.draft.wants_ack) && !self.draft.is_in_transaction {
                return Ok(true);
            } else if is_last {
                return Ok(false);
            }
        }
    }

    /// Submits the batch that is due. The caller then drops its `len_bytes` from `received`.
    pub fn submit(&mut self, hub: &Arc<Hub>, received: &[u8]) -> Relayed {
        let builder = std::mem::take(&mut self.spare);
        let next = Draft { builder, db: self.draft.db, ..Draft::default() };
        let Draft { builder, calls, len_bytes, db, wants_ack, .. } =
            std::mem::replace(&mut self.draft, next);
        let batch = hub.submit_relayed(builder, received[..len_bytes].to_vec(), db);
        Relayed { batch, calls, len_bytes, db, wants_ack }
    }

    /// Checks the replies of a batch that is ready. Each of its commands succeeded on the primary.
    pub fn finish(&mut self, Relayed { mut batch, calls, .. }: Relayed) -> Result<(), Diverged> {
        let (mut answers, mut reply) = (batch.answers(), Vec::new());
        for _ in 0..calls {
            reply.clear();
            let args = answers.write_next(&mut reply).args;
            if self.skipped.is_some() && is_move(args) && reply.starts_with(b"-ERR no such key") {
                continue;
            } else if let Some(error) = reply.strip_prefix(b"-") {
                return Err(diverged(args, &String::from_utf8_lossy(error.trim_ascii())));
            }
        }
        drop(answers);
        self.spare = batch.recycle();
        Ok(())
    }
}

impl Relayed {
    /// Whether it has committed. The link is rung when this turns true.
    pub fn is_ready(&self, hub: &Hub) -> bool {
        self.batch.is_ready(hub)
    }
}

fn is(args: Args, at: usize, word: &str) -> bool {
    args.get(at).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
}

fn is_move(args: Args) -> bool {
    is(args, 0, "rename") || is(args, 0, "renamenx")
}

fn diverged(args: Args, cause: &str) -> Diverged {
    Diverged(format!("{}: {cause}", quoted(&args[0]).to_uppercase()))
}

impl Draft {
    /// Returns whether it was skipped. What a skipped value would replace is deleted, and any key
    /// that is moved or copied may be such a one.
    fn add_or_skip(&mut self, args: Args, hub: &Hub) -> Result<bool, Diverged> {
        let is_unheld = Unheld::written_with(args.from(0)).is_some();
        let (db, option) = (self.db, |name| (3..args.len()).find(|at| is(args, *at, name)));
        let replaced = if is_unheld && is(args, 0, "restore") {
            args.get(1)
        } else if is(args, 0, "copy") && option("replace").is_some() {
            let other = option("db").and_then(|at| parse_i64(args.get(at + 1)?)?.try_into().ok());
            self.db = other.filter(|db| *db < hub.settings().databases).unwrap_or(db);
            args.get(2)
        } else {
            args.get(2).filter(|target| is_move(args) && *target != &args[1])
        };
        if let Some(key) = replaced {
            self.is_caller_current = false;
            self.add(CommandList::of(&[b"DEL", key]).get(0), hub)?;
            (self.db, self.is_caller_current) = (db, false);
        }
        if is_unheld { Ok(true) } else { self.add(args, hub).map(|()| false) }
    }

    #[inline]
    fn add(&mut self, args: Args, hub: &Hub) -> Result<(), Diverged> {
        if args.is_empty() {
            return Ok(());
        }
        let command = match Table::get().resolve(args) {
            Ok(command) => command,
            Err(unresolved) if unresolved.command.is_some() => {
                return Err(diverged(args, unresolved.error.text()));
            }
            Err(_) => {
                return Err(match Unheld::written_with(args.from(0)) {
                    Some(unheld) => diverged(args, &rdb::Error::Unheld(unheld).to_string()),
                    None => diverged(args, "there is no such command here"),
                });
            }
        };
        if let Run::Data(_) = command.run {
            if !std::mem::replace(&mut self.is_caller_current, true) {
                self.builder.set_caller(&Caller { db: self.db, ..Caller::default() });
            }
            self.builder.call(command, args);
            self.calls += 1;
            return Ok(());
        }
        match (command.special, self.is_in_transaction) {
            (Some(Special::Ping), _) => {}
            (Some(Special::ReplConf), _) => {
                self.wants_ack |= args.get(1).is_some_and(|it| it.eq_ignore_ascii_case(b"getack"))
            }
            (Some(Special::Select), _) => {
                let db = parse_i64(&args[1]).and_then(|db| u32::try_from(db).ok());
                let db = db.filter(|db| *db < hub.settings().databases);
                self.db = db.ok_or_else(|| diverged(args, "raise `databases` to the primary's"))?;
                self.is_caller_current = false;
            }
            (Some(Special::Multi), false) => {
                self.is_in_transaction = true;
                self.builder.begin_transaction(None);
            }
            (Some(Special::Exec), true) => {
                self.is_in_transaction = false;
                self.builder.end_transaction();
            }
            _ => return Err(diverged(args, "it has no place in the stream")),
        }
        Ok(())
    }
}
