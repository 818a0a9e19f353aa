//! FCALL and FUNCTION. The libraries are data: they are in shard 0's keyspace, and in its log.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shardkeep_rdb as rdb;
use shardkeep_resp::{CommandList, glob_match, parse_i64};
use shardkeep_script::{Functions, Host, Library, LogLevel, Replacing};
use shardkeep_store::Libraries;

use super::copies::{drop_copies, with_copies};
use super::host::ScriptHost;
use super::{invocation, is_flush_mode};
use crate::ScriptKind;
use crate::families::prelude::*;
use crate::script_routes::Found;

const LOAD_TIMEOUT: Duration = Duration::from_millis(500);
/// What loaded once must load again on a slower machine, but no file may hang the start.
const REPLAY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Compiled(Functions);

impl Libraries for Compiled {
    fn sources(&self) -> Vec<&[u8]> {
        self.0.libraries().map(|library| &*library.source).collect()
    }
}

/// Takes the libraries out of their shard for `work`, whose commands need that shard.
#[inline]
fn with_functions<'a, T>(
    db: &mut Db<'a>,
    work: impl FnOnce(&mut Db<'a>, &mut Functions) -> T,
) -> T {
    let stored = db.first_shard().keyspace.libraries.take();
    let mut compiled: Box<Compiled> =
        stored.and_then(|stored| (stored as Box<dyn Any>).downcast().ok()).unwrap_or_default();
    let result = work(db, &mut compiled.0);
    let figures = &db.settings().scripting.figures;
    figures.libraries.store(compiled.0.libraries().len(), Relaxed);
    figures.functions.store(compiled.0.count(), Relaxed);
    figures.function_bytes.store(compiled.0.used_bytes(), Relaxed);
    db.first_shard().keyspace.libraries = Some(compiled);
    result
}

/// The host of a library that is loading, which cannot call commands.
struct Loading<'h, 'a> {
    db: &'h mut Db<'a>,
    deadline: Instant,
}

impl<'h, 'a> Loading<'h, 'a> {
    fn new(db: &'h mut Db<'a>) -> Self {
        let timeout = if db.horizon_ms() == i64::MIN { REPLAY_TIMEOUT } else { LOAD_TIMEOUT };
        Self { db, deadline: Instant::now() + timeout }
    }
}

impl Host for Loading<'_, '_> {
    fn call(&mut self, _: Args<'_>, reply: &mut Reply<'_>) {
        reply.error("ERR A library cannot call commands while it loads");
    }

    fn may_call(&mut self, _: Args<'_>) -> Option<bool> {
        None
    }

    fn log(&mut self, level: LogLevel, message: &str) {
        self.db.tell_attendant(|attendant| attendant.log(level, message));
    }

    fn check_in(&mut self) -> std::result::Result<(), &'static str> {
        if Instant::now() < self.deadline { Ok(()) } else { Err("FUNCTION LOAD timeout") }
    }
}

pub(super) fn fcall(db: &mut Db, args: Args, out: &mut Reply, is_read_only: bool) -> Result {
    let key_count = parse_i64(&args[2]).ok_or(Error::new("ERR Bad number of keys provided"));
    let invocation = key_count.and_then(|key_count| invocation(args, key_count));
    if let Some(Found::Function(function)) = db.found_code() {
        return with_copies(db, |db, copies| {
            let (invocation, flags) = (invocation?, Some(function.flags));
            let host = ScriptHost::admit(db, ScriptKind::Function, args, flags, is_read_only)?;
            host.run(out, |host, out| copies.run_function(function, invocation, host, out));
            Ok(())
        });
    }
    with_functions(db, |db, functions| {
        let flags = functions.find(&args[1]).ok_or(Error::new("ERR Function not found"))?.flags;
        let invocation = invocation?;
        if db.shard_count() > 1 && !db.is_replay() {
            db.settings().scripting.routes.list_function(functions, &args[1]);
        }
        let host = ScriptHost::admit(db, ScriptKind::Function, args, Some(flags), is_read_only)?;
        host.run(out, |host, out| functions.run(invocation, host, out));
        Ok(())
    })
}

pub(super) fn load(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let mut options = args.from(2);
    let (source, replaces) = (options.next_back().unwrap_or_default(), options.len() > 0);
    if let Some(option) = options.find(|option| !option.eq_ignore_ascii_case(b"replace")) {
        return Err(format!("ERR Unknown option given: {}", String::from_utf8_lossy(option)).into());
    }
    out.bulk(with_functions(db, |db, all| {
        let name = all.load(source, replaces, &mut Loading::new(db))?;
        db.settings().scripting.routes.list_flags(all, all.library(&name).into_iter());
        Result::Ok(name)
    })?);
    db.libraries_changed(args);
    Ok(())
}

pub(super) fn delete(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    if !with_functions(db, |_, functions| functions.delete(&String::from_utf8_lossy(&args[2]))) {
        return Err(Error::new("ERR Library not found"));
    }
    db.libraries_changed(args);
    out.ok();
    Ok(())
}

pub(super) fn flush(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    } else if !args.from(2).all(is_flush_mode) {
        return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    drop_copies(db);
    let keyspace = &mut db.first_shard().keyspace;
    if let Some(libraries) = keyspace.libraries.take() {
        keyspace.discard(Box::new(libraries));
    }
    let figures = &db.settings().scripting.figures;
    for figure in [&figures.libraries, &figures.functions, &figures.function_bytes] {
        figure.store(0, Relaxed);
    }
    db.libraries_changed(args);
    out.ok();
    Ok(())
}

pub(super) fn list(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (mut options, mut with_code, mut pattern) = (args.from(2), false, None);
    while let Some(option) = options.next() {
        match Keyword::of(option).get() {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if pattern.is_none() => {
                let missing = Error::new("ERR library name argument was not given");
                pattern = Some(options.next().ok_or(missing)?.to_ascii_lowercase());
            }
            _ => {
                return Err(
                    format!("ERR Unknown argument {}", String::from_utf8_lossy(option)).into()
                );
            }
        }
    }
    let is_wanted = |library: &&Library| {
        glob_match(pattern.as_deref().unwrap_or(b"*"), library.name.to_lowercase().as_bytes())
    };
    with_functions(db, |_, functions| {
        out.array(functions.libraries().filter(is_wanted).count());
        functions.libraries().filter(is_wanted).for_each(|one| describe(one, with_code, out));
    });
    Ok(())
}

fn describe(library: &Library, with_code: bool, out: &mut Reply) {
    out.map(3 + usize::from(with_code));
    for word in ["library_name", &library.name, "engine", "LUA", "functions"] {
        out.bulk(word);
    }
    out.array(library.functions.len());
    for function in &library.functions {
        out.map(3);
        ["name", &function.name, "description"].into_iter().for_each(|word| out.bulk(word));
        out.bulk_or_null(function.description.as_ref());
        out.bulk("flags");
        out.set(function.flags.words().count());
        function.flags.words().for_each(|word| out.status(word));
    }
    if with_code {
        out.bulk("library_code");
        out.bulk(&library.source);
    }
}

pub(super) fn dump(db: &mut Db, _: Args, out: &mut Reply) -> Result {
    let mut payload = db.first_shard().keyspace.encode_libraries();
    rdb::dump::seal(&mut payload, 0, rdb::write::FUNCTION_VERSION);
    out.bulk(payload);
    Ok(())
}

pub(super) fn restore(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let replacing = match Keyword::of(args.get(3).unwrap_or(b"append")).get() {
        _ if args.len() > 4 => return Err(Error::subcommand_syntax(args)),
        b"append" => Replacing::Nothing,
        b"replace" => Replacing::Namesakes,
        b"flush" => Replacing::All,
        _ => {
            return Err(Error::new(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = rdb::dump::open_functions(&args[2]).map_err(|fault| match fault {
        rdb::Error::Incomplete | rdb::Error::Checksum { .. } => {
            Error::new("ERR DUMP payload version or checksum are wrong")
        }
        _ => Error::new("ERR given type is not a function"),
    })?;
    with_functions(db, |db, all| {
        all.restore(&sources, replacing, &mut Loading::new(db))?;
        db.settings().scripting.routes.list_flags(all, all.libraries());
        Result::Ok(())
    })?;
    // A replica may not know the version of the client's payload.
    let mut payload = Vec::new();
    sources.iter().for_each(|source| rdb::write::function(&mut payload, source));
    rdb::dump::seal(&mut payload, 0, rdb::write::FUNCTION_VERSION);
    let policy = args.get(3).unwrap_or(b"APPEND");
    db.libraries_changed(CommandList::of(&[&args[0], &args[1], &payload, policy]).get(0));
    out.ok();
    Ok(())
}
