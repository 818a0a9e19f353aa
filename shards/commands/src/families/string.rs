//! Strings and counters.

use shardkeep_store::value::{Text, TextMut};

use super::expiry::{self, Unit};
use super::prelude::*;
use crate::decimal::Decimal;

const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("get", 2, READ | FAST, get).doc("Gives the string at a key."),
        data("set", -3, GROW, set).special(Special::Set).doc("Stores a string, whatever the key held."),
        data("setnx", 3, GROW | FAST, setnx).doc("Stores a string if the key is free."),
        data("setex", 4, GROW, |db, args, out| setex(db, args, out, Unit::SECONDS, "setex"))
            .doc("Stores a string for some seconds."),
        data("psetex", 4, GROW, |db, args, out| setex(db, args, out, Unit::MILLIS, "psetex"))
            .doc("Stores a string for some milliseconds."),
        data("getset", 3, GROW | FAST, getset).doc("Stores a string and gives the old one."),
        data("getdel", 2, WRITE | FAST, getdel).doc("Gives a string and deletes its key."),
        data("getex", -2, WRITE | FAST, getex).doc("Gives a string and changes its expiry."),
        data("mget", -2, READ | FAST, mget).keys(Keys::span(1, -1)).route(Route::SplitKeys(Merge::ByKey))
            .doc("Gives the strings at several keys."),
        data("mset", -3, GROW, mset).keys(PAIRS).route(Route::SplitKeys(Merge::Same))
            .doc("Stores several strings at once."),
        data("msetnx", -3, GROW, msetnx).keys(PAIRS).doc("Stores several strings if all their keys are free."),
        data("strlen", 2, READ | FAST, strlen).doc("Gives the length of a string."),
        data("append", 3, GROW | FAST, append).doc("Adds to the end of a string."),
        data("setrange", 4, GROW, setrange).grows_by(|args| parse::size_hint(&args[2]))
            .doc("Overwrites part of a string."),
        data("getrange", 4, READ, getrange).doc("Gives part of a string."),
        data("substr", 4, READ, getrange).doc("The old name of GETRANGE."),
        data("incr", 2, GROW | FAST, |db, args, out| add(db, &args[1], 1, out)).doc("Adds one to a counter."),
        data("decr", 2, GROW | FAST, |db, args, out| add(db, &args[1], -1, out)).doc("Takes one from a counter."),
        data("incrby", 3, GROW | FAST, |db, args, out| add(db, &args[1], parse::integer(&args[2])?, out))
            .doc("Adds to a counter."),
        data("decrby", 3, GROW | FAST, decrby).doc("Takes from a counter."),
        data("incrbyfloat", 3, GROW | FAST, incrbyfloat).doc("Adds to a decimal number."),
    ]
}

fn get(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    reply_string(out, string_at(db, &args[1])?);
    Ok(())
}

#[inline]
fn string_at<'d>(db: &'d Db, key: &[u8]) -> Result<Option<&'d Entry>> {
    match db.get(key) {
        Some(entry) if entry.kind() != Kind::String => Err(Error::WRONG_TYPE),
        entry => Ok(entry),
    }
}

#[inline]
fn reply_string(out: &mut Reply, entry: Option<&Entry>) {
    match entry {
        Some(entry) => out.shared_bulk(Text::of(entry).0, || entry.share_string()),
        None => out.null(),
    }
}

/// The options of SET and GETEX.
#[derive(Default)]
struct SetOptions<'a> {
    /// Set only if the key's existence is this.
    if_exists: Option<bool>,
    get: bool,
    ttl: Option<Ttl<'a>>,
}

#[derive(Clone, Copy)]
enum Ttl<'a> {
    Keep,
    Persist,
    Set(Unit, &'a [u8]),
}

impl<'a> SetOptions<'a> {
    fn parse(mut options: Options<'a>, is_set: bool) -> Result<Self> {
        let mut parsed = Self::default();
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"nx" if is_set && parsed.if_exists != Some(true) => parsed.if_exists = Some(false),
                b"xx" if is_set && parsed.if_exists != Some(false) => parsed.if_exists = Some(true),
                b"get" if is_set => parsed.get = true,
                b"keepttl" if is_set => parsed.choose(Ttl::Keep)?,
                b"persist" if !is_set => parsed.choose(Ttl::Persist)?,
                other => {
                    let unit = Unit::of_option(other).ok_or(Error::SYNTAX)?;
                    parsed.choose(Ttl::Set(unit, options.value()?))?;
                }
            }
        }
        Ok(parsed)
    }

    /// An option may be repeated, but not contradicted.
    fn choose(&mut self, ttl: Ttl<'a>) -> Result {
        match (self.ttl.replace(ttl), ttl) {
            (None, _) | (Some(Ttl::Keep), Ttl::Keep) | (Some(Ttl::Persist), Ttl::Persist) => Ok(()),
            (Some(Ttl::Set(earlier, _)), Ttl::Set(unit, _)) if earlier == unit => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }
}

fn set(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, value) = (&args[1], &args[2]);
    if args.len() == 3 {
        store(db, args, key, value, None);
        out.ok();
        return Ok(());
    }
    let options = SetOptions::parse(Options::new(args, 3), true)?;
    let expiry_ms = match options.ttl {
        Some(Ttl::Set(unit, time)) => Some(unit.positive_expiry(db, time, "set")?),
        _ => None,
    };
    if options.get {
        get(db, args, out)?;
    }
    let applies = options.if_exists.is_none_or(|wanted| db.peek(key).is_some() == wanted);
    match (options.get, applies) {
        (true, _) => {}
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    match (expiry_ms, options.ttl) {
        _ if !applies => {}
        (Some(expiry_ms), _) => store_expiring(db, args, key, value, expiry_ms),
        (None, Some(Ttl::Keep)) => {
            store(db, args, key, value, db.peek(key).and_then(Entry::expiry_ms))
        }
        (None, _) => store(db, args, key, value, None),
    }
    Ok(())
}

#[inline]
fn store(db: &mut Db, args: Args, key: &[u8], value: &[u8], expiry_ms: Option<i64>) {
    match args.share(value) {
        Some(value) => db.set_shared_string(key, value, expiry_ms),
        None => db.set_string(key, value, expiry_ms),
    }
    db.changed(key, Class::STRING, "set");
}

fn store_expiring(db: &mut Db, args: Args, key: &[u8], value: &[u8], expiry_ms: i64) {
    store(db, args, key, value, Some(expiry_ms));
    db.notify(key, Class::GENERIC, "expire");
    let mut digits = itoa::Buffer::new();
    let time = digits.format(expiry_ms).as_bytes();
    // Rewording a long command would copy it. A time to live must not overflow on a later clock.
    if args.buffer().is_some() && (db.now_ms()..i64::MAX / 2).contains(&(expiry_ms - 1)) {
        db.log_as_sent(key, args);
        db.log(key, &[b"PEXPIREAT", key, time]);
    } else {
        db.log(key, &[b"SET", key, value, b"PXAT", time]);
    }
}

fn setnx(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let is_free = db.peek(&args[1]).is_none();
    if is_free {
        store(db, args, &args[1], &args[2], None);
    }
    out.flag(is_free);
    Ok(())
}

fn setex(db: &mut Db, args: Args, out: &mut Reply, unit: Unit, name: &str) -> Result {
    store_expiring(db, args, &args[1], &args[3], unit.positive_expiry(db, &args[2], name)?);
    out.ok();
    Ok(())
}

fn getset(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    get(db, args, out)?;
    store(db, args, &args[1], &args[2], None);
    Ok(())
}

fn getdel(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    get(db, args, out)?;
    db.delete(&args[1]);
    Ok(())
}

fn getex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, options) = (&args[1], SetOptions::parse(Options::new(args, 2), false)?);
    get(db, args, out)?;
    match options.ttl.filter(|_| db.peek(key).is_some()) {
        Some(Ttl::Set(unit, time)) => {
            expiry::apply(db, key, unit.positive_expiry(db, time, "getex")?)
        }
        Some(Ttl::Persist) => _ = expiry::clear(db, key),
        Some(Ttl::Keep) | None => {}
    }
    Ok(())
}

fn mget(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.array(args.len() - 1);
    args.from(1).for_each(|key| reply_string(out, string_at(db, key).ok().flatten()));
    Ok(())
}

fn check_pairs(args: Args, name: &str) -> Result {
    if args.len().is_multiple_of(2) { Err(Error::arity(name)) } else { Ok(()) }
}

fn mset(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    check_pairs(args, "mset")?;
    args.pairs_from(1).for_each(|(key, value)| store(db, args, key, value, None));
    out.ok();
    Ok(())
}

fn msetnx(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    check_pairs(args, "msetnx")?;
    let all_free = args.pairs_from(1).all(|(key, _)| db.peek(key).is_none());
    if all_free {
        args.pairs_from(1).for_each(|(key, value)| store(db, args, key, value, None));
    }
    out.flag(all_free);
    Ok(())
}

fn length(db: &Db, key: &[u8]) -> Result<usize> {
    Ok(db.read::<Text>(key)?.map_or(0, |text| text.len()))
}

fn strlen(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(length(db, &args[1])?);
    Ok(())
}

fn write_at(db: &mut Db, key: &[u8], offset: usize, bytes: &[u8], event: &str) -> Result<usize> {
    // The log spells a long string as APPENDs, however long it is.
    let is_exempt = db.is_repeating() && event == "append";
    if offset.saturating_add(bytes.len()) > db.settings().max_string_bytes && !is_exempt {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let mut text = db.edit_or_create::<TextMut>(key)?;
    text.write_at(offset, bytes);
    let len = text.len();
    db.changed(key, Class::STRING, event);
    Ok(len)
}

fn append(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(write_at(db, &args[1], length(db, &args[1])?, &args[2], "append")?);
    Ok(())
}

fn setrange(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, bytes) = (&args[1], &args[3]);
    let offset = usize::try_from(parse::integer(&args[2])?);
    let offset = offset.map_err(|_| Error::new("ERR offset is out of range"))?;
    let len = length(db, key)?;
    out.count(if bytes.is_empty() { len } else { write_at(db, key, offset, bytes, "setrange")? });
    Ok(())
}

fn getrange(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (start, end) = (parse::integer(&args[2])?, parse::integer(&args[3])?);
    let entry = string_at(db, &args[1])?;
    let text = entry.map_or(&[][..], |entry| Text::of(entry).0);
    let place =
        |index: i64| if index < 0 { (index + text.len() as i64).max(0) } else { index } as usize;
    let range = place(start)..(place(end) + 1).min(text.len());
    let part = text.get(range).filter(|_| start >= 0 || end >= 0 || start <= end);
    out.shared_bulk(part.unwrap_or_default(), || entry?.share_string());
    Ok(())
}

fn add(db: &mut Db, key: &[u8], step: i64, out: &mut Reply) -> Result {
    let mut digits = itoa::Buffer::new();
    let value = if let Some(mut text) = db.edit::<TextMut>(key)? {
        let value = parse::integer(&text)?.checked_add(step).ok_or(Error::OVERFLOW)?;
        text.set(digits.format(value).as_bytes());
        value
    } else {
        db.set_string(key, digits.format(step).as_bytes(), None);
        step
    };
    db.changed(key, Class::STRING, "incrby");
    out.integer(value);
    Ok(())
}

fn decrby(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let step = parse::integer(&args[2])?.checked_neg();
    add(db, &args[1], step.ok_or(Error::new("ERR decrement would overflow"))?, out)
}

fn incrbyfloat(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[1];
    let old = db.read::<Text>(key)?.map_or(Some(Decimal::ZERO), |text| Decimal::parse(&text));
    let (old, step) = old.zip(Decimal::parse(&args[2])).ok_or(Error::NOT_FLOAT)?;
    let sum = old.sum_text(step)?;
    db.edit_or_create::<TextMut>(key)?.set(sum.as_bytes());
    db.changed(key, Class::STRING, "incrbyfloat");
    db.log(key, &[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    out.bulk(sum);
    Ok(())
}
