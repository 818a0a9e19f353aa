//! EVAL and SCRIPT, and the rows of FCALL and FUNCTION.
//!
//! A script may touch any key, so it is a loan of all shards. Shard 0 has the Lua states for that, and
//! they travel with it: they need no lock, and change in the one order as data does. But a script whose
//! reach is proven holds only the shards of its keys, and runs in a copy of the state there.

mod copies;
mod functions;
mod host;

use std::sync::atomic::Ordering::Relaxed;

use copies::{drop_copies, with_copies};
use host::ScriptHost;
use shardkeep_aof::ShardId;
use shardkeep_script::{Invocation, Script, Scripts, Sha};

use super::prelude::*;
use crate::script_routes::Found;
use crate::table::Code;
use crate::{ScriptKind, ShardSet};

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let own = Flags::NO_SCRIPT;
    let (any, reading, urgent) = (own | Flags::ORDERED, own | READ, own | Flags::WHILE_BUSY);
    let writing = any | Flags::DEBUGGABLE;
    let running = |name, code, flags, handler| data(name, -3, flags, handler).runs(code);
    let changing = Flags::CHANGES_CODE;
    let managing = |name, arity, flags: Flags, handler| {
        let first_shard = Route::AllUnless(|_, _| Some(ShardSet::from_iter([ShardId(0)])));
        data(name, arity, own | flags, handler).keys(Keys::None).route(first_shard)
    };
    vec![
        running("eval", Code::Source, writing, |db, args, out| eval(db, args, out, false))
            .doc("Runs a Lua script.").syntax("script numkeys:int [key...] [arg...]"),
        running("eval_ro", Code::Source, reading, |db, args, out| eval(db, args, out, true))
            .doc("Runs a Lua script that may not write.").syntax("script numkeys:int [key...] [arg...]"),
        running("evalsha", Code::Sha, writing, |db, args, out| evalsha(db, args, out, false))
            .doc("Runs a known script, given its SHA-1.").syntax("sha1 numkeys:int [key...] [arg...]"),
        running("evalsha_ro", Code::Sha, reading, |db, args, out| evalsha(db, args, out, true))
            .doc("Runs a known script that may not write, given its SHA-1.")
            .syntax("sha1 numkeys:int [key...] [arg...]"),
        running("fcall", Code::FunctionName, writing, |db, args, out| functions::fcall(db, args, out, false))
            .doc("Runs a library's function.").syntax("function numkeys:int [key...] [arg...]"),
        running("fcall_ro", Code::FunctionName, reading, |db, args, out| functions::fcall(db, args, out, true))
            .doc("Runs a library's function that has the flag no-writes.")
            .syntax("function numkeys:int [key...] [arg...]"),
        container("script", vec![
            managing("script|load", 3, own, load).doc("Stores a script, and gives its SHA-1.").syntax("script"),
            managing("script|exists", -3, own, exists).doc("Says which of some scripts are known.").syntax("sha1..."),
            managing("script|show", 3, own, show).doc("Gives a known script's source.").syntax("sha1"),
            managing("script|flush", -2, any | changing, flush).on_all_shards().doc("Forgets all scripts.")
                .syntax("[ASYNC | SYNC]"),
            session("script|debug", 3, own).doc("Fails, as there is no debugger, and keeps the connection's scripts from running.")
                .syntax("<YES | SYNC | NO>"),
            server("script|kill", 2, urgent).doc("Ends the running script, if it has not written."),
        ]).doc("Manages scripts."),
        container("function", vec![
            managing("function|load", -3, GROW | changing, functions::load).doc("Adds or replaces a library.")
                .syntax("[REPLACE] code"),
            managing("function|delete", 3, WRITE | changing, functions::delete).doc("Deletes a library.")
                .syntax("library"),
            managing("function|flush", -2, WRITE | changing, functions::flush).on_all_shards()
                .doc("Deletes all libraries.").syntax("[ASYNC | SYNC]"),
            managing("function|list", -2, own, functions::list).doc("Describes the libraries.")
                .syntax("[LIBRARYNAME pattern:glob] [WITHCODE]"),
            managing("function|dump", 2, own, functions::dump).doc("Serialises all libraries."),
            managing("function|restore", -3, GROW | changing, functions::restore).doc("Adds serialised libraries.")
                .syntax("payload [FLUSH | APPEND | REPLACE]"),
            server("function|stats", 2, urgent).doc("Describes the running function, and counts all."),
            server("function|kill", 2, urgent).doc("Ends the running function, if it has not written."),
        ]).doc("Manages libraries of functions."),
    ]
}

fn invocation(args: Args<'_>, key_count: i64) -> Result<Invocation<'_>> {
    match usize::try_from(key_count) {
        Err(_) => Err(Error::new("ERR Number of keys can't be negative")),
        Ok(key_count) if key_count <= args.len() - 3 => Ok(Invocation { args, key_count }),
        Ok(_) => Err(Error::new("ERR Number of keys can't be greater than number of args")),
    }
}

/// Takes the scripts out of their shard for `work`, whose commands need that shard.
#[inline]
fn with_scripts<'a, T>(db: &mut Db<'a>, work: impl FnOnce(&mut Db<'a>, &mut Scripts) -> T) -> T {
    let mut scripts = db.first_shard().scripts.take().unwrap_or_else(|| {
        let listed = db.settings().scripting.routes.catalogue.clone();
        Box::new(if db.is_replay() { Scripts::default() } else { Scripts::keeping(listed) })
    });
    let result = work(db, &mut scripts);
    let figures = &db.settings().scripting.figures;
    figures.scripts.store(scripts.count(), Relaxed);
    figures.script_bytes.store(scripts.used_bytes(), Relaxed);
    if let evictions @ 1.. = scripts.take_evictions() {
        figures.evicted_scripts.fetch_add(evictions, Relaxed);
    }
    db.first_shard().scripts = Some(scripts);
    result
}

fn eval(db: &mut Db, args: Args, out: &mut Reply, is_read_only: bool) -> Result {
    run(db, args, out, is_read_only, |scripts| Ok(scripts.find_or_cache(&args[1])?))
}

fn evalsha(db: &mut Db, args: Args, out: &mut Reply, is_read_only: bool) -> Result {
    let sha = Sha::parse(&args[1]).ok_or(NO_SCRIPT)?;
    run(db, args, out, is_read_only, |scripts| scripts.find(sha).ok_or(NO_SCRIPT))
}

#[inline]
fn run(
    db: &mut Db,
    args: Args,
    out: &mut Reply,
    is_read_only: bool,
    find: impl FnOnce(&mut Scripts) -> Result<Script>,
) -> Result {
    let invocation = invocation(args, parse::integer(&args[2])?)?;
    let known = match db.found_code() {
        Some(Found::ProvenScript(source)) => {
            let code = (&*db.settings().scripting.routes.catalogue, source);
            return with_copies(db, |db, copies| {
                let host =
                    ScriptHost::admit(db, ScriptKind::Eval, args, source.flags, is_read_only)?;
                host.run(out, |host, out| copies.run_script(code, invocation, host, out));
                Ok(())
            });
        }
        Some(Found::Script(sha)) => Some(*sha),
        _ => None,
    };
    with_scripts(db, |db, scripts| {
        let script = known.and_then(|sha| scripts.find(sha)).map_or_else(|| find(scripts), Ok)?;
        let host = ScriptHost::admit(db, ScriptKind::Eval, args, script.flags, is_read_only)?;
        host.run(out, |host, out| scripts.run(script, invocation, host, out));
        Ok(())
    })
}

fn load(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.bulk(with_scripts(db, |_, scripts| scripts.store(&args[2]))?);
    Ok(())
}

fn exists(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let scripts = db.first_shard().scripts.as_deref();
    out.array(args.len() - 2);
    for sha in args.from(2).map(Sha::parse) {
        out.flag(scripts.zip(sha).is_some_and(|(scripts, sha)| scripts.contains(sha)));
    }
    Ok(())
}

fn show(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let known = db.first_shard().scripts.as_deref().zip(Sha::parse(&args[2]));
    let source = known.and_then(|(scripts, sha)| scripts.source(sha));
    out.bulk(source.ok_or(Error::new("NOSCRIPT No matching script."))?);
    Ok(())
}

fn is_flush_mode(arg: &[u8]) -> bool {
    matches!(Keyword::of(arg).get(), b"sync" | b"async")
}

fn flush(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    if args.len() > 3 || !args.from(2).all(is_flush_mode) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    let shard = db.first_shard();
    if let Some(scripts) = shard.scripts.take() {
        shard.keyspace.discard(scripts);
    }
    drop_copies(db);
    db.settings().scripting.routes.catalogue.clear();
    let figures = &db.settings().scripting.figures;
    figures.scripts.store(0, Relaxed);
    figures.script_bytes.store(0, Relaxed);
    out.ok();
    Ok(())
}
