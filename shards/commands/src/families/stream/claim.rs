//! Hands pending entries to a consumer.
//!
//! Every delivery, XREADGROUP's too, is logged as an XCLAIM of just the ids that it changed, with
//! their time spelled out.

use shardkeep_resp::parse_i64;
use shardkeep_store::value::{ConsumerGroup, Delivery, Record, StreamBody, StreamId, StreamMut};

use super::group::consumer_created;
use super::id::{self, Ids};
use super::range::put_record;
use super::{Words, log_ids, log_unwatched, no_key_or_group};
use crate::families::prelude::*;

/// How many pending ids XAUTOCLAIM looks at for each one that it may claim.
const LOOKS_PER_CLAIM: usize = 10;
/// A count of deliveries stays here. XNACK FATAL marks an entry with it.
pub(super) const MOST_DELIVERIES: u64 = i64::MAX as u64;

/// Who gets entries, and on what terms.
#[derive(Clone, Copy, Default)]
pub(super) struct Claim<'a> {
    pub(super) key: &'a [u8],
    pub(super) group: &'a [u8],
    pub(super) consumer: &'a [u8],
    pub(super) time_ms: i64,
    /// The delivery count to set. Otherwise it goes up by one, unless `is_quiet`.
    pub(super) count: Option<u64>,
    /// An entry need not be pending.
    pub(super) is_forced: bool,
    /// Only ids are given out.
    pub(super) is_quiet: bool,
}

/// What a claim did.
#[derive(Default)]
struct Outcome<'a> {
    claimed: Vec<Record<'a>>,
    /// Pending ids whose entries are gone.
    dropped: Ids,
}

impl<'a> Claim<'a> {
    fn of(args: Args<'a>, time_ms: i64) -> Self {
        Self {
            key: args.at(1),
            group: args.at(2),
            consumer: args.at(3),
            time_ms,
            ..Self::default()
        }
    }

    fn find<'d>(&self, db: &'d mut Db) -> Result<(StreamBody<'d>, &'d mut ConsumerGroup)> {
        let found = db.edit::<StreamMut>(self.key)?.and_then(|found| found.into_group(self.group));
        found.ok_or_else(|| no_key_or_group(self.key, self.group))
    }

    /// Gives `id` to the consumer, which must exist.
    pub(super) fn assign(&self, group: &mut ConsumerGroup, id: StreamId) {
        let count = self.count.unwrap_or_else(|| {
            let before = group.delivery(id).map_or(1, |delivery| delivery.count);
            if self.is_quiet { before } else { one_more(before) }
        });
        group.assign(id, self.consumer, self.time_ms, count);
    }

    /// Notes that the consumer, which must exist, has got something.
    pub(super) fn mark_active(&self, group: &mut ConsumerGroup, now_ms: i64) {
        group.consumer_mut(self.consumer).expect("it was seen").active_ms = Some(now_ms);
    }

    fn attempt<'s>(
        &self,
        (body, group): (StreamBody<'s>, &mut ConsumerGroup),
        id: StreamId,
        is_idle: impl Fn(&Delivery) -> bool,
        outcome: &mut Outcome<'s>,
    ) {
        match body.get(id) {
            Some(record) if group.delivery(id).map_or(self.is_forced, is_idle) => {
                self.assign(group, id);
                outcome.claimed.push(record);
            }
            None if group.acknowledge(id) => outcome.dropped.push(id),
            _ => {}
        }
    }

    fn put_claimed(&self, out: &mut Reply, outcome: &Outcome) {
        out.array(outcome.claimed.len());
        for record in &outcome.claimed {
            if self.is_quiet { out.bulk(id::text(record.id)) } else { put_record(out, *record) }
        }
    }

    /// Logs that `ids` were assigned, or dropped if their entries are gone.
    pub(super) fn log(&self, db: &mut Db, ids: &[StreamId]) {
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        let mut terms = Words::from_slice(&[b"TIME", time.format(self.time_ms).as_bytes()]);
        if let Some(number) = self.count {
            terms.extend([b"RETRYCOUNT", count.format(number).as_bytes()]);
        }
        terms.extend(self.is_forced.then_some(&b"FORCE"[..]));
        terms.extend(self.is_quiet.then_some(&b"JUSTID"[..]));
        log_ids(db, self.key, &[b"XCLAIM", self.key, self.group, self.consumer, b"0"], ids, &terms);
    }

    /// Logs where the group now stands.
    pub(super) fn log_place(&self, db: &mut Db, changes: usize, place: (StreamId, Option<i64>)) {
        let (id, mut digits) = (id::text(place.0), itoa::Buffer::new());
        let read = digits.format(place.1.unwrap_or(-1)).as_bytes();
        let words = [b"XGROUP", &b"SETID"[..], self.key, self.group, &id, b"ENTRIESREAD", read];
        log_unwatched(db, self.key, changes, &words);
    }

    fn report(&self, db: &mut Db, is_new_consumer: bool, changed: &[StreamId]) {
        if is_new_consumer {
            consumer_created(db, self.key, self.group, self.consumer);
        }
        db.shard_mut(self.key).stats.changes += changed.len() as u64;
        self.log(db, changed);
    }
}

impl Outcome<'_> {
    fn into_changed(self) -> Ids {
        self.claimed.iter().map(|record| record.id).chain(self.dropped).collect()
    }
}

pub(super) fn one_more(deliveries: u64) -> u64 {
    deliveries.saturating_add(1).min(MOST_DELIVERIES)
}

pub(super) fn elapsed_ms(since_ms: i64, now_ms: i64) -> i64 {
    now_ms.saturating_sub(since_ms).max(0)
}

/// Reads a least idle time, as a test of a delivery. A released one passes any.
pub(super) fn idle_for(least_ms: i64, now_ms: i64) -> impl Fn(&Delivery) -> bool + Copy {
    move |delivery| delivery.is_released() || elapsed_ms(delivery.time_ms, now_ms) >= least_ms
}

fn number(arg: &[u8], what: &str, command: &str) -> Result<i64> {
    parse_i64(arg).ok_or_else(|| format!("ERR Invalid {what} argument for {command}").into())
}

pub(super) fn xclaim(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let now_ms = db.now_ms();
    let mut claim = Claim::of(args, now_ms);
    let (body, group) = claim.find(db)?;
    let is_idle = idle_for(number(&args[4], "min-idle-time", "XCLAIM")?, now_ms);
    let ids: Ids = args.from(5).map_while(|arg| id::exact(arg).ok()).collect();
    let (mut options, mut last_id) = (Options::new(args, 5 + ids.len()), StreamId::MIN);
    while let Ok(option) = options.value() {
        let unknown =
            || format!("ERR Unrecognized XCLAIM option '{}'", parse::quoted(option)).into();
        let mut value = || options.value().map_err(|_| unknown());
        match Keyword::of(option).get() {
            b"force" => claim.is_forced = true,
            b"justid" => claim.is_quiet = true,
            b"idle" => {
                claim.time_ms = now_ms.saturating_sub(number(value()?, "IDLE option", "XCLAIM")?);
            }
            b"time" => claim.time_ms = number(value()?, "TIME option", "XCLAIM")?,
            b"retrycount" => {
                claim.count = number(value()?, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
            }
            b"lastid" => last_id = id::exact(value()?)?,
            _ => return Err(unknown()),
        }
    }
    if !(0..=now_ms).contains(&claim.time_ms) {
        claim.time_ms = now_ms;
    }

    let place = (last_id > group.last_delivered_id).then(|| {
        group.last_delivered_id = last_id;
        (last_id, group.entries_read)
    });
    let (is_new, mut outcome) = (group.see(claim.consumer, now_ms), Outcome::default());
    ids.iter().for_each(|id| claim.attempt((body, group), *id, is_idle, &mut outcome));
    if !outcome.claimed.is_empty() {
        claim.mark_active(group, now_ms);
    }
    claim.put_claimed(out, &outcome);

    let changed = outcome.into_changed();
    claim.report(db, is_new, &changed);
    if let Some(place) = place {
        claim.log_place(db, changed.is_empty().into(), place);
    }
    if claim.time_ms < now_ms && !changed.is_empty() {
        // They may now be idle enough for a consumer that waits with CLAIM.
        db.note_ready(claim.key);
    }
    Ok(())
}

pub(super) fn xautoclaim(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let now_ms = db.now_ms();
    let mut claim = Claim::of(args, now_ms);
    let is_idle = idle_for(number(&args[4], "min-idle-time", "XAUTOCLAIM")?, now_ms);
    let (start, mut options, mut count) = (id::start(&args[5])?, Options::new(args, 6), 100);
    while let Some(keyword) = options.next_keyword() {
        match keyword.get() {
            b"justid" => claim.is_quiet = true,
            b"count" => {
                let given = parse_i64(options.value()?).filter(|n| (1..=i64::MAX / 16).contains(n));
                count = given.ok_or(Error::new("ERR COUNT must be > 0"))? as usize;
            }
            _ => return Err(Error::SYNTAX),
        }
    }

    let (body, group) = claim.find(db)?;
    let (is_new, mut outcome) = (group.see(claim.consumer, now_ms), Outcome::default());
    let pending_from = |group: &ConsumerGroup, id| group.pending_from(id).next().map(|(id, _)| id);
    let mut next = pending_from(group, start);
    for _ in 0..count * LOOKS_PER_CLAIM {
        let Some(id) = next.filter(|_| outcome.claimed.len() + outcome.dropped.len() < count)
        else {
            break;
        };
        claim.attempt((body, group), id, is_idle, &mut outcome);
        next = id.successor().and_then(|id| pending_from(group, id));
    }
    if !outcome.claimed.is_empty() {
        claim.mark_active(group, now_ms);
    }
    out.array(3);
    out.bulk(id::text(next.unwrap_or_default()));
    claim.put_claimed(out, &outcome);
    out.array(outcome.dropped.len());
    outcome.dropped.iter().for_each(|id| out.bulk(id::text(*id)));

    let changed = outcome.into_changed();
    claim.report(db, is_new, &changed);
    Ok(())
}
