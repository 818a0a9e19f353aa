//! Setting and reading when the fields of a hash expire. The log always gets the absolute time.

use shardkeep_store::value::HashMut;

use super::fields::{self, Names};
use super::read;
use crate::families::expiry::Unit;
use crate::families::prelude::*;

// The reply for each field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

/// What a field's expiry must be like, to be replaced.
#[derive(Default)]
struct Conditions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
}

impl Conditions {
    fn allow(&self, old_ms: Option<i64>, new_ms: i64) -> bool {
        match old_ms {
            None => !self.xx && !self.gt,
            Some(old_ms) => {
                !self.nx && (!self.gt || new_ms > old_ms) && (!self.lt || new_ms < old_ms)
            }
        }
    }
}

/// Reads what follows the time of HEXPIRE and its kind, in any order.
fn parse_options<'a>(db: &Db, args: Args<'a>) -> Result<(Conditions, impl Names<'a> + use<'a>)> {
    const BAD_COUNT: Error = Error::new("ERR Parameter `numFields` should be greater than 0");
    let (mut conditions, mut names, mut at) = (Conditions::default(), None, 3);
    while let Some(arg) = args.get(at) {
        at += 1;
        match Keyword::of(arg).get() {
            b"nx" => conditions.nx = true,
            b"xx" => conditions.xx = true,
            b"gt" => conditions.gt = true,
            b"lt" => conditions.lt = true,
            b"fields" if names.is_some() => return Err(fields::REPEATED),
            b"fields" if at + 1 >= args.len() => {
                return Err(Error::new(
                    "ERR FIELDS requires at least numfields and one field argument",
                ));
            }
            b"fields" => at = names.insert(fields::counted(args, at, 1, BAD_COUNT)?).end,
            _ => return Err(fields::unknown_argument(arg)),
        }
    }
    let (names, Conditions { nx, xx, gt, lt }) = (names.ok_or(fields::MISSING)?, &conditions);
    // Valkey takes XX with GT or LT, and passes that on.
    if [nx, xx, gt, lt].into_iter().filter(|is_given| **is_given).count() > 1 && !db.is_repeating()
    {
        return Err(Error::new("ERR Multiple condition flags specified"));
    }
    Ok((conditions, args.from(names.start).take(names.len())))
}

/// Answers for each of `names` with what `change` makes of the field, given its expiry.
fn change_each<'a>(
    db: &mut Db,
    key: &[u8],
    names: impl Names<'a>,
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
    let new_ms = fields::expiry_ms(db, unit, &args[2], command)?;
    let (conditions, names) = parse_options(db, args)?;

    let (is_past, mut changed) = (db.is_past(new_ms), Vec::new());
    change_each(db, key, names, out, |hash, name, old_ms| {
        if !conditions.allow(old_ms, new_ms) {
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
    report(db, key, new_ms, &changed);
    Ok(())
}

/// Follows up on fields that were given an expiry, or deleted because it has passed.
pub(super) fn report(db: &mut Db, key: &[u8], expiry_ms: i64, names: &[&[u8]]) {
    if names.is_empty() {
        return;
    }
    if db.is_past(expiry_ms) {
        db.shard_mut(key).stats.expired_fields += names.len() as u64;
        report_removal(db, key, names);
    } else {
        db.note_field_expiry(key);
        db.changed_by(key, Class::HASH, "hexpire", names.len());
        fields::log_expiry(db, key, expiry_ms, names);
    }
}

pub(super) fn report_removal(db: &mut Db, key: &[u8], names: &[&[u8]]) {
    db.changed_by(key, Class::HASH, "hdel", names.len());
    db.remove_if_emptied(key);
    db.log(key, &[&[b"HDEL", key], names].concat());
}

pub(super) fn clear(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, mut cleared) = (&args[1], 0);
    read(db, key)?;
    change_each(db, key, fields::only(args)?, out, |hash, name, old_ms| {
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
    let (hash, names) = (read(db, &args[1])?, fields::only(args)?);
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
