//! The `FIELDS count name...` clause, and the time that some commands take with it.

use std::ops::Range;

use shardkeep_rdb::ExpiringHash;

use crate::families::expiry::{Unit, invalid_time};
use crate::families::prelude::*;

/// The latest expiry that Redis takes for a field.
const LATEST_MS: i64 = (1 << 46) - 1;

pub(super) const MISSING: Error = Error::new("ERR missing FIELDS argument");
pub(super) const REPEATED: Error = Error::new("ERR FIELDS keyword specified multiple times");

pub(super) trait Names<'a>: ExactSizeIterator<Item = &'a [u8]> + Clone {}
impl<'a, I: ExactSizeIterator<Item = &'a [u8]> + Clone> Names<'a> for I {}

/// The names of a command that has nothing but its key and the clause.
pub(super) fn only<'a>(args: Args<'a>) -> Result<impl Names<'a>> {
    if Keyword::of(&args[2]).get() != b"fields" {
        return Err(Error::new(
            "ERR Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    let bad_count = Error::new("ERR Number of fields must be a positive integer");
    if parse::count(&args[3], 1, bad_count)? != args.len() - 4 {
        return Err(Error::new("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.from(4))
}

/// The arguments that the count at `count_at` covers, with `width` of them to a field.
pub(super) fn counted(
    args: Args,
    count_at: usize,
    width: usize,
    bad_count: Error,
) -> Result<Range<usize>> {
    let end = count_at + 1 + width * parse::small_count(&args[count_at], bad_count)?;
    if end > args.len() {
        return Err(Error::new("ERR wrong number of arguments"));
    }
    Ok(count_at + 1..end)
}

pub(super) fn unknown_argument(arg: &[u8]) -> Error {
    format!("ERR unknown argument: {}", parse::quoted(arg)).into()
}

pub(super) fn expiry_ms(db: &Db, unit: Unit, time: &[u8], command: &str) -> Result<i64> {
    let time = parse::integer(time)?;
    if time < 0 {
        return Err(Error::new("ERR invalid expire time, must be >= 0"));
    }
    // Valkey takes later times, which count here as they do in its dumps.
    let at_ms = unit.expiry(db, time).filter(|ms| *ms <= LATEST_MS || db.is_repeating());
    let at_ms = at_ms.ok_or_else(|| invalid_time(command))?;
    Ok(at_ms.clamp(1, ExpiringHash::LATEST_REDIS_EXPIRY_MS))
}

/// Logs `head`, and then the clause for `names`.
pub(super) fn log(db: &mut Db, key: &[u8], head: &[&[u8]], names: &[&[u8]]) {
    let mut count = itoa::Buffer::new();
    db.log(key, &[head, &[b"FIELDS", count.format(names.len()).as_bytes()], names].concat());
}

pub(super) fn log_expiry(db: &mut Db, key: &[u8], at_ms: i64, names: &[&[u8]]) {
    log(db, key, &[b"HPEXPIREAT", key, itoa::Buffer::new().format(at_ms).as_bytes()], names);
}
