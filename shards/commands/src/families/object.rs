//! What is known about a key beside its value.

use super::prelude::*;
use crate::usage;

const SWITCH_NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU \
                           data will take some time to adjust.";

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let about_key = |name, handler| data(name, 3, READ, handler).keys(Keys::at(2));
    vec![
        container("object", vec![
            about_key("object|encoding", encoding).doc("Names the Redis encoding closest to the value's.")
                .syntax("key"),
            about_key("object|refcount", |db, args, out| figure(db, args, out, |_| Ok(1)))
                .doc("Gives 1: values are never shared.").syntax("key"),
            about_key("object|idletime", idletime).doc("Gives the seconds since a key was used.").syntax("key"),
            about_key("object|freq", freq).doc("Gives a key's LFU counter.").syntax("key"),
        ]).doc("Inspects a key."),
    ]
}

fn encoding(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(db.peek(&args[2]).map(Entry::encoding));
    Ok(())
}

fn figure(db: &Db, args: Args, out: &mut Reply, of: impl Fn(&Entry) -> Result<usize>) -> Result {
    match db.peek(&args[2]) {
        Some(entry) => out.count(of(entry)?),
        None => out.null(),
    }
    Ok(())
}

fn idletime(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    figure(db, args, out, |entry| {
        if db.settings().counts_frequency() {
            let cause = "An LFU maxmemory policy is selected, idle time not tracked.";
            return Err(format!("ERR {cause} {SWITCH_NOTE}").into());
        }
        Ok(usage::idle_seconds(entry.usage(), db.now_ms()) as usize)
    })
}

fn freq(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    figure(db, args, out, |entry| {
        if !db.settings().counts_frequency() {
            let cause = "An LFU maxmemory policy is not selected, access frequency not tracked.";
            return Err(format!("ERR {cause} {SWITCH_NOTE}").into());
        }
        Ok(usage::frequency(entry.usage(), db.settings(), db.now_ms()).into())
    })
}

/// MEMORY USAGE. Every value knows its size, so SAMPLES is only checked.
pub(super) fn memory_usage(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let mut options = Options::new(args, 3);
    while let Some(keyword) = options.next_keyword() {
        if keyword.get() != b"samples" || parse::integer(options.value()?)? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    figure(db, args, out, |entry| Ok(entry.memory_bytes()))
}
