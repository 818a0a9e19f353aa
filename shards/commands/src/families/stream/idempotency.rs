//! Idempotent producers: XADD's IDMP and IDMPAUTO, XCFGSET and XIDMPRECORD.
//!
//! An idempotent XADD is logged as a plain one and an XIDMPRECORD, which an older replica can do
//! without. A stream takes the server's retention when it first needs one. That is logged as an
//! XCFGSET, since a replay or a replica may have other settings. A retry is not logged at all.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use shardkeep_store::value::{Producers, Retention, Stream, StreamId, StreamMut};
use twox_hash::XxHash3_128;

use super::{id, log_unwatched};
use crate::families::prelude::*;

/// A producer, and its own id for an entry.
pub(super) struct Receipt<'a> {
    producer: &'a [u8],
    own_id: Cow<'a, [u8]>,
}

impl<'a> Receipt<'a> {
    /// Without an id of the producer's, the entry's `fields` stand for one.
    pub(super) fn new(producer: &'a [u8], own_id: Option<&'a [u8]>, fields: &[&[u8]]) -> Self {
        Self { producer, own_id: own_id.map_or_else(|| digest(fields).into(), Cow::Borrowed) }
    }

    fn find(&self, stream: Stream, now_ms: i64) -> Option<StreamId> {
        stream.producers()?.find(self.producer, &self.own_id, now_ms)
    }

    /// If this XADD is a retry, counts it and gives the id that the first try got. Only a primary
    /// sends a `given_id`.
    pub(super) fn retried(
        &self,
        db: &mut Db,
        key: &[u8],
        given_id: Option<StreamId>,
    ) -> Result<Option<StreamId>> {
        let (now_ms, is_repeating) = (db.now_ms(), db.is_repeating());
        let Some(mut stream) = db.edit::<StreamMut>(key)? else { return Ok(None) };
        let last_id = stream.view().body.counters.last_id;
        let earlier = match given_id {
            Some(id) => Some(id).filter(|id| *id <= last_id),
            // Redis passes a retry on with its `*`, and the id may have expired here since.
            None => self.find(stream.view(), now_ms).or(is_repeating.then_some(last_id)),
        };
        if let Some(retention) = earlier.and(stream.view().producers()).map(Producers::retention) {
            stream.edit_producers(retention, |all| all.duplicates = all.duplicates.wrapping_add(1));
        }
        Ok(earlier)
    }

    /// Remembers that it stands for `id`, and logs that.
    pub(super) fn record(&self, db: &mut Db, key: &[u8], id: StreamId) -> Result {
        let (usual, now_ms) = (usual_retention(db), db.now_ms());
        let mut stream = db.edit::<StreamMut>(key)?.ok_or(Error::NO_SUCH_KEY)?;
        // A dump does not keep a retention that is Redis's default and has not been used.
        let is_first = stream.view().producers().is_none_or(Producers::is_unused);
        let retention = stream.view().producers().map_or(usual, Producers::retention);
        stream.edit_producers(retention, |all| all.record(self.producer, &self.own_id, id, now_ms));
        if is_first {
            log_retention(db, key, 0, retention);
        }
        db.log(key, &[b"XIDMPRECORD", key, self.producer, &self.own_id, &id::text(id)]);
        Ok(())
    }
}

/// Redis's digest of an entry, which dumps and replicas share. The order of the pairs does not count.
fn digest(fields: &[&[u8]]) -> Vec<u8> {
    let (mut sums, mut xor) = ([0_u64; 2], 0_u128);
    for pair in fields.chunks_exact(2) {
        let name_len = (pair[0].len() as u64).to_le_bytes();
        let hash = XxHash3_128::oneshot(&[pair[0], &name_len, pair[1]].concat());
        sums = [sums[0].wrapping_add(hash as u64), sums[1].wrapping_add((hash >> 64) as u64)];
        xor ^= hash;
    }
    let [low, high] = [xor as u64, (xor >> 64) as u64].map(|half| half.rotate_left(1));
    [sums[0] ^ high, sums[1] ^ low].map(u64::to_le_bytes).concat()
}

/// That of a stream which has none of its own.
pub(super) fn usual_retention(db: &Db) -> Retention {
    let settings = db.settings();
    let (seconds, ids) = (settings.stream_idmp_duration_seconds, settings.stream_idmp_maxsize);
    Retention { seconds, ids: ids as u64 }
}

fn log_retention(db: &mut Db, key: &[u8], changes: usize, retention: Retention) {
    let [seconds, ids] = [retention.seconds, retention.ids].map(|it| it.to_string().into_bytes());
    let words = [b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &ids];
    log_unwatched(db, key, changes, &words);
}

pub(super) fn xcfgset(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, usual) = (&args[1], usual_retention(db));
    let mut stream = db.edit::<StreamMut>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let (mut options, mut seconds, mut ids) = (Options::new(args, 2), None, None);
    while let Some(keyword) = options.next_keyword() {
        let (setting, name, range, unit) = match keyword.get() {
            b"idmp-duration" => (&mut seconds, "IDMP-DURATION", Retention::SECONDS, "seconds"),
            b"idmp-maxsize" => (&mut ids, "IDMP-MAXSIZE", Retention::IDS, "entries"),
            _ => return Err(Error::SYNTAX),
        };
        let value = options.value()?;
        if setting.is_some() {
            return Err(format!("ERR {name} specified multiple times").into());
        }
        *setting = Some(within(value, range, name, unit)?);
    }
    if seconds.or(ids).is_none() {
        return Err(Error::new("ERR At least one parameter must be specified"));
    }
    let own = stream.view().producers().map(Producers::retention);
    let old = own.unwrap_or(usual);
    let new = Retention { seconds: seconds.unwrap_or(old.seconds), ids: ids.unwrap_or(old.ids) };
    if own != Some(new) {
        stream.edit_producers(new, |all| all.set_retention(new));
        log_retention(db, key, 1, new);
    }
    out.ok();
    Ok(())
}

fn within(arg: &[u8], range: RangeInclusive<u64>, name: &str, unit: &str) -> Result<u64> {
    let number = parse::integer(arg)?.try_into().ok().filter(|number| range.contains(number));
    let (least, most) = range.into_inner();
    number.ok_or_else(|| format!("ERR {name} must be between {least} and {most} {unit}").into())
}

pub(super) fn xidmprecord(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, id) = (&args[1], id::exact(&args[4])?);
    if args[2].is_empty() {
        return Err(Error::new("ERR producer ID must be non-empty"));
    } else if args[3].is_empty() {
        return Err(Error::new("ERR idempotent ID must be non-empty"));
    }
    let receipt = Receipt::new(&args[2], Some(&args[3]), &[]);
    let stream = db.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    // The primary has checked, by its own clock, and passes on only what was news to it.
    let known = match db.is_repeating() {
        true => None,
        false if stream.body.get(id).is_none() => Err(Error::new("ERR No such message in stream"))?,
        false => receipt.find(stream, db.now_ms()),
    };
    match known {
        None => {
            receipt.record(db, key, id)?;
            db.shard_mut(key).stats.changes += 1;
        }
        Some(known) if known == id => {}
        Some(_) => {
            Err(Error::new("ERR IID already exists for this producer with a different stream ID"))?
        }
    }
    out.ok();
    Ok(())
}
