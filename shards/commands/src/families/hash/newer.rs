//! HSETEX, which clients cannot send here. Redis 8 and Valkey 9 send it to their replicas, also in
//! place of HINCRBYFLOAT.

use std::sync::LazyLock;

use shardkeep_rdb::ExpiringHash;
use shardkeep_store::value::{HashField, HashMut};

use crate::families::prelude::*;

pub static HSETEX: LazyLock<Command> = LazyLock::new(|| data("hsetex", -6, GROW, hsetex));

/// A primary sends it only if its conditions held, and with an absolute time.
fn hsetex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let word = |at| args.get(at).ok_or(Error::SYNTAX);
    let (key, mut at, mut new_ms, mut keeps_expiry) = (word(1)?, 2, None, false);
    loop {
        match Keyword::of(word(at)?).get() {
            b"fields" => break,
            b"nx" | b"xx" | b"fnx" | b"fxx" => {}
            b"keepttl" => keeps_expiry = true,
            b"pxat" => {
                at += 1;
                new_ms = Some(parse::integer(word(at)?)?.min(ExpiringHash::LATEST_REDIS_EXPIRY_MS));
            }
            _ => return Err(Error::SYNTAX),
        }
        at += 1;
    }
    let count = parse::count(word(at + 1)?, 1, Error::SYNTAX)?;
    if count.checked_mul(2) != Some(args.len() - at - 2) || new_ms.is_some_and(|ms| ms <= 0) {
        return Err(Error::SYNTAX);
    }
    for (name, value) in args.pairs_from(at + 2) {
        let mut hash = db.edit_or_create::<HashMut>(key)?;
        let expiry_ms = if keeps_expiry {
            hash.view().field(name).and_then(|old| old.expiry_ms)
        } else {
            new_ms
        };
        hash.put(HashField { name, value, expiry_ms });
        db.log(key, &[b"HSET", key, name, value]);
        if let Some(ms) = expiry_ms {
            db.note_field_expiry(key);
            db.log(key, &[b"HPEXPIREAT", key, ms.to_string().as_bytes(), b"FIELDS", b"1", name]);
        }
    }
    db.changed_by(key, Class::HASH, "hset", count);
    out.integer(1);
    Ok(())
}
