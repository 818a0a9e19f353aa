//! Writes data and logs as a standard AOF, in plain commands.
//!
//! Redis lets nothing expire while it loads an AOF, just as our own replay does. So a time that has
//! passed is written as it is: a later command may still remove it, and the key then lives on.
//!
//! Hash fields are the exception: on one whose time has passed, a loading Redis ignores HPERSIST and
//! starts HINCRBY from zero. So a history gives its fields their times only at its very end.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;

use anyhow::Context;
use shardkeep_aof::{LogDir, Survey, Unit, merge};
use shardkeep_rdb::stream::{Group, Idempotency, Retention, StreamId};
use shardkeep_rdb::{self as rdb, Contents, Kind, ValueType, Visitor};
use shardkeep_replication::Novelty;
use shardkeep_resp::{Args, DoubleText, parse_i64, put_command};
use shardkeep_store::codec;

use super::Target;
use super::data::Data;

const MOST_ELEMENTS: usize = 64;
const WRITE_BYTES: usize = 1 << 20;

/// The shortest commands that give `data`.
pub fn write_state(data: &Data, target: Target, file: &File) -> anyhow::Result<()> {
    let mut writer = AofWriter::new(file, target, false);
    writer.data(data)?;
    writer.flush_from(0)
}

/// A log's base, and then all its commands.
pub fn write_history(
    dir: &LogDir,
    mut survey: Survey,
    target: Target,
    file: &File,
) -> anyhow::Result<()> {
    let mut writer = AofWriter::new(file, target, true);
    let generations = std::mem::take(&mut survey.kept);
    writer.data(&Data::replay(dir, &survey)?)?;
    survey.kept = generations;
    merge(dir, &survey, |unit| writer.unit(unit))?;
    if writer.has_deferred {
        writer.final_field_expiry(&Data::replay(dir, &survey)?)?;
    }
    writer.flush_from(0)
}

struct AofWriter<'a> {
    file: &'a File,
    target: Target,
    defers_field_expiry: bool,
    has_deferred: bool,
    out: Vec<u8>,
    db: Option<u32>,
}

impl<'a> AofWriter<'a> {
    fn new(file: &'a File, target: Target, defers_field_expiry: bool) -> Self {
        Self { file, target, defers_field_expiry, has_deferred: false, out: Vec::new(), db: None }
    }

    fn data(&mut self, data: &Data) -> anyhow::Result<()> {
        for source in data.libraries() {
            self.put(&[b"FUNCTION", b"LOAD", source]);
        }
        for (db, entry) in data.entries() {
            self.select(db);
            self.key(entry.key(), &codec::dump(entry, false), entry.expiry_ms(), data.horizon_ms)?;
            self.flush_from(WRITE_BYTES)?;
        }
        Ok(())
    }

    fn unit(&mut self, unit: &Unit) -> anyhow::Result<()> {
        let is = |args: Args, name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        let dialect = self.target.dialect();
        let is_block = unit.is_transaction || unit.commands().any(|(_, it)| is(it, "restore"));
        if is_block {
            self.put(&[b"MULTI"]);
        }
        for (db, args) in unit.commands() {
            self.select(db);
            // A payload has an RDB version. A server that is too old for it would lose the key.
            if is(args, "restore") && args.len() > 3 {
                let expiry_ms = parse_i64(&args[2]).context("a RESTORE has no expiry time")?;
                self.put(&[b"DEL", &args[1]]);
                self.key(&args[1], &args[3], Some(expiry_ms).filter(|ms| *ms > 0), i64::MIN)?;
            } else if is(args, "hpexpireat") || is(args, "hpersist") {
                self.has_deferred = true;
            } else if let Some(novelty) = Novelty::of(args, 0).filter(|it| !it.is_known_to(dialect))
            {
                let substitute = novelty.substitute(args, dialect);
                self.out
                    .extend(substitute.context("that server cannot replay one of the commands")?);
            } else {
                self.out.extend_from_slice(args.encoded());
            }
        }
        if is_block {
            self.put(&[b"EXEC"]);
        }
        self.flush_from(WRITE_BYTES)
    }

    fn final_field_expiry(&mut self, data: &Data) -> anyhow::Result<()> {
        self.defers_field_expiry = false;
        for (db, entry) in data.entries().filter(|(_, entry)| entry.as_hash().is_some()) {
            let payload = codec::dump(entry, false);
            if let (value_type @ ValueType::HashExpiring, raw) = rdb::dump::open(&payload)? {
                self.select(db);
                self.field_expiry(entry.key(), &Contents::of(value_type, raw)?)?;
                self.flush_from(WRITE_BYTES)?;
            }
        }
        Ok(())
    }

    fn flush_from(&mut self, least_bytes: usize) -> anyhow::Result<()> {
        if self.out.len() >= least_bytes {
            self.file.write_all(&self.out)?;
            self.out.clear();
        }
        Ok(())
    }

    fn put(&mut self, words: &[&[u8]]) {
        put_command(&mut self.out, words);
    }

    fn select(&mut self, db: u32) {
        if self.db.replace(db) != Some(db) {
            self.put(&[b"SELECT", &text(db)]);
        }
    }

    fn key(
        &mut self,
        key: &[u8],
        payload: &[u8],
        expiry_ms: Option<i64>,
        horizon_ms: i64,
    ) -> anyhow::Result<()> {
        let (value_type, raw) = rdb::dump::open(payload)?;
        let mut adder = Adder { out: &mut self.out, key, expiry_ms, name: b"", words: Vec::new() };
        match value_type.kind() {
            Kind::String => return Ok(rdb::decode(value_type, raw, &mut adder)?),
            Kind::Stream => self.stream(key, Contents::of(value_type, raw)?),
            Kind::Hash => {
                let mut hash = Contents::of(value_type, raw)?;
                hash.drop_fields_expired_before(horizon_ms);
                hash.fields.iter().for_each(|(name, value, _)| adder.add(b"HSET", &[name, value]));
                adder.flush();
                self.field_expiry(key, &hash)?;
            }
            _ => {
                rdb::decode(value_type, raw, &mut adder)?;
                adder.flush();
            }
        }
        if let Some(expiry_ms) = expiry_ms {
            self.put(&[b"PEXPIREAT", key, &text(expiry_ms)]);
        }
        Ok(())
    }

    fn field_expiry(&mut self, key: &[u8], hash: &Contents) -> anyhow::Result<()> {
        let mut by_time = BTreeMap::<i64, Vec<&[u8]>>::new();
        for (name, _, expiry_ms) in &hash.fields {
            if let Some(ms) = expiry_ms {
                by_time.entry(*ms).or_default().push(name);
            }
        }
        if self.defers_field_expiry {
            self.has_deferred |= !by_time.is_empty();
            return Ok(());
        }
        for (ms, names) in by_time {
            self.target.ensure_field_expiry(key)?;
            for names in names.chunks(MOST_ELEMENTS) {
                let head = [b"HPEXPIREAT", key, &text(ms), b"FIELDS", &text(names.len())];
                self.put(&[&head[..], names].concat());
            }
        }
        Ok(())
    }

    /// XCLAIM and XIDMPRECORD take only an entry that exists, so one that is gone is there for a while.
    fn stream(&mut self, key: &[u8], Contents { entries, stream, .. }: Contents) {
        let stream = self.target.dialect().fit_stream(stream);
        let metadata = stream.metadata;
        let consumers = stream.groups.iter().flat_map(|group| &group.consumers);
        let released = stream.groups.iter().flat_map(|group| &group.released);
        let pending = consumers.flat_map(|it| &it.pending).chain(released).map(|it| it.id);
        let recorded = stream.idempotency.producers.iter().flat_map(|it| &it.ids).map(|it| it.1);
        let mut gone: BTreeSet<_> = pending.chain(recorded).collect();
        let mut all = BTreeMap::from_iter(entries);
        gone.retain(|id| !all.contains_key(id));
        let first_id = all.keys().next().copied().unwrap_or(StreamId::MAX);
        all.extend(gone.iter().map(|id| (*id, vec![Vec::new(); 2])));
        if all.is_empty() {
            self.put(&[b"XADD", key, b"MAXLEN", b"0", b"0-1", b"", b""]);
        }
        for (id, fields) in &all {
            let fields: Vec<_> = fields.iter().map(Vec::as_slice).collect();
            self.put(&[&[b"XADD", key, &id_text(*id)], &fields[..]].concat());
        }
        stream.groups.iter().for_each(|group| self.group(key, group));
        self.idempotency(key, &stream.idempotency);
        // Unlike XDEL, a trim leaves the highest deleted id alone.
        gone.range(first_id..).for_each(|id| self.put(&[b"XDEL", key, &id_text(*id)]));
        if gone.first().is_some_and(|id| *id < first_id) {
            self.put(&[b"XTRIM", key, b"MAXLEN", &text(metadata.length)]);
        }
        let (last, deleted) = (id_text(metadata.last_id), id_text(metadata.max_deleted_id));
        let added = text(metadata.entries_added);
        self.put(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted]);
        // These come last, since some servers hold a group's count to the stream's.
        for group in &stream.groups {
            let (id, read) = (id_text(group.last_delivered_id), group.entries_read);
            let read = read.map_or(text(-1), text);
            self.put(&[b"XGROUP", b"SETID", key, &group.name, &id, b"ENTRIESREAD", &read]);
        }
    }

    fn group(&mut self, key: &[u8], group: &Group) {
        self.put(&[b"XGROUP", b"CREATE", key, &group.name, b"0"]);
        for consumer in &group.consumers {
            if consumer.pending.is_empty() {
                self.put(&[b"XGROUP", b"CREATECONSUMER", key, &group.name, &consumer.name]);
            }
            for pending in &consumer.pending {
                let (time, count) = (text(pending.delivered_ms), text(pending.deliveries));
                let claim =
                    [b"XCLAIM", key, &group.name, &consumer.name, b"0", &id_text(pending.id)];
                let terms = [&b"TIME"[..], &time, b"RETRYCOUNT", &count, b"JUSTID", b"FORCE"];
                self.put(&[claim, terms].concat());
            }
        }
        for released in &group.released {
            let nack = [b"XNACK", key, &group.name, b"FAIL", b"IDS", b"1", &id_text(released.id)];
            self.put(&[&nack[..], &[b"RETRYCOUNT", &text(released.deliveries), b"FORCE"]].concat());
        }
    }

    fn idempotency(&mut self, key: &[u8], Idempotency { retention, producers, .. }: &Idempotency) {
        if *retention != Retention::default() {
            let (seconds, ids) = (text(retention.seconds), text(retention.ids));
            self.put(&[b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &ids]);
        }
        for producer in producers {
            for (own_id, id) in &producer.ids {
                self.put(&[b"XIDMPRECORD", key, &producer.name, own_id, &id_text(*id)]);
            }
        }
    }
}

fn text(number: impl ToString) -> Vec<u8> {
    number.to_string().into_bytes()
}

fn id_text(id: StreamId) -> Vec<u8> {
    format!("{}-{}", id.ms, id.sequence).into_bytes()
}

/// Gathers a value's elements into the commands that add them.
struct Adder<'a> {
    out: &'a mut Vec<u8>,
    key: &'a [u8],
    expiry_ms: Option<i64>,
    name: &'static [u8],
    words: Vec<Vec<u8>>,
}

impl Adder<'_> {
    fn add(&mut self, name: &'static [u8], element: &[&[u8]]) {
        self.name = name;
        self.words.extend(element.iter().map(|word| word.to_vec()));
        let is_long = self.words.iter().map(Vec::len).sum::<usize>() >= WRITE_BYTES;
        if is_long || self.words.len() == MOST_ELEMENTS * element.len() {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if !self.words.is_empty() {
            let words =
                [self.name, self.key].into_iter().chain(self.words.iter().map(Vec::as_slice));
            put_command(self.out, &words.collect::<Vec<_>>());
            self.words.clear();
        }
    }
}

impl Visitor for Adder<'_> {
    fn string(&mut self, value: &[u8]) -> Result<(), rdb::Error> {
        match self.expiry_ms {
            Some(ms) => {
                put_command(self.out, &[b"SET", self.key, value, b"PXAT", &text(ms.max(1))])
            }
            None => put_command(self.out, &[b"SET", self.key, value]),
        }
        Ok(())
    }

    fn list_element(&mut self, element: &[u8]) -> Result<(), rdb::Error> {
        self.add(b"RPUSH", &[element]);
        Ok(())
    }

    fn set_member(&mut self, member: &[u8]) -> Result<(), rdb::Error> {
        self.add(b"SADD", &[member]);
        Ok(())
    }

    fn sorted_set_member(&mut self, member: &[u8], score: f64) -> Result<(), rdb::Error> {
        self.add(b"ZADD", &[DoubleText::of(score).as_ref(), member]);
        Ok(())
    }
}
