//! Setting and reading when a key expires. The log always gets the absolute time.

use super::prelude::*;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("expire", -3, WRITE | FAST, |db, args, out| expire(db, args, out, Unit::SECONDS, "expire"))
            .doc("Makes a key expire after some seconds.").syntax("key seconds:int [NX | XX | GT | LT]"),
        data("pexpire", -3, WRITE | FAST, |db, args, out| expire(db, args, out, Unit::MILLIS, "pexpire"))
            .doc("Makes a key expire after some milliseconds.").syntax("key milliseconds:int [NX | XX | GT | LT]"),
        data("expireat", -3, WRITE | FAST, |db, args, out| expire(db, args, out, Unit::AT_SECONDS, "expireat"))
            .doc("Makes a key expire at a Unix time in seconds.").syntax("key unix-seconds:time [NX | XX | GT | LT]"),
        data("pexpireat", -3, WRITE | FAST, |db, args, out| expire(db, args, out, Unit::AT_MILLIS, "pexpireat"))
            .doc("Makes a key expire at a Unix time in milliseconds.")
            .syntax("key unix-milliseconds:time [NX | XX | GT | LT]"),
        data("ttl", 2, READ | FAST, |db, args, out| ttl(db, args, out, Unit::SECONDS))
            .doc("Gives the seconds that a key has left.").syntax("key"),
        data("pttl", 2, READ | FAST, |db, args, out| ttl(db, args, out, Unit::MILLIS))
            .doc("Gives the milliseconds that a key has left.").syntax("key"),
        data("expiretime", 2, READ | FAST, |db, args, out| ttl(db, args, out, Unit::AT_SECONDS))
            .doc("Gives when a key expires, in Unix seconds.").syntax("key"),
        data("pexpiretime", 2, READ | FAST, |db, args, out| ttl(db, args, out, Unit::AT_MILLIS))
            .doc("Gives when a key expires, in Unix milliseconds.").syntax("key"),
        data("persist", 2, WRITE | FAST, persist).doc("Removes a key's expiry.").syntax("key"),
    ]
}

/// How a command spells a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Unit {
    pub(super) ms: i64,
    pub(super) is_relative: bool,
}

impl Unit {
    pub(super) const SECONDS: Self = Self { ms: 1000, is_relative: true };
    pub(super) const MILLIS: Self = Self { ms: 1, is_relative: true };
    pub(super) const AT_SECONDS: Self = Self { ms: 1000, is_relative: false };
    pub(super) const AT_MILLIS: Self = Self { ms: 1, is_relative: false };

    pub(super) fn of_option(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"ex" => Some(Self::SECONDS),
            b"px" => Some(Self::MILLIS),
            b"exat" => Some(Self::AT_SECONDS),
            b"pxat" => Some(Self::AT_MILLIS),
            _ => None,
        }
    }

    pub(super) fn origin_ms(self, db: &Db) -> i64 {
        if self.is_relative { db.now_ms() } else { 0 }
    }

    /// `time` in Unix milliseconds, unless that overflows.
    pub(super) fn expiry(self, db: &Db, time: i64) -> Option<i64> {
        time.checked_mul(self.ms)?.checked_add(self.origin_ms(db))
    }

    pub(super) fn positive_expiry(self, db: &Db, time: &[u8], command: &str) -> Result<i64> {
        let time = parse::integer(time)?;
        self.expiry(db, time).filter(|_| time > 0).ok_or_else(|| invalid_time(command))
    }
}

pub(super) fn invalid_time(command: &str) -> Error {
    format!("ERR invalid expire time in '{command}' command").into()
}

/// Gives an existing key an expiry, or deletes it if that has passed.
pub(super) fn apply(db: &mut Db, key: &[u8], expiry_ms: i64) {
    if db.is_past(expiry_ms) {
        db.delete(key);
        db.log(key, &[b"DEL", key]);
    } else {
        db.set_expiry(key, Some(expiry_ms));
        db.changed(key, Class::GENERIC, "expire");
        db.log(key, &[b"PEXPIREAT", key, itoa::Buffer::new().format(expiry_ms).as_bytes()]);
    }
}

/// False if the key had no expiry.
pub(super) fn clear(db: &mut Db, key: &[u8]) -> bool {
    let had_expiry = db.get(key).is_some_and(|entry| entry.expiry_ms().is_some());
    if had_expiry {
        db.set_expiry(key, None);
        db.changed(key, Class::GENERIC, "persist");
    }
    had_expiry
}

fn expire(db: &mut Db, args: Args, out: &mut Reply, unit: Unit, name: &str) -> Result {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for option in args.from(3) {
        match Keyword::of(option).get() {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(format!("ERR Unsupported option {}", parse::quoted(option)).into()),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(Error::new(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    } else if gt && lt {
        return Err(Error::new("ERR GT and LT options at the same time are not compatible"));
    }
    let new_ms = unit.expiry(db, parse::integer(&args[2])?).ok_or_else(|| invalid_time(name))?;
    let applies = db.get(&args[1]).is_some_and(|entry| match entry.expiry_ms() {
        None => !xx && !gt,
        Some(old_ms) => !nx && (!gt || new_ms > old_ms) && (!lt || new_ms < old_ms),
    });
    if applies {
        apply(db, &args[1], new_ms);
    }
    out.flag(applies);
    Ok(())
}

fn ttl(db: &mut Db, args: Args, out: &mut Reply, unit: Unit) -> Result {
    out.integer(match db.peek(&args[1]).map(Entry::expiry_ms) {
        None => -2,
        Some(None) => -1,
        Some(Some(at_ms)) => (at_ms - unit.origin_ms(db)).saturating_add(unit.ms / 2) / unit.ms,
    });
    Ok(())
}

fn persist(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.flag(clear(db, &args[1]));
    Ok(())
}
