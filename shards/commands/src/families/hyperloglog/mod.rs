//! HyperLogLog: strings that estimate how many different elements they were given.
//!
//! When a counter turns dense depends on a setting. So a replay never makes one dense for its size,
//! and the command that did so logs the whole value.

mod estimate;
mod format;

use shardkeep_store::value::{Text, TextMut};

use self::estimate::{REGISTERS, cardinality, register_of};
use self::format::{CACHE_AT, Counter, Draft, EMPTY, Registers};
use super::prelude::*;

const DENSE_MEMORY_BYTES: usize = 16 * 1024;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("pfadd", -2, GROW | FAST, pfadd).doc("Shows elements to a HyperLogLog.").syntax("key [element...]"),
        // It caches the count in the value, where clients can see it.
        data("pfcount", -2, READ | Flags::ORDERED, pfcount).keys(Keys::span(1, -1))
            .doc("Estimates how many different elements some HyperLogLogs have seen.").syntax("key..."),
        data("pfmerge", -2, GROW, pfmerge).keys(Keys::span(1, -1)).grows_by(|_| DENSE_MEMORY_BYTES)
            .doc("Adds HyperLogLogs to another.").syntax("destination:key [source:key...]"),
        data("pfdebug", 3, GROW | Flags::ADMIN, pfdebug).keys(Keys::at(2))
            .doc("Shows a HyperLogLog's registers, or makes it dense.")
            .syntax("<GETREG | DECODE | ENCODING | TODENSE> key"),
        data("pfselftest", 1, Flags::ADMIN, pfselftest).keys(Keys::None)
            .doc("Checks that HyperLogLogs count well in both encodings."),
    ]
}

fn counter_at<'a>(db: &'a Db, key: &[u8]) -> Result<Option<Counter<'a>>> {
    db.read::<Text>(key)?.map(|text| Counter::of(text.0)).transpose()
}

/// Stores a counter that was sparse or missing, keeping any expiry.
fn store(db: &mut Db, key: &[u8], draft: &Draft) -> Result {
    db.edit_or_create::<TextMut>(key)?.set(draft.bytes());
    if draft.counter().is_dense() {
        db.log_whole(key);
    }
    Ok(())
}

fn pfadd(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, raises) = (&args[1], args.from(2).map(register_of));
    let old = counter_at(db, key)?;
    let mut changes = usize::from(old.is_none());
    if old.is_some_and(Counter::is_dense) {
        let mut text = db.edit_or_create::<TextMut>(key)?;
        for (index, value) in raises {
            if let Some((at, bytes)) = Counter::of(&text)?.dense_patch(index, value) {
                text.write_at(at, &bytes);
                changes += 1;
            }
        }
        if changes > 0 {
            let (at, mark) = Counter::of(&text)?.stale_mark();
            text.write_at(at, &[mark]);
        }
    } else {
        let mut draft = Draft::of(old.unwrap_or(Counter::of(EMPTY)?));
        for (index, value) in raises {
            changes +=
                usize::from(draft.raise(index, value, db.settings().hll_sparse_max_bytes)?);
        }
        if changes > 0 {
            draft.mark_stale();
            store(db, key, &draft)?;
        }
    }
    if changes > 0 {
        db.changed_by(key, Class::STRING, "pfadd", changes);
    }
    out.flag(changes > 0);
    Ok(())
}

/// The highest value of each register among the keys, and whether any of them is dense.
fn union(db: &Db, args: Args) -> Result<(Registers, bool)> {
    let (mut highest, mut is_any_dense) = ([0; REGISTERS], false);
    for key in args.from(1) {
        if let Some(counter) = counter_at(db, key)? {
            counter.merge_into(&mut highest)?;
            is_any_dense |= counter.is_dense();
        }
    }
    Ok((highest, is_any_dense))
}

fn pfcount(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let count = match args.len() {
        2 => count_and_cache(db, &args[1])?,
        _ => cardinality(&estimate::histogram(&union(db, args)?.0)),
    };
    out.integer(count.cast_signed());
    Ok(())
}

fn count_and_cache(db: &mut Db, key: &[u8]) -> Result<u64> {
    let Some(counter) = counter_at(db, key)? else { return Ok(0) };
    if let Some(count) = counter.cached_count() {
        return Ok(count);
    }
    let count = cardinality(&counter.histogram()?);
    if db.settings().is_replica && !db.is_repeating() {
        return Ok(count);
    }
    db.edit_or_create::<TextMut>(key)?.write_at(CACHE_AT, &count.to_le_bytes());
    db.changed_quietly(key, 1);
    Ok(count)
}

fn pfmerge(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, (highest, is_any_dense)) = (&args[1], union(db, args)?);
    let mut draft = Draft::of(counter_at(db, key)?.unwrap_or(Counter::of(EMPTY)?));
    draft.mark_stale();
    if is_any_dense {
        draft.set_dense(&highest);
        db.edit_or_create::<TextMut>(key)?.set(draft.bytes());
    } else {
        for (index, value) in highest.into_iter().enumerate().filter(|(_, value)| *value > 0) {
            draft.raise(index, value, db.settings().hll_sparse_max_bytes)?;
        }
        store(db, key, &draft)?;
    }
    db.changed(key, Class::STRING, "pfadd");
    out.ok();
    Ok(())
}

fn pfdebug(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[2];
    let counter = counter_at(db, key)?.ok_or(Error::new("ERR The specified key does not exist"))?;
    let is_dense = counter.is_dense();
    match Keyword::of(&args[1]).get() {
        b"encoding" => out.status(if is_dense { "dense" } else { "sparse" }),
        b"decode" if is_dense => return Err(Error::new("ERR HLL encoding is not sparse")),
        b"decode" => {
            let runs = counter.runs().map(|run| match run.value {
                0 => format!("{}:{}", if run.is_long { 'Z' } else { 'z' }, run.len),
                value => format!("v:{value},{}", run.len),
            });
            // More runs than registers can only be corruption, of any length.
            out.bulk(runs.take(REGISTERS + 1).collect::<Vec<_>>().join(" "));
        }
        action @ (b"getreg" | b"todense") => {
            let (mut registers, mut draft) = ([0; REGISTERS], Draft::of(counter));
            counter.merge_into(&mut registers)?;
            if !is_dense {
                draft.set_dense(&registers);
                store(db, key, &draft)?;
                db.shard_mut(key).stats.changes += 1;
            }
            if action == b"todense" {
                out.flag(!is_dense);
            } else {
                out.array(REGISTERS);
                registers.into_iter().for_each(|value| out.integer(value.into()));
            }
        }
        _ => Err(format!("ERR Unknown PFDEBUG subcommand '{}'", parse::quoted(&args[1])))?,
    }
    Ok(())
}

fn pfselftest(db: &mut Db, _: Args, out: &mut Reply) -> Result {
    let (mut sparse, mut dense) = (Draft::of(Counter::of(EMPTY)?), Draft::of(Counter::of(EMPTY)?));
    dense.make_dense()?;
    let mut added = 0;
    for size in [1, 10, 100, 1_000, 10_000, 100_000_u64] {
        for (index, value) in (added..size).map(|element| register_of(&element.to_le_bytes())) {
            sparse.raise(index, value, db.settings().hll_sparse_max_bytes)?;
            dense.raise(index, value, 0)?;
        }
        added = size;
        let histogram = dense.counter().histogram()?;
        // Five percent is six standard errors.
        let is_close = cardinality(&histogram).abs_diff(size) <= size / 20;
        if !is_close || histogram != sparse.counter().histogram()? {
            return Err(format!("ERR TESTFAILED {size} elements were miscounted").into());
        }
    }
    out.ok();
    Ok(())
}
