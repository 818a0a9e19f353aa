//! XREAD and XREADGROUP.

use shardkeep_resp::CommandList;
use shardkeep_store::value::{ConsumerGroup, Record, Stream, StreamBody, StreamId, StreamMut};
use smallvec::SmallVec;

use super::budget::{Budget, bare_bytes, header_bytes, record_bytes};
use super::claim::{Claim, elapsed_ms, one_more};
use super::group::consumer_created;
use super::id::{self, Ids};
use super::range::{put_id_and_fields, put_record};
use super::request::Request;
use super::{Words, lag, no_key_or_group};
use crate::families::prelude::*;

/// What `>` stands for.
const UNDELIVERED: StreamId = StreamId::MAX;
/// A consumer that waits with CLAIM looks this often at most for entries that it does not know of.
const SHORTEST_LOOK_MS: i64 = 100;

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
    let mut budget = request.budget;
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
        if let Some((body, first)) = body.and_then(|body| Some((body, first_unread(body, id)?)))
            && let Some(left) = budget.for_stream(key, out)
        {
            budget = left;
            let records = body.rising(first..=StreamId::MAX);
            let count = records.clone().take_while(|it| budget.take(|| record_bytes(*it))).count();
            ready.push((key, count, records));
        }
    }
    if ready.is_empty() {
        drop(ready);
        request.wait(db, out, None, || {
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
    for (key, count, records) in ready {
        put_key(out, key);
        out.array(count);
        records.take(count).for_each(|record| put_record(out, record));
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
    // An entry that is delivered from now on cannot be idle enough any sooner.
    let next_idle_ms = request.claim_after_ms.map(|ms| ms.max(SHORTEST_LOOK_MS));
    let mut reader = Reader { request: &request, budget: request.budget, next_idle_ms };
    for ((key, _), id) in request.streams().zip(ids) {
        let claim = Claim { key, group, consumer, time_ms: db.now_ms(), ..Claim::default() };
        answers += usize::from(match is_single {
            true => reader.read(db, claim, id, out)?,
            false => reader.read(db, claim, id, &mut aside)?,
        });
    }
    if answers == 0 {
        out.rewind(start);
        request.wait(db, out, reader.next_idle_ms.map(i64::cast_unsigned), || None);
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

/// A pending entry that CLAIM takes, with what the reply says of its last delivery.
#[derive(Clone, Copy)]
struct Idle<'a> {
    record: Record<'a>,
    idle_ms: i64,
    deliveries: u64,
}

impl<'a> Idle<'a> {
    /// With CLAIM, new entries have the same form.
    fn undelivered(record: Record<'a>) -> Self {
        Self { record, idle_ms: 0, deliveries: 0 }
    }

    fn reply_bytes(self) -> usize {
        record_bytes(self.record)
            + header_bytes(self.idle_ms as u64)
            + header_bytes(self.deliveries)
    }

    fn put(self, out: &mut Reply) {
        out.array(4);
        put_id_and_fields(out, self.record);
        out.integer(self.idle_ms);
        out.integer(self.deliveries.cast_signed());
    }
}

/// One consumer's read, as it goes through the streams.
struct Reader<'a> {
    request: &'a Request<'a>,
    budget: Budget,
    /// With CLAIM: how long it may take until another entry is idle enough.
    next_idle_ms: Option<i64>,
}

/// What a read did to one group, for the log.
#[derive(Default)]
struct Changes {
    /// Each with its new count of deliveries.
    claimed: Vec<(StreamId, u64)>,
    assigned: Ids,
    place: Option<(StreamId, Option<i64>)>,
}

impl Reader<'_> {
    /// Reads one stream that has the group. False if it has nothing to say.
    fn read(
        &mut self,
        db: &mut Db,
        claim: Claim,
        after: StreamId,
        out: &mut Reply,
    ) -> Result<bool> {
        let found = db.edit::<StreamMut>(claim.key)?.and_then(|it| it.into_group(claim.group));
        let (body, group) = found.expect("every group was looked up");
        let (is_new_consumer, start) = (group.see(claim.consumer, claim.time_ms), out.mark());
        let first_time = Claim { count: Some(1), is_forced: true, is_quiet: true, ..claim };
        let mut changes = Changes::default();
        if let Some(mut budget) = self.budget.for_stream(claim.key, out) {
            changes = match after.successor() {
                Some(first) => redeliver((body, group), &claim, first, &mut budget, out),
                None => self.deliver((body, group), &first_time, &mut budget, out),
            };
            if out.mark() > start {
                self.budget = budget;
            }
        }

        if is_new_consumer {
            consumer_created(db, claim.key, claim.group, claim.consumer);
        }
        // With the counts spelled out, a replica that was not told of an XNACK agrees again.
        for run in changes.claimed.chunk_by(|a, b| a.1 == b.1) {
            let ids: Ids = run.iter().map(|(id, _)| *id).collect();
            Claim { count: Some(run[0].1), ..first_time }.log(db, &ids);
            db.shard_mut(claim.key).stats.changes += ids.len() as u64;
        }
        if after == UNDELIVERED { &first_time } else { &claim }.log(db, &changes.assigned);
        if let Some(place) = changes.place {
            claim.log_place(db, 1, place);
        }
        Ok(out.mark() > start)
    }

    /// Gives the entries that are idle enough, and then those that are new to the group.
    fn deliver(
        &mut self,
        (body, group): (StreamBody, &mut ConsumerGroup),
        claim: &Claim,
        budget: &mut Budget,
        out: &mut Reply,
    ) -> Changes {
        let (needs_ack, claims) = (self.request.needs_ack, self.request.claim_after_ms.is_some());
        let idle = self.find_idle((body, group), claim.time_ms, budget);
        let first = first_unread(body, group.last_delivered_id);
        let unread = first.map(|first| body.rising(first..=StreamId::MAX)).into_iter().flatten();
        let bytes =
            |it| if claims { Idle::undelivered(it).reply_bytes() } else { record_bytes(it) };
        let count = unread.clone().take_while(|record| budget.take(|| bytes(*record))).count();
        let mut changes = Changes::default();
        if idle.len() + count == 0 {
            return changes;
        }

        put_key(out, claim.key);
        out.array(idle.len() + count);
        for entry in &idle {
            let (id, deliveries) = (entry.record.id, one_more(entry.deliveries));
            entry.put(out);
            group.assign(id, claim.consumer, claim.time_ms, deliveries);
            changes.claimed.push((id, deliveries));
        }
        for record in unread.take(count) {
            if claims {
                Idle::undelivered(record).put(out)
            } else {
                put_record(out, record)
            }
            lag::advance(&body.counters, group, record.id);
            if needs_ack {
                claim.assign(group, record.id);
                changes.assigned.push(record.id);
            }
        }
        if needs_ack || !idle.is_empty() {
            claim.mark_active(group, claim.time_ms);
        }
        changes.place = (count > 0).then_some((group.last_delivered_id, group.entries_read));
        changes
    }

    /// As in Redis, a pending id whose entry is gone is passed over, and stays.
    fn find_idle<'s>(
        &mut self,
        (body, group): (StreamBody<'s>, &mut ConsumerGroup),
        now_ms: i64,
        budget: &mut Budget,
    ) -> Vec<Idle<'s>> {
        let mut found = Vec::new();
        let Some(least_ms) = self.request.claim_after_ms else { return found };
        for (id, delivery) in group.in_claim_order() {
            let idle_ms = elapsed_ms(delivery.time_ms, now_ms);
            if idle_ms < least_ms {
                self.next_idle_ms = self.next_idle_ms.min(Some(least_ms - idle_ms));
                break;
            }
            let Some(record) = body.get(id) else { continue };
            let entry = Idle { record, idle_ms, deliveries: delivery.count };
            if !budget.take(|| entry.reply_bytes()) {
                break;
            }
            found.push(entry);
        }
        found
    }
}

/// Gives the consumer's pending entries again. Those that still exist count as delivered.
fn redeliver(
    (body, group): (StreamBody, &mut ConsumerGroup),
    claim: &Claim,
    first: StreamId,
    budget: &mut Budget,
    out: &mut Reply,
) -> Changes {
    let consumer = group.consumer(claim.consumer).expect("it was seen");
    let bytes = |id| body.get(id).map_or_else(|| bare_bytes(id) + header_bytes(0), record_bytes);
    let pending = consumer.pending_from(first);
    let mut ids: Ids = pending.take_while(|id| budget.take(|| bytes(*id))).collect();
    put_key(out, claim.key);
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
    Changes { assigned: ids, ..Changes::default() }
}
