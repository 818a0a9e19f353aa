//! One shard that runs commands one by one, with no engine, log or snapshot.
//!
//! It shares the commands' code with the server, which the differential tests compare with Redis.
//! It keeps no effects, so nothing that it says depends on what the server logs.

use std::sync::Arc;

use shardkeep_commands::{Caller, Command, Db, Event, Settings, Shard, Table, Waiter};
use shardkeep_resp::{Args, CommandList, bulk_reply_len, split_header};
use shardkeep_store::value::HashMut;
use shardkeep_store::{Edit, Entry, Kind};

pub struct Reference {
    pub shard: Shard,
    settings: Settings,
    /// The waiters that were served and have not been collected.
    pub served: Vec<Arc<Waiter>>,
}

/// Who sends a command, and when.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub caller: &'a Caller,
    pub now_ms: i64,
    pub is_in_transaction: bool,
}

/// A transaction's commands must share one of these, since it remembers whom to serve at the end.
pub struct Session<'a> {
    db: Db<'a>,
    setting: Setting<'a>,
    served: &'a mut Vec<Arc<Waiter>>,
}

impl Reference {
    pub fn new(shard: Shard, settings: Settings) -> Self {
        Self { shard, settings, served: Vec::new() }
    }

    pub fn session<'a>(&'a mut self, setting: Setting<'a>) -> Session<'a> {
        let db = Db::new(std::slice::from_mut(&mut self.shard), 1, &self.settings, setting.now_ms);
        Session { db, setting, served: &mut self.served }
    }

    /// Runs a command of the oracle's own.
    fn run_alone(&mut self, db: u32, now_ms: i64, words: &[&[u8]]) {
        let caller = Caller { db, ..Caller::default() };
        let mut session =
            self.session(Setting { caller: &caller, now_ms, is_in_transaction: false });
        session.run_words(words);
        session.finish();
    }

    /// Deletes a key whether it has expired or not, and tells those who watch it or wait for it.
    pub fn evict(&mut self, db: u32, key: &[u8]) {
        self.run_alone(db, 0, &[b"DEL", key]);
    }

    /// Deletes a key that has expired. Any write does that first, even one that changes nothing.
    pub fn expire(&mut self, db: u32, key: &[u8], now_ms: i64) {
        self.run_alone(db, now_ms, &[b"LPUSHX", key, b""]);
    }

    /// Deletes the expired fields of a hash that has others. Returns how many there were.
    pub fn expire_fields(&mut self, db: u32, key: &[u8], now_ms: i64) -> usize {
        let entry = self.shard.keyspace.edit(db, key).filter(|entry| entry.kind() == Kind::Hash);
        let (Some(mut hash), mut count) = (entry.map(HashMut::of), 0) else { return 0 };
        while hash.view().may_have_due(now_ms) {
            count += hash.remove_due(now_ms).len();
        }
        // A large hash does not always know that these were its last.
        if self.get(db, key).is_some_and(Entry::is_emptied) {
            self.shard.keyspace.remove(db, key);
        }
        count
    }

    pub fn get(&self, db: u32, key: &[u8]) -> Option<&Entry> {
        self.shard.keyspace.get(db, key)
    }
}

impl Session<'_> {
    /// Appends the reply, unless the command blocks.
    pub fn run(
        &mut self,
        command: &'static Command,
        args: Args,
        out: &mut Vec<u8>,
    ) -> Option<Arc<Waiter>> {
        let (Setting { caller, is_in_transaction, .. }, start) = (self.setting, out.len());
        self.db.execute(command, args, caller, (0, is_in_transaction.then_some(0)), out);
        self.db.take_waiter().inspect(|_| out.truncate(start))
    }

    pub fn run_words(&mut self, words: &[&[u8]]) -> Vec<u8> {
        let (list, mut reply) = (CommandList::of(words), Vec::new());
        let command = Table::get().resolve(list.get(0)).ok().expect("a known command");
        self.run(command, list.get(0), &mut reply);
        reply
    }

    /// Runs an SPOP so that it takes the members that the server's reply names. Returns how many
    /// those are, or `None` if that reply was not possible.
    pub fn pop_as_told(&mut self, args: Args, told: &[u8]) -> Option<usize> {
        // As any write, it first deletes the key if that has expired.
        self.run_words(&[b"XDEL", &args[1], b"0-0"]);
        let size = self.run_words(&[b"SCARD", &args[1]]);
        let Some((size, _)) = split_header(&size) else { return (size == told).then_some(0) };
        let (count, mut rest) = match args.get(2) {
            Some(wanted) => {
                let count = size.min(shardkeep_resp::parse_i64(wanted)?);
                (count, told.strip_prefix(format!("*{count}\r\n").as_bytes())?)
            }
            None if size == 0 => (0, told.strip_prefix(b"$-1\r\n")?),
            None => (1, told),
        };
        for _ in 0..count {
            let (len, member) = split_header(rest).filter(|_| rest.starts_with(b"$"))?;
            let member = member.get(..usize::try_from(len).ok()?)?;
            (self.run_words(&[b"SREM", &args[1], member]) == b":1\r\n").then_some(())?;
            rest = rest.get(bulk_reply_len(rest)..)?;
        }
        rest.is_empty().then_some(count as usize)
    }

    /// Whether the reply names a key that exists.
    pub fn could_be_random_key(&mut self, told: &[u8]) -> bool {
        let key = split_header(told).and_then(|(len, rest)| rest.get(..len.try_into().ok()?));
        key.is_some_and(|key| self.run_words(&[b"EXISTS", key]) == b":1\r\n")
    }

    pub fn finish(mut self) {
        self.db.serve_waiters();
        for (_, event) in self.db.into_events() {
            if let Event::Served(waiter) = event {
                self.served.push(waiter);
            }
        }
    }
}
