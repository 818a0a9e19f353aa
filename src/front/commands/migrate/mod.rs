//! MIGRATE.
//!
//! It watches and dumps the keys under one ticket, has a thread send them, and then deletes each
//! that the target took and nobody has changed meanwhile. Only its caller waits.

mod transfer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use shardkeep_commands::{Caller, Command, Error, Result, Table, Watch, integer, quoted};
use shardkeep_engine::{Answers, BatchBuilder};
use shardkeep_process::Allocator;
use shardkeep_resp::{Args, CommandList, split_header};
use transfer::{Outcome, Parcel, Target};

use super::{Context, Handler, Later};
use crate::front::Front;
use crate::front::admission::Verdict;
use crate::front::draft::Item;
use crate::server::Configuration;

pub const HANDLERS: &[(&str, Handler)] = &[("migrate", migrate)];

const DEFAULT_TIMEOUT_MS: u64 = 1000;

/// The target, and whether the keys stay here too.
fn parse(args: Args, configuration: &Configuration) -> Result<(Target, bool)> {
    let (mut copies, mut replaces, mut credentials) = (false, false, Vec::new());
    let mut options = args.from(6);
    while let Some(option) = options.next() {
        let mut value = || options.next().map(<[u8]>::to_vec).ok_or(Error::SYNTAX);
        match option.to_ascii_lowercase().as_slice() {
            b"copy" => copies = true,
            b"replace" => replaces = true,
            b"auth" => credentials = vec![value()?],
            b"auth2" => credentials = vec![value()?, value()?],
            b"keys" if args[3].is_empty() => break,
            b"keys" => {
                return Err(Error::new(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let timeout_ms = u64::try_from(integer(&args[5])?).ok().filter(|ms| *ms > 0);
    let target = Target {
        host: args[1].to_vec(),
        port: quoted(&args[2]).parse().ok(),
        db: integer(&args[4])?,
        timeout: Duration::from_millis(timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)),
        credentials,
        replaces,
        tls: configuration.tls().migration,
        source: configuration.get().bind_source_addr.clone(),
    };
    Ok((target, copies))
}

fn command(name: &str) -> &'static Command {
    Table::get().find(name.as_bytes()).expect("it is in the table")
}

fn call(builder: &mut BatchBuilder, name: &str, key: &[u8]) {
    builder.call(command(name), CommandList::of(&[name.as_bytes(), key]).get(0));
}

fn next_reply(answers: &mut Answers) -> Vec<u8> {
    let mut reply = Vec::new();
    answers.write_next(&mut reply);
    reply
}

fn migrate(context: &mut Context, args: Args) -> Result {
    let (target, copies) = parse(args, &context.front.server.configuration)?;
    let mut seen = BTreeSet::new();
    let keys = context.command.keys.of(args).filter(|key| seen.insert(*key));
    let keys: Vec<_> = keys.map(|key| (key.to_vec(), Arc::new(Watch::strict()))).collect();
    let Caller { client, db, .. } = context.client().caller;
    let (caller, later) = (Caller { client, db, ..Caller::default() }, context.later());
    let draft = &mut context.front.draft;
    for (key, watch) in &keys {
        draft.builder.set_caller(&Caller { watch: Some(watch.clone()), ..caller.clone() });
        ["WATCH", "PTTL", "DUMP"].iter().for_each(|name| call(&mut draft.builder, name, key));
    }
    draft.order.items.push(Item::Own(Box::new(move |front, answers| {
        let parcels: Vec<_> =
            keys.into_iter().filter_map(|(key, watch)| pack(key, watch, answers)).collect();
        if parcels.is_empty() {
            return later.finish(|context| {
                context.reply().status("NOKEY");
                Ok(())
            });
        }
        send(front, target, parcels, move |mut outcome| {
            outcome.accepted.retain(|_| !copies);
            later.finish(|context| delete_when_allowed(context, caller, outcome));
        });
    })));
    Ok(())
}

/// Reads the three replies about one key. `None` if it is missing.
fn pack(key: Vec<u8>, watch: Arc<Watch>, answers: &mut Answers) -> Option<Parcel> {
    let [_, ttl, dump] = std::array::from_fn(|_| next_reply(answers));
    let ttl_ms = match split_header(&ttl)?.0 {
        -2 => return None,
        -1 => 0,
        ms => ms.max(1),
    };
    Some(Parcel { key, watch, ttl_ms, encoded_dump: dump })
}

/// The janitor starts the thread, which would inherit a core's pinning otherwise.
fn send(
    front: &Front,
    target: Target,
    parcels: Vec<Parcel>,
    done: impl FnOnce(Outcome) + Send + 'static,
) {
    front.server.host.run_blocking(move |_| {
        let (hand_over, take) = std::sync::mpsc::channel::<Box<dyn FnOnce(Outcome) + Send>>();
        let thread = std::thread::Builder::new().name("migrate".into()).spawn(move || {
            take.recv().into_iter().for_each(|done| done(target.send(&parcels)));
            drop(parcels);
            Allocator::settle();
        });
        match thread {
            Ok(_) => _ = hand_over.send(Box::new(done)),
            Err(error) => {
                let error = Some(format!("ERR cannot start a thread: {error}").into());
                done(Outcome { accepted: Vec::new(), error });
            }
        }
    });
}

/// Writes may have been paused or stopped since the command was admitted.
fn delete_when_allowed(context: &mut Context, caller: Caller, outcome: Outcome) -> Result {
    if outcome.accepted.is_empty() {
        return outcome.error.map_or_else(|| context.ok(), Err);
    }
    let mut waiting = Some((context.later(), outcome));
    context.front.poll(context.token, move |front, token| {
        if front.floor.is_closed() {
            return false;
        }
        let verdict = front.judge(token, command("DEL"));
        match (waiting.take_if(|_| !matches!(verdict, Verdict::Hold)), verdict) {
            (None, _) => return false,
            (Some((later, _)), Verdict::Refuse(error)) => later.finish(|_| Err(error)),
            (Some((later, outcome)), _) => delete(front, &caller, outcome, later),
        }
        true
    });
    Ok(())
}

fn delete(
    front: &mut Front,
    caller: &Caller,
    Outcome { accepted, mut error }: Outcome,
    later: Later,
) {
    let builder = &mut front.draft.builder;
    builder.set_caller(caller);
    for (key, watch) in &accepted {
        builder.begin_transaction(Some(watch.clone()));
        call(builder, "DEL", key);
        builder.end_transaction();
    }
    front.draft.order.items.push(Item::Own(Box::new(move |_, answers| {
        for (key, _) in &accepted {
            if answers.guard_holds() {
                next_reply(answers);
            } else {
                let outcome = "it was not deleted, and the target has its earlier value";
                error.get_or_insert_with(|| {
                    format!("ERR Key '{}' changed during MIGRATE: {outcome}", quoted(key)).into()
                });
            }
        }
        later.finish(|context| error.map_or_else(|| context.ok(), Err));
    })));
}
