//! Setting and reading when the fields of a hash expire. The log always gets the absolute time.

use shardkeep_rdb::ExpiringHash;
use shardkeep_store::value::HashMut;

use super::read;
use crate::families::expiry::{Unit, invalid_time};
use crate::families::prelude::*;

/// The latest expiry that Redis takes for a field.
const LATEST_MS: i64 = (1 << 46) - 1;

// The reply for each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

const BAD_COUNT: Error = Error::new("ERR Number of fields must be a positive integer");

/// Reads `FIELDS count name...` from `args[first]` to the end.
fn field_names<'a>(
    args: Args<'a>,
    first: usize,
    bad_count: Error,
) -> Result<impl ExactSizeIterator<Item = &'a [u8]> + Clone> {
    if Keyword::of(&args[first]).get() != b"fields" {
        return Err(Error::new(
            "ERR Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    let names = args.from(first + 2);
    if parse::count(&args[first + 1], 1, bad_count)? != names.len() {
        return Err(Error::new("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(names)
}

/// Whether a field's expiry may go from the first time to the second.
type Condition = fn(Option<i64>, i64) -> bool;

fn condition(arg: &[u8]) -> Option<Condition> {
    Some(match Keyword::of(arg).get() {
        b"nx" => |old_ms, _| old_ms.is_none(),
        b"xx" => |old_ms, _| old_ms.is_some(),
        b"gt" => |old_ms, new_ms| old_ms.is_some_and(|old_ms| new_ms > old_ms),
        b"lt" => |old_ms, new_ms| old_ms.is_none_or(|old_ms| new_ms < old_ms),
        _ => return None,
    })
}

/// Answers for each of `names` with what `change` makes of the field, given its expiry.
fn change_each<'a>(
    db: &mut Db,
    key: &[u8],
    names: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    out: &mut Reply,
    mut change: impl FnMut(&mut HashMut, &'a [u8], Option<i64>) -> i64,
) -> Result {
    db.expire_fields_if_due(key, names.clone());
    let mut hash = db.edit::<HashMut>(key)?;
    out.array(names.len());
    for name in names {
        let outcome = hash.as_mut().and_then(|hash| {
            let expiry_ms = hash.view().field(name)?.expiry_ms;
            Some(change(hash, name, expiry_ms))
        });
        out.integer(outcome.unwrap_or(NO_FIELD));
    }
    Ok(())
}

pub(super) fn set(db: &mut Db, args: Args, out: &mut Reply, unit: Unit, command: &str) -> Result {
    let key = &args[1];
    read(db, key)?;
    let time = parse::integer(&args[2])?;
    if time < 0 {
        return Err(Error::new("ERR invalid expire time, must be >= 0"));
    }
    // Valkey takes later times, which count here as they do in its dumps.
    let new_ms = unit.expiry(db, time).filter(|ms| *ms <= LATEST_MS || db.is_repeating());
    let new_ms = new_ms.map(|ms| ms.min(ExpiringHash::LATEST_REDIS_EXPIRY_MS));
    let (new_ms, condition) = (new_ms.ok_or_else(|| invalid_time(command))?, condition(&args[3]));
    let bad_count = Error::new("ERR Parameter `numFields` should be greater than 0");
    let names = field_names(args, 3 + usize::from(condition.is_some()), bad_count)?;

    let (is_past, mut changed) = (db.is_past(new_ms), Vec::new());
    change_each(db, key, names, out, |hash, name, old_ms| {
        if condition.is_some_and(|allows| !allows(old_ms, new_ms)) {
            return REFUSED;
        }
        changed.push(name);
        if is_past {
            hash.remove(name);
            DELETED
        } else {
            hash.set_expiry(name, Some(new_ms));
            CHANGED
        }
    })?;
    if changed.is_empty() {
        return Ok(());
    }
    if is_past {
        db.shard_mut(key).stats.expired_fields += changed.len() as u64;
        db.changed_by(key, Class::HASH, "hdel", changed.len());
        db.remove_if_emptied(key);
        db.log(key, &[&[b"HDEL", key], &changed[..]].concat());
    } else {
        db.note_field_expiry(key);
        db.changed_by(key, Class::HASH, "hexpire", changed.len());
        let (mut time, mut count) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (time, count) =
            (time.format(new_ms).as_bytes(), count.format(changed.len()).as_bytes());
        db.log(key, &[&[b"HPEXPIREAT", key, time, b"FIELDS", count], &changed[..]].concat());
    }
    Ok(())
}

pub(super) fn clear(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, mut cleared) = (&args[1], 0);
    read(db, key)?;
    change_each(db, key, field_names(args, 2, BAD_COUNT)?, out, |hash, name, old_ms| {
        if old_ms.is_none() {
            return NO_EXPIRY;
        }
        hash.set_expiry(name, None);
        cleared += 1;
        CHANGED
    })?;
    if cleared > 0 {
        db.changed_by(key, Class::HASH, "hpersist", cleared);
    }
    Ok(())
}

pub(super) fn get(db: &mut Db, args: Args, out: &mut Reply, unit: Unit) -> Result {
    let (hash, names) = (read(db, &args[1])?, field_names(args, 2, BAD_COUNT)?);
    out.array(names.len());
    for name in names {
        out.integer(match hash.field(name).map(|field| field.expiry_ms) {
            None => NO_FIELD,
            Some(None) => NO_EXPIRY,
            Some(Some(at_ms)) => (at_ms - unit.origin_ms(db) + unit.ms - 1) / unit.ms,
        });
    }
    Ok(())
}
