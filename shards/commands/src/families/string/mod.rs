//! Strings and counters.

mod compare;
mod counter;
mod options;

use shardkeep_store::value::{Text, TextMut};

use self::options::{Condition, Form, SetOptions, Ttl};
use super::expiry::{self, Unit};
use super::prelude::*;

const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("get", 2, READ | FAST, get).doc("Gives the string at a key.").syntax("key"),
        data("set", -3, GROW, set).special(Special::Set).doc("Stores a string, whatever the key held.")
            .syntax("key value [NX | XX | IFEQ value | IFNE value | IFDEQ digest | IFDNE digest] [GET] [EX \
                seconds:int | PX milliseconds:int | EXAT unix-seconds:time | PXAT unix-milliseconds:time | \
                KEEPTTL]"),
        data("setnx", 3, GROW | FAST, setnx).doc("Stores a string if the key is free.").syntax("key value"),
        data("setex", 4, GROW, |db, args, out| setex(db, args, out, Unit::SECONDS, "setex"))
            .doc("Stores a string for some seconds.").syntax("key seconds:int value"),
        data("psetex", 4, GROW, |db, args, out| setex(db, args, out, Unit::MILLIS, "psetex"))
            .doc("Stores a string for some milliseconds.").syntax("key milliseconds:int value"),
        data("getset", 3, GROW | FAST, getset).doc("Stores a string and gives the old one.").syntax("key value"),
        data("getdel", 2, WRITE | FAST, getdel).doc("Gives a string and deletes its key.").syntax("key"),
        data("getex", -2, WRITE | FAST, getex).doc("Gives a string and changes its expiry.")
            .syntax("key [EX seconds:int | PX milliseconds:int | EXAT unix-seconds:time | PXAT \
                unix-milliseconds:time | PERSIST]"),
        data("mget", -2, READ | FAST, mget).keys(Keys::span(1, -1)).route(Route::SplitKeys(Merge::ByKey))
            .doc("Gives the strings at several keys.").syntax("key..."),
        data("mset", -3, GROW, mset).keys(PAIRS).route(Route::SplitKeys(Merge::Same))
            .doc("Stores several strings at once.").syntax("<key value>..."),
        data("msetnx", -3, GROW, msetnx).keys(PAIRS).doc("Stores several strings if all their keys are free.")
            .syntax("<key value>..."),
        data("msetex", -4, GROW, msetex).keys(Keys::CountedPairs { count_at: 1 })
            .doc("Stores several strings with one expiry.")
            .syntax("numkeys:int <key value>... [NX | XX] [EX seconds:int | PX milliseconds:int | EXAT \
                unix-seconds:time | PXAT unix-milliseconds:time | KEEPTTL]"),
        data("digest", 2, READ | FAST, compare::digest).doc("Gives the XXH3 hash of a string.").syntax("key"),
        data("delex", -2, WRITE | FAST, compare::delex).doc("Deletes a key, if its string passes a comparison.")
            .syntax("key [IFEQ value | IFNE value | IFDEQ digest | IFDNE digest]"),
        data("delifeq", 3, WRITE | FAST, compare::delifeq).doc("Deletes a key if it holds a certain string.")
            .syntax("key value"),
        data("strlen", 2, READ | FAST, strlen).doc("Gives the length of a string.").syntax("key"),
        data("append", 3, GROW | FAST, append).doc("Adds to the end of a string.").syntax("key value"),
        data("setrange", 4, GROW, setrange).grows_by(|args| parse::size_hint(&args[2]))
            .doc("Overwrites part of a string.").syntax("key offset:int value"),
        data("getrange", 4, READ, getrange).doc("Gives part of a string.").syntax("key first:int last:int"),
        data("substr", 4, READ, getrange).doc("The old name of GETRANGE.").syntax("key first:int last:int"),
        data("incr", 2, GROW | FAST, |db, args, out| counter::add(db, &args[1], 1, out))
            .doc("Adds one to a counter.").syntax("key"),
        data("decr", 2, GROW | FAST, |db, args, out| counter::add(db, &args[1], -1, out))
            .doc("Takes one from a counter.").syntax("key"),
        data("incrby", 3, GROW | FAST, counter::incrby).doc("Adds to a counter.").syntax("key amount:int"),
        data("decrby", 3, GROW | FAST, counter::decrby).doc("Takes from a counter.").syntax("key amount:int"),
        data("incrbyfloat", 3, GROW | FAST, counter::incrbyfloat).doc("Adds to a decimal number.")
            .syntax("key amount:float"),
        data("increx", -2, GROW | FAST, counter::increx).doc("Adds to a number within bounds, and sets its expiry.")
            .syntax("key [BYINT amount:int | BYFLOAT amount:float] [SATURATE] [LBOUND least] [UBOUND most] [EX \
                seconds:int | PX milliseconds:int | EXAT unix-seconds:time | PXAT unix-milliseconds:time | \
                PERSIST] [ENX]"),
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

fn set(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, value) = (&args[1], &args[2]);
    if args.len() == 3 {
        store(db, args, key, value, None);
        out.ok();
        return Ok(());
    }
    let options = SetOptions::parse(db, Options::new(args, 3), Form::Set)?;
    let expiry_ms = options.new_expiry_ms(db, "set")?;
    if options.get {
        get(db, args, out)?;
    }
    let applies = match options.condition {
        None => true,
        Some(Condition::Exists(wanted)) => db.peek(key).is_some() == wanted,
        // Another server passes it on only if it held there.
        Some(Condition::Compares(..)) if db.is_repeating() => true,
        Some(Condition::Compares(comparison, operand)) => {
            comparison.holds(db.read::<Text>(key)?, operand)?
        }
    };
    match (options.get, applies) {
        (true, _) => {}
        (false, true) => out.ok(),
        (false, false) => out.null(),
    }
    if !applies {
        return Ok(());
    }
    // Not every replica knows the comparisons.
    let compares = matches!(options.condition, Some(Condition::Compares(..)));
    match expiry_ms {
        Some(expiry_ms) => store_expiring(db, args, (key, value), expiry_ms, !compares),
        None => {
            let kept_ms = options.kept_expiry_ms(db, key);
            store(db, args, key, value, kept_ms);
            if compares {
                log_set(db, key, value, kept_ms);
            }
        }
    }
    Ok(())
}

#[inline]
fn put(db: &mut Db, args: Args, key: &[u8], value: &[u8], expiry_ms: Option<i64>) {
    match args.share(value) {
        Some(value) => db.set_shared_string(key, value, expiry_ms),
        None => db.set_string(key, value, expiry_ms),
    }
}

#[inline]
fn store(db: &mut Db, args: Args, key: &[u8], value: &[u8], expiry_ms: Option<i64>) {
    put(db, args, key, value, expiry_ms);
    db.changed(key, Class::STRING, "set");
}

fn store_expiring(
    db: &mut Db,
    args: Args,
    (key, value): (&[u8], &[u8]),
    expiry_ms: i64,
    may_log_as_sent: bool,
) {
    store(db, args, key, value, Some(expiry_ms));
    db.notify(key, Class::GENERIC, "expire");
    // Rewording a long command would copy it. A time to live must not overflow on a later clock.
    if may_log_as_sent
        && args.buffer().is_some()
        && (db.now_ms()..i64::MAX / 2).contains(&(expiry_ms - 1))
    {
        db.log_as_sent(key, args);
        db.log(key, &[b"PEXPIREAT", key, itoa::Buffer::new().format(expiry_ms).as_bytes()]);
    } else {
        log_set(db, key, value, Some(expiry_ms));
    }
}

#[inline]
fn log_set(db: &mut Db, key: &[u8], value: &[u8], expiry_ms: Option<i64>) {
    match expiry_ms {
        Some(ms) => {
            db.log(key, &[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(ms).as_bytes()])
        }
        None => db.log(key, &[b"SET", key, value]),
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
    let expiry_ms = unit.positive_expiry(db, &args[2], name)?;
    store_expiring(db, args, (&args[1], &args[3]), expiry_ms, true);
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
    let (key, options) = (&args[1], SetOptions::parse(db, Options::new(args, 2), Form::GetEx)?);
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

fn msetex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let count = parse::small_count(&args[1], Error::new("ERR invalid numkeys value"))?;
    if 2 + 2 * count > args.len() {
        return Err(Error::new("ERR wrong number of key-value pairs"));
    }
    let options = SetOptions::parse(db, Options::new(args, 2 + 2 * count), Form::MSetEx)?;
    let (new_ms, pairs) = (options.new_expiry_ms(db, "msetex")?, args.pairs_from(2).take(count));
    let applies = match options.condition {
        Some(Condition::Exists(wanted)) => {
            pairs.clone().all(|(key, _)| db.peek(key).is_some() == wanted)
        }
        _ => true,
    };
    for (key, value) in pairs.filter(|_| applies) {
        let expiry_ms = new_ms.or_else(|| options.kept_expiry_ms(db, key));
        put(db, args, key, value, expiry_ms);
        if new_ms.is_some() {
            db.notify(key, Class::GENERIC, "expire");
        }
        db.changed(key, Class::STRING, "set");
        log_set(db, key, value, expiry_ms);
    }
    out.flag(applies);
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
