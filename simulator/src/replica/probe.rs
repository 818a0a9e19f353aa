//! Reads all of a server's data as a client can, in one batch.

use shardkeep_aof::ShardId;
use shardkeep_commands::{Caller, Table};
use shardkeep_engine::{BatchBuilder, InFlight};
use shardkeep_rdb::dump;
use shardkeep_resp::{CommandList, split_header};
use shardkeep_store::codec;

use crate::features::{DATABASES, Features};
use crate::machine::Machine;
use crate::state::State;

fn keys(features: &Features) -> impl Iterator<Item = &'static [u8]> {
    features.types.iter().flat_map(|family| family.keys).map(|key| key.as_bytes())
}

pub fn send(machine: &Machine, features: &Features) -> InFlight {
    let (mut builder, mut list) = (BatchBuilder::default(), CommandList::default());
    let mut call = |builder: &mut BatchBuilder, words: [&[u8]; 2]| {
        let index = list.push_words(words.into_iter());
        let args = list.get(index);
        builder.call(Table::get().resolve(args).ok().expect("a known command"), args);
    };
    for db in 0..DATABASES {
        builder.set_caller(&Caller { db, ..Caller::default() });
        for key in keys(features) {
            call(&mut builder, [b"DUMP", key]);
            call(&mut builder, [b"PEXPIRETIME", key]);
        }
    }
    call(&mut builder, [b"FUNCTION", b"DUMP"]);
    machine.hub.submit(ShardId(0), builder)
}

fn bulk(reply: &[u8]) -> Option<&[u8]> {
    let (len, rest) = split_header(reply).expect("a bulk string or a null");
    usize::try_from(len).ok().map(|len| &rest[..len])
}

/// The batch must be ready.
pub fn read(mut batch: InFlight, features: &Features) -> State {
    let (mut answers, mut entries) = (batch.answers(), Vec::new());
    let mut next = || {
        let mut reply = Vec::new();
        answers.write_next(&mut reply);
        reply
    };
    for (db, key) in (0..DATABASES).flat_map(|db| keys(features).map(move |key| (db, key))) {
        let (payload, expiry) = (next(), next());
        if let Some(payload) = bulk(&payload) {
            let expiry_ms = split_header(&expiry).map(|(ms, _)| ms).filter(|ms| *ms >= 0);
            let entry =
                dump::open(payload).and_then(|(it, raw)| codec::decode(key, it, raw, expiry_ms));
            entries.push((db, entry.expect("DUMP gives what RESTORE takes")));
        }
    }
    let payload = next();
    let libraries = bulk(&payload).and_then(|it| dump::open_functions(it).ok()).expect("a payload");
    State::of(entries.iter().map(|(db, entry)| (*db, entry)), libraries.iter().map(|it| &**it))
}
