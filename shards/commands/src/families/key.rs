//! Commands for keys of any kind.

use shardkeep_store::codec;

use super::expiry::invalid_time;
use super::prelude::*;
use crate::initial_usage;

const ALL: Keys = Keys::span(1, -1);
const TWO: Keys = Keys::span(1, 2);
const SUMMED: Route = Route::SplitKeys(Merge::Sum);
const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("del", -2, WRITE, del).keys(ALL).route(SUMMED).doc("Deletes keys.").syntax("key..."),
        data("unlink", -2, WRITE | FAST, del).keys(ALL).route(SUMMED).doc("Deletes keys, as DEL does.")
            .syntax("key..."),
        data("exists", -2, READ | FAST, exists).keys(ALL).route(SUMMED).doc("Counts the keys that exist.")
            .syntax("key..."),
        data("touch", -2, READ | FAST, touch).keys(ALL).route(SUMMED).doc("Marks keys as used.").syntax("key..."),
        data("type", 2, READ | FAST, kind).doc("Gives the kind of value at a key.").syntax("key"),
        data("rename", 3, WRITE, rename).keys(TWO).doc("Renames a key, over any other of the new name.")
            .syntax("key new-key:key"),
        data("renamenx", 3, WRITE | FAST, renamenx).keys(TWO).doc("Renames a key if the new name is free.")
            .syntax("key new-key:key"),
        data("copy", -3, GROW, copy).keys(TWO).grows_freely()
            .doc("Copies a key.").syntax("source:key destination:key [DB index:int] [REPLACE]"),
        data("move", 3, WRITE | FAST, move_key).doc("Moves a key to another database.").syntax("key database:int"),
        data("dump", 2, READ, dump).doc("Gives a value in RDB form.").syntax("key"),
        data("restore", -4, GROW | Flags::DANGEROUS, restore).grows_freely()
            .doc("Stores a value that DUMP gave.")
            .syntax("key ttl:int payload [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ counter:int]"),
        data("restore-asking", -4, GROW | Flags::DANGEROUS, restore).grows_freely()
            .doc("Does what RESTORE does.")
            .syntax("key ttl:int payload [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ counter:int]"),
        // It runs outside the order, which a transaction or a script cannot wait for.
        server("migrate", -6, WRITE | Flags::DANGEROUS | Flags::NO_MULTI | Flags::NO_SCRIPT)
            .keys(Keys::Found(migrated_keys)).listed_keys([3, 3, 1]).secrets(Secrets::AuthOptions)
            .doc("Moves keys to another server.")
            .syntax("host port:int <key | \"\"> database:int timeout:int [COPY] [REPLACE] [AUTH password | AUTH2 \
                username password] [KEYS key...]"),
    ]
}

fn migrated_keys(args: Args) -> (Option<usize>, std::ops::Range<usize>) {
    let mut index = 6;
    while let Some(option) = args.get(index) {
        index += match Keyword::of(option).get() {
            b"keys" if args[3].is_empty() => return (None, index + 1..args.len()),
            b"keys" => return (None, 0..0),
            b"auth" => 2,
            b"auth2" => 3,
            _ => 1,
        };
    }
    (Some(3), 0..0)
}

fn del(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(args.from(1).filter(|key| db.delete(key)).count());
    Ok(())
}

fn exists(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(args.from(1).filter_map(|key| db.peek(key)).count());
    Ok(())
}

fn touch(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(args.from(1).filter_map(|key| db.touch(key)).count());
    Ok(())
}

fn kind(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.status(db.peek(&args[1]).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

fn rename(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    rename_key(db, &args[1], &args[2], true)?;
    out.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.flag(rename_key(db, &args[1], &args[2], false)?);
    Ok(())
}

fn rename_key(db: &mut Db, from: &[u8], to: &[u8], replace: bool) -> Result<bool> {
    db.peek(from).ok_or(Error::NO_SUCH_KEY)?;
    if from == to || (!replace && db.peek(to).is_some()) {
        return Ok(false);
    }
    let entry = db.take(from).ok_or(Error::NO_SUCH_KEY)?;
    db.transplant(entry.renamed(to), |db| {
        db.changed_by(from, Class::GENERIC, "rename_from", 0);
        db.changed(to, Class::GENERIC, "rename_to");
    });
    Ok(true)
}

fn database_number(db: &Db, arg: &[u8]) -> Result<u32> {
    db.checked_number(parse::integer_in(arg, i32::MIN.into()..=i32::MAX.into())?)
}

/// Whether `key` is free in database `number`, which the command did not declare.
fn is_free_in(db: &mut Db, number: u32, key: &[u8]) -> bool {
    db.in_database(number, |db| {
        db.expire_if_due(key);
        db.peek(key).is_none()
    })
}

fn copy(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (from, to) = (&args[1], &args[2]);
    let (mut target, mut replace, mut options) = (db.number(), false, Options::new(args, 3));
    while let Some(keyword) = options.next_keyword() {
        match keyword.get() {
            b"replace" => replace = true,
            b"db" => target = db.checked_number(parse::integer(options.value()?)?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if from == to && target == db.number() {
        return Err(SAME_OBJECT);
    }
    let may_write = is_free_in(db, target, to) || replace;
    let copy = db.get(from).filter(|_| may_write).map(|entry| entry.clone().renamed(to));
    out.flag(copy.is_some());
    if let Some(copy) = copy {
        db.in_database(target, |db| {
            db.transplant(copy, |db| db.changed(to, Class::GENERIC, "copy_to"));
        });
    }
    Ok(())
}

fn move_key(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, target) = (&args[1], database_number(db, &args[2])?);
    if target == db.number() {
        return Err(SAME_OBJECT);
    }
    let entry = if is_free_in(db, target, key) { db.take(key) } else { None };
    out.flag(entry.is_some());
    if let Some(entry) = entry {
        let source = db.number();
        let report = |db: &mut Db| {
            db.in_database(source, |db| db.changed_by(key, Class::GENERIC, "move_from", 0));
            db.changed(key, Class::GENERIC, "move_to");
        };
        db.in_database(target, |db| db.transplant(entry, report));
    }
    Ok(())
}

fn dump(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(
        db.get(&args[1]).map(|entry| codec::dump(entry, db.settings().compress_dumps)),
    );
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replace: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(mut options: Options) -> Result<Self> {
        let mut parsed = Self::default();
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"replace" => parsed.replace = true,
                b"absttl" => parsed.is_absolute = true,
                b"idletime" if parsed.frequency.is_none() => {
                    let seconds = u64::try_from(parse::integer(options.value()?)?);
                    let error = Error::new("ERR Invalid IDLETIME value, must be >= 0");
                    parsed.idle_seconds = Some(seconds.map_err(|_| error)?);
                }
                b"freq" if parsed.idle_seconds.is_none() => {
                    let frequency = u8::try_from(parse::integer(options.value()?)?);
                    let error = Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255");
                    parsed.frequency = Some(frequency.map_err(|_| error)?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn restore(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    const BAD_DATA: Error = Error::new("ERR Bad data format");
    let (key, payload, options) =
        (&args[1], &args[3], RestoreOptions::parse(Options::new(args, 4))?);
    if !options.replace && db.peek(key).is_some() {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let ttl_ms = parse::integer(&args[2])?;
    if ttl_ms < 0 {
        return Err(Error::new("ERR Invalid TTL value, must be >= 0"));
    }
    let origin_ms = if options.is_absolute || ttl_ms == 0 { 0 } else { db.now_ms() };
    let at_ms = ttl_ms.checked_add(origin_ms).ok_or_else(|| invalid_time("restore"))?;
    let expiry_ms = (at_ms > 0).then_some(at_ms);
    let (value_type, raw) = shardkeep_rdb::dump::open(payload).map_err(|error| match error {
        shardkeep_rdb::Error::UnknownType(_) => BAD_DATA,
        _ => Error::new("ERR DUMP payload version or checksum are wrong"),
    })?;
    let entry = codec::decode(key, value_type, raw, expiry_ms).ok();
    let entry = entry.filter(|entry| !entry.is_emptied()).ok_or(BAD_DATA)?;

    if expiry_ms.is_some_and(|expiry_ms| db.is_past(expiry_ms)) {
        if db.delete(key) {
            db.log(key, &[b"DEL", key]);
        }
    } else {
        entry.set_usage(initial_usage(
            db.settings(),
            db.now_ms(),
            options.idle_seconds,
            options.frequency,
        ));
        db.transplant(entry, |db| db.changed(key, Class::GENERIC, "restore"));
        // A replica may not know the version of the client's payload.
        db.log_whole(key);
    }
    out.ok();
    Ok(())
}
