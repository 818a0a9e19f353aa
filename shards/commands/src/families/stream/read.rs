//! XREAD and XREADGROUP.

use std::ops::Range;

use shardkeep_resp::{CommandList, parse_i64};
use shardkeep_store::value::{ConsumerGroup, Stream, StreamBody, StreamId, StreamMut};
use smallvec::SmallVec;

use super::claim::Claim;
use super::group::consumer_created;
use super::id::{self, Ids};
use super::range::{put_record, put_records};
use super::{Words, lag, no_key_or_group};
use crate::db::Block;
use crate::families::prelude::*;

/// What `>` stands for.
const UNDELIVERED: StreamId = StreamId::MAX;

pub(super) fn keys(args: Args) -> (Option<usize>, Range<usize>) {
    let mut at = 1;
    while let Some(arg) = args.get(at) {
        at += match Keyword::of(arg).get() {
            b"block" | b"count" => 2,
            b"group" => 3,
            b"noack" => 1,
            b"streams" => return (None, keys_from(args, at + 1).unwrap_or_default()),
            _ => break,
        };
    }
    (None, 0..0)
}

/// The first half of the arguments from `first` on.
fn keys_from(args: Args, first: usize) -> Option<Range<usize>> {
    let left = args.len() - first;
    left.is_multiple_of(2).then_some(first..first + left / 2)
}

struct Request<'a> {
    args: Args<'a>,
    keys: Range<usize>,
    count: usize,
    /// Zero waits for ever.
    block_ms: Option<u64>,
    /// With its consumer.
    group: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, now_ms: i64, is_grouped: bool) -> Result<Self> {
        let mut request = Self {
            args,
            keys: 0..0,
            count: usize::MAX,
            block_ms: None,
            group: None,
            needs_ack: true,
        };
        let only_grouped = |option| match is_grouped {
            true => Ok(()),
            false => Err(Error::from(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        let mut at = 1;
        loop {
            let keyword = Keyword::of(args.get(at).ok_or(Error::SYNTAX)?);
            at += match (keyword.get(), args.get(at + 1), args.get(at + 2)) {
                (b"block", Some(time), _) => {
                    request.block_ms = Some(timeout_ms(time, now_ms)?);
                    2
                }
                (b"count", Some(count), _) => {
                    let count = parse::integer(count)?;
                    request.count = if count > 0 { count as usize } else { usize::MAX };
                    2
                }
                (b"group", Some(group), Some(consumer)) => {
                    only_grouped("GROUP")?;
                    request.group = Some((group, consumer));
                    3
                }
                (b"noack", ..) => {
                    only_grouped("NOACK")?;
                    request.needs_ack = false;
                    1
                }
                (b"streams", Some(_), _) => break,
                _ => return Err(Error::SYNTAX),
            };
        }
        request.keys = keys_from(args, at + 1).ok_or_else(|| {
            let (name, sign) = if is_grouped { ("xreadgroup", '>') } else { ("xread", '$') };
            format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{sign}' \
                 must be specified."
            )
        })?;
        Ok(request)
    }

    /// Each key, with its id.
    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.args.from(self.keys.start).zip(self.args.from(self.keys.end))
    }

    /// There is nothing to give yet.
    fn wait(&self, db: &mut Db, out: &mut Reply, retry_as: impl FnOnce() -> Option<CommandList>) {
        if let Some(block_ms) = self.block_ms.filter(|_| db.may_block()) {
            db.block(Block {
                keys: self.keys.clone(),
                kind: Kind::Stream,
                timeout_ms: (block_ms > 0).then_some(block_ms),
                needs_key: self.group.is_some(),
                retry_as: retry_as(),
            });
        }
        out.null_array();
    }
}

fn timeout_ms(arg: &[u8], now_ms: i64) -> Result<u64> {
    match parse_i64(arg).ok_or(Error::new("ERR timeout is not an integer or out of range"))? {
        ..0 => Err(Error::new("ERR timeout is negative")),
        ms if ms > i64::MAX - now_ms => Err(Error::new("ERR timeout is out of range")),
        ms => Ok(ms as u64),
    }
}

fn put_stream_count(out: &mut Reply, count: usize) {
    if out.is_resp3() { out.map(count) } else { out.array(count) }
}

fn put_key(out: &mut Reply, key: &[u8]) {
    if !out.is_resp3() {
        out.array(2);
    }
    out.bulk(key);
}

/// The first id after `id`, if the stream has an entry from there on.
fn first_unread(body: StreamBody, id: StreamId) -> Option<StreamId> {
    id.successor().filter(|_| body.top_id() > Some(id))
}

pub(super) fn xread(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let request = Request::parse(args, db.now_ms(), false)?;
    let (mut ids, mut ready) = (Ids::new(), SmallVec::<[_; 2]>::new());
    for (key, id) in request.streams() {
        let body = db.read::<Stream>(key)?.map(|stream| stream.body);
        let id = match id {
            b"$" => body.map(|body| body.counters.last_id).unwrap_or_default(),
            b"+" => body.and_then(|body| body.top_id()?.predecessor()).unwrap_or_default(),
            b">" => Err(Error::new(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP \
                 <group> <consumer> option.",
            ))?,
            id => id::exact(id)?,
        };
        ids.push(id);
        ready.extend(body.and_then(|body| Some((key, body, first_unread(body, id)?))));
    }
    if ready.is_empty() {
        drop(ready);
        request.wait(db, out, || {
            // `$` must go on meaning the last id of this moment.
            let texts: Vec<_> = ids.into_iter().map(id::text).collect();
            let mut words: Words = args.from(0).collect();
            let id_words = words[request.keys.end..].iter_mut().zip(&texts);
            id_words.filter(|(word, _)| **word == b"$").for_each(|(word, text)| *word = text);
            Some(CommandList::of(&words))
        });
        return Ok(());
    }
    put_stream_count(out, ready.len());
    for (key, body, first) in ready {
        put_key(out, key);
        put_records(out, body.rising(first..=StreamId::MAX).take(request.count));
    }
    Ok(())
}

pub(super) fn xreadgroup(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let request = Request::parse(args, db.now_ms(), true)?;
    let (group, consumer) =
        request.group.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let mut ids = Ids::new();
    for (key, id) in request.streams() {
        if db.read::<Stream>(key)?.and_then(|stream| stream.group(group)).is_none() {
            let cause = no_key_or_group(key, group);
            return Err(format!("{cause} in XREADGROUP with GROUP option").into());
        }
        ids.push(match id {
            b">" => UNDELIVERED,
            [sign @ (b'$' | b'+')] => return Err(meaningless(char::from(*sign))),
            id => id::exact(id)?,
        });
    }

    // How many streams answer is known only afterwards, so the answers of several are put aside.
    let (start, mut answers) = (out.mark(), 0);
    let mut later = Vec::new();
    let is_single = ids.len() == 1;
    if is_single {
        put_stream_count(out, 1);
    }
    let mut aside = Reply::new(&mut later, out.protocol());
    for ((key, _), id) in request.streams().zip(ids) {
        let claim = Claim { key, group, consumer, time_ms: db.now_ms(), ..Claim::default() };
        answers += usize::from(match is_single {
            true => read_one(db, &request, claim, id, out)?,
            false => read_one(db, &request, claim, id, &mut aside)?,
        });
    }
    if answers == 0 {
        out.rewind(start);
        request.wait(db, out, || None);
    } else if !is_single {
        put_stream_count(out, answers);
        out.raw(&later);
    }
    Ok(())
}

fn meaningless(sign: char) -> Error {
    Error::from(format!(
        "ERR The {sign} ID is meaningless in the context of XREADGROUP: you want to read the \
         history of this consumer by specifying a proper ID, or use the > ID to get new messages. \
         The {sign} ID would just return an empty result set."
    ))
}

/// Reads one stream that has the group. False if it has nothing to say.
fn read_one(
    db: &mut Db,
    request: &Request,
    mut claim: Claim,
    after: StreamId,
    out: &mut Reply,
) -> Result<bool> {
    let found = db.edit::<StreamMut>(claim.key)?.and_then(|stream| stream.into_group(claim.group));
    let (body, group) = found.expect("every group was looked up");
    let is_new_consumer = group.see(claim.consumer, claim.time_ms);
    let (mut assigned, mut place) = (Ids::new(), None);
    if let Some(first) = after.successor() {
        put_key(out, claim.key);
        assigned = redeliver(body, group, &claim, first, request.count, out);
    } else if let Some(first) = first_unread(body, group.last_delivered_id) {
        claim = Claim { count: Some(1), is_forced: true, is_quiet: true, ..claim };
        let records = body.rising(first..=StreamId::MAX).take(request.count);
        put_key(out, claim.key);
        out.array(records.clone().count());
        for record in records {
            put_record(out, record);
            lag::advance(&body.counters, group, record.id);
            if request.needs_ack {
                claim.assign(group, record.id);
                assigned.push(record.id);
            }
        }
        if request.needs_ack {
            claim.mark_active(group, claim.time_ms);
        }
        place = Some((group.last_delivered_id, group.entries_read));
    }

    if is_new_consumer {
        consumer_created(db, claim.key, claim.group, claim.consumer);
    }
    claim.log(db, &assigned);
    if let Some(place) = place {
        claim.log_place(db, 1, place);
    }
    Ok(after != UNDELIVERED || place.is_some())
}

/// Gives the consumer's pending entries again, and returns the ids of those that still exist.
fn redeliver(
    body: StreamBody,
    group: &mut ConsumerGroup,
    claim: &Claim,
    first: StreamId,
    count: usize,
    out: &mut Reply,
) -> Ids {
    let consumer = group.consumer(claim.consumer).expect("it was seen");
    let mut ids: Ids = consumer.pending_from(first).take(count).collect();
    out.array(ids.len());
    ids.retain(|id| {
        let record = body.get(*id);
        if let Some(record) = record {
            put_record(out, record);
            claim.assign(group, *id);
        } else {
            out.array(2);
            out.bulk(id::text(*id));
            out.null_array();
        }
        record.is_some()
    });
    ids
}
