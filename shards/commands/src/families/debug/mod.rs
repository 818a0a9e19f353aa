//! The subcommands of DEBUG that the shards run, so that they keep their place in a pipeline or a
//! transaction.
//!
//! As in Redis, DEBUG is one row of the table, with no subcommands for COMMAND, ACLs or the
//! statistics. Each of these is a *form* of that row: a data command with its name and index.

mod digest;
mod protocol;

use std::sync::LazyLock;
use std::time::Duration;

use shardkeep_store::codec;

use super::prelude::*;
use crate::{Table, usage};

/// What POPULATE may add at once. Each key is logged, and a frame has a limit.
const MOST_POPULATED_BYTES: usize = 1 << 30;
/// About what a key takes beside its prefix and its value.
const KEY_BYTES: usize = 64;

static FORMS: LazyLock<Vec<(&str, Command)>> = LazyLock::new(|| {
    let row = Table::get().find(b"debug").expect("it is in the table");
    let common = row.flags - Flags::WHILE_LOADING;
    let form = |flags, handler| Command {
        index: row.index,
        ..data(row.name, row.arity, common | flags, handler).keys(Keys::None)
    };
    // Redis checks no rights to keys for DEBUG, so none are declared.
    let wide = |flags, handler| form(flags | Flags::WHILE_STALE, handler).on_all_shards();
    vec![
        ("error", form(Flags::WHILE_STALE, error)),
        ("protocol", form(Flags::WHILE_STALE, protocol::sample)),
        ("object", wide(Flags::empty(), object)),
        ("digest", wide(Flags::empty(), digest::of_all)),
        ("digest-value", wide(Flags::empty(), digest::of_values)),
        ("populate", wide(GROW, populate).grows_freely()),
        ("sleep", wide(Flags::empty(), sleep)),
    ]
});

impl Command {
    /// The data command that runs in this one's place, if it is such a call of DEBUG.
    pub fn debug_form(&self, args: Args<'_>) -> Option<&'static Command> {
        // A client's SLEEP stops the cores as well as the shards.
        self.debug_form_in_script(args).filter(|_| !args[1].eq_ignore_ascii_case(b"sleep"))
    }

    pub(crate) fn debug_form_in_script(&self, args: Args<'_>) -> Option<&'static Command> {
        let is = |at: usize, word: &str| {
            args.get(at).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
        };
        // A push is no part of a reply, so only the connection can send one.
        if self.name != "debug" || (is(1, "protocol") && is(2, "push")) {
            return None;
        }
        FORMS.iter().find(|(name, _)| is(1, name)).map(|(_, form)| form)
    }
}

fn only_argument(args: Args<'_>) -> Result<&[u8]> {
    args.get(2).filter(|_| args.len() == 3).ok_or_else(|| Error::subcommand_syntax(args))
}

/// Even one that has expired, as long as it is not deleted.
fn stored<'d>(db: &'d Db, key: &[u8]) -> Option<&'d Entry> {
    db.shards()[db.shard_of(key).index()].keyspace.get(db.number(), key)
}

fn error(_: &mut Db, args: Args, _: &mut Reply) -> Result {
    Err(String::from_utf8_lossy(only_argument(args)?).into_owned().into())
}

fn sleep(_: &mut Db, args: Args, out: &mut Reply) -> Result {
    let seconds = parse::double(only_argument(args)?);
    let time = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    std::thread::sleep(time.ok_or(Error::NOT_FLOAT)?);
    out.ok();
    Ok(())
}

fn object(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    /// The type before a DUMP payload's value, and the version and checksum after it.
    const WRAPPING_BYTES: usize = 1 + 2 + 8;
    const CLOCK_PERIOD_SECONDS: i64 = 1 << 24;
    let entry = stored(db, only_argument(args)?).ok_or(Error::NO_SUCH_KEY)?;
    let dumped_bytes = codec::dump(entry, db.settings().compress_dumps).len() - WRAPPING_BYTES;
    let idle_seconds = match db.settings().counts_frequency() {
        true => 0,
        false => i64::from(usage::idle_seconds(entry.usage(), db.now_ms())),
    };
    out.status(format_args!(
        "Value at:{:p} refcount:1 encoding:{} serializedlength:{dumped_bytes} lru:{} \
         lru_seconds_idle:{idle_seconds}",
        entry.key().as_ptr(),
        entry.encoding(),
        (db.now_ms() / 1000 - idle_seconds).rem_euclid(CLOCK_PERIOD_SECONDS),
    ));
    Ok(())
}

/// `POPULATE count [prefix] [size]`. Unlike in Redis the keys are logged, or a replay would differ.
fn populate(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    if !(3..=5).contains(&args.len()) {
        return Err(Error::subcommand_syntax(args));
    }
    let amount = |arg| parse::count(arg, 0, Error::NOT_POSITIVE);
    let (count, size_bytes) = (amount(&args[2])?, args.get(4).map_or(Ok(0), amount)?);
    let prefix = args.get(3).unwrap_or(b"key");
    let total_bytes = size_bytes.saturating_add(prefix.len() + KEY_BYTES).saturating_mul(count);
    if total_bytes > MOST_POPULATED_BYTES || size_bytes > db.settings().max_string_bytes {
        return Err(Error::new(
            "ERR DEBUG POPULATE adds at most 1 GiB at once, and no value over proto-max-bulk-len",
        ));
    }
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        if db.peek(&key).is_some() {
            continue;
        }
        let mut value = format!("value:{number}").into_bytes();
        if size_bytes > 0 {
            value.resize(size_bytes, 0);
        }
        db.set_string(&key, &value, None);
        db.changed_quietly(&key, 1);
        db.log(&key, &[b"SET", &key, &value]);
    }
    out.ok();
    Ok(())
}
