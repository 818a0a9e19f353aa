//! Hashes. A read hides expired fields; a write first deletes those among the fields that it names.

mod combined;
mod expiry;
mod fields;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use shardkeep_resp::parse_i64;
use shardkeep_store::value::{Field, Hash, HashField, HashMut, Item};

use super::expiry::Unit;
use super::prelude::*;
use super::sample::{self, Population};
use super::scan;
use crate::Table;
use crate::decimal::Decimal;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("hset", -4, GROW | FAST, hset).doc("Stores fields in a hash.").syntax("key <field value>..."),
        data("hmset", -4, GROW | FAST, hmset).doc("The old form of HSET.").syntax("key <field value>..."),
        data("hsetnx", 4, GROW | FAST, hsetnx).doc("Stores a field if the hash lacks it.").syntax("key field value"),
        data("hdel", -3, WRITE | FAST, hdel).doc("Removes fields from a hash.").syntax("key field..."),
        data("hincrby", 4, GROW | FAST, hincrby).doc("Adds to a counter in a field.").syntax("key field amount:int"),
        data("hincrbyfloat", 4, GROW | FAST, hincrbyfloat).doc("Adds to a decimal number in a field.")
            .syntax("key field amount:float"),
        data("hget", 3, READ | FAST, hget).doc("Gives the value of a field.").syntax("key field"),
        data("hmget", -3, READ | FAST, hmget).doc("Gives the values of several fields.").syntax("key field..."),
        data("hexists", 3, READ | FAST, hexists).doc("Says whether a hash has a field.").syntax("key field"),
        data("hstrlen", 3, READ | FAST, hstrlen).doc("Gives the length of a field's value.").syntax("key field"),
        data("hlen", 2, READ | FAST, hlen).doc("Counts the fields of a hash.").syntax("key"),
        data("hkeys", 2, READ, |db, args, out| give_each(db, args, out, |field| field.name()))
            .doc("Gives the names of all fields.").syntax("key"),
        data("hvals", 2, READ, |db, args, out| give_each(db, args, out, |field| field.value()))
            .doc("Gives the values of all fields.").syntax("key"),
        data("hgetall", 2, READ, hgetall).doc("Gives all fields with their values.").syntax("key"),
        data("hrandfield", -2, READ, hrandfield).doc("Gives random fields of a hash.")
            .syntax("key [count:int [WITHVALUES]]"),
        data("hscan", -3, READ, hscan).doc("Gives the next few fields of a hash.")
            .syntax("key cursor:int [MATCH pattern:glob] [COUNT count:int] [NOVALUES]"),
        data("hexpire", -6, WRITE | FAST, |db, args, out| expiry::set(db, args, out, Unit::SECONDS, "hexpire"))
            .doc("Makes fields expire after some seconds.")
            .syntax("key seconds:int [NX | XX | GT | LT] <FIELDS count:int field...>"),
        data("hpexpire", -6, WRITE | FAST, |db, args, out| expiry::set(db, args, out, Unit::MILLIS, "hpexpire"))
            .doc("Makes fields expire after some milliseconds.")
            .syntax("key milliseconds:int [NX | XX | GT | LT] <FIELDS count:int field...>"),
        data("hexpireat", -6, WRITE | FAST, |db, args, out| expiry::set(db, args, out, Unit::AT_SECONDS, "hexpireat"))
            .doc("Makes fields expire at a Unix time in seconds.")
            .syntax("key unix-seconds:time [NX | XX | GT | LT] <FIELDS count:int field...>"),
        data("hpexpireat", -6, WRITE | FAST, |db, args, out| expiry::set(db, args, out, Unit::AT_MILLIS, "hpexpireat"))
            .doc("Makes fields expire at a Unix time in milliseconds.")
            .syntax("key unix-milliseconds:time [NX | XX | GT | LT] <FIELDS count:int field...>"),
        data("httl", -5, READ | FAST, |db, args, out| expiry::get(db, args, out, Unit::SECONDS))
            .doc("Gives the seconds that fields have left.").syntax("key <FIELDS count:int field...>"),
        data("hpttl", -5, READ | FAST, |db, args, out| expiry::get(db, args, out, Unit::MILLIS))
            .doc("Gives the milliseconds that fields have left.").syntax("key <FIELDS count:int field...>"),
        data("hexpiretime", -5, READ | FAST, |db, args, out| expiry::get(db, args, out, Unit::AT_SECONDS))
            .doc("Gives when fields expire, in Unix seconds.").syntax("key <FIELDS count:int field...>"),
        data("hpexpiretime", -5, READ | FAST, |db, args, out| expiry::get(db, args, out, Unit::AT_MILLIS))
            .doc("Gives when fields expire, in Unix milliseconds.").syntax("key <FIELDS count:int field...>"),
        data("hpersist", -5, WRITE | FAST, expiry::clear).doc("Removes the expiries of fields.")
            .syntax("key <FIELDS count:int field...>"),
        data("hgetdel", -5, WRITE | FAST, combined::hgetdel).doc("Gives the values of fields, and removes them.")
            .syntax("key <FIELDS count:int field...>"),
        data("hgetex", -5, WRITE | FAST, combined::hgetex).doc("Gives the values of fields, and changes their expiry.")
            .syntax("key [EX seconds:int | PX milliseconds:int | EXAT unix-seconds:time | PXAT \
                unix-milliseconds:time | PERSIST] <FIELDS count:int field...>"),
        data("hsetex", -6, GROW | FAST, combined::hsetex).doc("Stores fields with an expiry.")
            .syntax("key [NX | XX] [FNX | FXX] [EX seconds:int | PX milliseconds:int | EXAT unix-seconds:time | PXAT \
                unix-milliseconds:time | KEEPTTL] <FIELDS count:int <field value>...>"),
    ]
}

#[deprecated = "the table has the command: use `Table::find`"]
pub static HSETEX: LazyLock<Command> = LazyLock::new(|| {
    let row = Table::get().find(b"hsetex").expect("it is declared above");
    Command { subcommands: Vec::new(), ..*row }
});

/// The fields that are alive. A missing key is an empty hash.
#[inline]
fn read<'d>(db: &'d Db, key: &[u8]) -> Result<Hash<'d>> {
    Ok(db.read::<Hash>(key)?.unwrap_or_default().at(db.horizon_ms()))
}

/// Stores the pairs from `args[2]` on, and returns how many are new.
#[inline]
fn store_pairs(db: &mut Db, args: Args, command: &str) -> Result<usize> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::arity(command));
    }
    let (key, pairs) = (&args[1], args.pairs_from(2));
    db.expire_fields_if_due(key, pairs.clone().map(|(name, _)| name));
    let mut hash = db.edit_or_create::<HashMut>(key)?;
    let added =
        pairs.filter(|&(name, value)| hash.put(HashField { name, value, expiry_ms: None })).count();
    db.changed_by(key, Class::HASH, "hset", args.len() / 2 - 1);
    Ok(added)
}

fn hset(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(store_pairs(db, args, "hset")?);
    Ok(())
}

fn hmset(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    store_pairs(db, args, "hmset")?;
    out.ok();
    Ok(())
}

fn hsetnx(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let is_free = read(db, &args[1])?.field(&args[2]).is_none();
    out.count(if is_free { store_pairs(db, args, "hsetnx")? } else { 0 });
    Ok(())
}

fn hdel(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[1];
    db.expire_fields_if_due(key, args.from(2));
    let hash = db.edit::<HashMut>(key)?;
    let removed = hash.map_or(0, |mut hash| args.from(2).filter(|name| hash.remove(name)).count());
    if removed > 0 {
        db.changed_by(key, Class::HASH, "hdel", removed);
        db.remove_if_emptied(key);
    }
    out.count(removed);
    Ok(())
}

fn hincrby(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, name, step) = (&args[1], &args[2], parse::integer(&args[3])?);
    db.expire_fields_if_due(key, [name].into_iter());
    // Only a field that exists can fail, so an error leaves no empty hash behind.
    let mut hash = db.edit_or_create::<HashMut>(key)?;
    let old = hash.view().field(name);
    let sum = old.map_or(Some(0), |old| parse_i64(&old.value()));
    let sum = sum.ok_or(Error::new("ERR hash value is not an integer"))?;
    let sum = sum.checked_add(step).ok_or(Error::OVERFLOW)?;
    let expiry_ms = old.and_then(|old| old.expiry_ms);
    hash.put(HashField { name, value: itoa::Buffer::new().format(sum).as_bytes(), expiry_ms });
    db.changed(key, Class::HASH, "hincrby");
    out.integer(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, name, step) = (&args[1], &args[2], Decimal::parse(&args[3]).ok_or(Error::NOT_FLOAT)?);
    if !step.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    db.expire_fields_if_due(key, [name].into_iter());
    let old = read(db, key)?.field(name);
    let number = old.map_or(Some(Decimal::ZERO), |old| Decimal::parse(&old.value()));
    let sum = number.ok_or(Error::new("ERR hash value is not a float"))?.sum_text(step)?;
    let (value, expiry_ms) = (sum.as_bytes(), old.and_then(|old| old.expiry_ms));
    db.edit_or_create::<HashMut>(key)?.put(HashField { name, value, expiry_ms });
    db.changed(key, Class::HASH, "hincrbyfloat");
    // HSET would drop an expiry. The command as sent replays too: its arithmetic is in software.
    if expiry_ms.is_none() {
        db.log(key, &[b"HSET", key, name, value]);
    }
    out.bulk(value);
    Ok(())
}

fn hget(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(read(db, &args[1])?.field(&args[2]).map(|field| field.value()));
    Ok(())
}

fn hmget(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let hash = read(db, &args[1])?;
    out.array(args.len() - 2);
    args.from(2).for_each(|name| out.bulk_or_null(hash.field(name).map(|field| field.value())));
    Ok(())
}

fn hexists(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.flag(read(db, &args[1])?.field(&args[2]).is_some());
    Ok(())
}

fn hstrlen(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(read(db, &args[1])?.field(&args[2]).map_or(0, |field| field.value().len()));
    Ok(())
}

fn hlen(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(read(db, &args[1])?.quick_len());
    Ok(())
}

fn give_each(db: &mut Db, args: Args, out: &mut Reply, part: impl Fn(Field) -> Item) -> Result {
    let hash = read(db, &args[1])?;
    out.array(hash.len());
    hash.fields().for_each(|field| out.bulk(part(field)));
    Ok(())
}

fn hgetall(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let hash = read(db, &args[1])?;
    out.map(hash.len());
    hash.fields().for_each(|field| {
        out.bulk(field.name());
        out.bulk(field.value());
    });
    Ok(())
}

fn hrandfield(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let Some(count) = args.get(2).map(sample::signed_count).transpose()? else {
        let (_, pick) = read(db, &args[1])?.field_picker();
        out.bulk_or_null(pick(&mut db.random()).map(|field| field.name()));
        return Ok(());
    };
    let with_values = args.len() > 3;
    if args.len() > 4 || (with_values && Keyword::of(&args[3]).get() != b"withvalues") {
        return Err(Error::SYNTAX);
    } else if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::new("ERR value is out of range"));
    }
    let hash = read(db, &args[1])?;
    let (len, one) = hash.field_picker();
    let fields =
        Population { len, all: hash.fields(), one, name: Field::name }.sample(db, count)?;
    out.array(fields.len() * if with_values && !out.is_resp3() { 2 } else { 1 });
    for field in fields {
        if with_values && out.is_resp3() {
            out.array(2);
        }
        out.bulk(field.name());
        if with_values {
            out.bulk(field.value());
        }
    }
    Ok(())
}

fn hscan(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let horizon_ms = db.horizon_ms();
    scan::collection(db, args, out, scan::Subject::Fields, |hash: Hash, scan, from, items| {
        hash.at(horizon_ms).scan_fields(from, |field| {
            let name = field.name();
            if scan.admits(&name) {
                items.push(name);
                items.extend((!scan.no_values).then(|| field.value()));
            }
        })
    })
}
