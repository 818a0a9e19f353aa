//! HGETDEL, HGETEX and HSETEX, which each do the work of two older commands. The log gets those.

use std::ops::Range;

use shardkeep_store::value::{HashField, HashMut};

use super::fields::{self, Names};
use super::{expiry, read};
use crate::families::expiry::Unit;
use crate::families::prelude::*;

#[derive(Clone, Copy)]
enum Ttl {
    Keep,
    Persist,
    At(i64),
}

/// The arguments of HGETEX or HSETEX, which come in any order.
#[derive(Default)]
struct Request {
    /// Where the names are, with their values if there are any.
    fields: Range<usize>,
    ttl: Option<Ttl>,
    /// Whether the key must exist, or must not.
    if_key_exists: Option<bool>,
    /// Likewise for each of the fields.
    if_fields_exist: Option<bool>,
}

impl Request {
    fn parse(db: &Db, args: Args, stores: bool) -> Result<Self> {
        let (command, width, last_ttl) =
            if stores { ("hsetex", 2, "KEEPTTL") } else { ("hgetex", 1, "PERSIST") };
        let only_one_of = |names| format!("ERR Only one of {names} arguments can be specified");
        let (mut request, mut at) = (Self::default(), 2);
        while let Some(arg) = args.get(at) {
            at += 1;
            let keyword = Keyword::of(arg);
            let (keyword, unit) = (keyword.get(), Unit::of_option(keyword.get()));
            let is_ttl = unit.is_some() || keyword.eq_ignore_ascii_case(last_ttl.as_bytes());
            match keyword {
                b"fields" if !request.fields.is_empty() => return Err(fields::REPEATED),
                b"fields" if at == args.len() => return Err(Error::arity(command)),
                b"fields" => {
                    let bad_count = Error::new("ERR invalid number of fields");
                    request.fields = fields::counted(args, at, width, bad_count)?;
                    at = request.fields.end;
                }
                // Valkey takes an option twice, and turns only the last into PXAT.
                _ if is_ttl && request.ttl.is_some() && !db.is_repeating() => {
                    return Err(only_one_of(format!("EX, PX, EXAT, PXAT or {last_ttl}")).into());
                }
                _ if let Some(unit) = unit => {
                    let time = args.get(at).ok_or(Error::new("ERR missing expire time"))?;
                    request.ttl = Some(Ttl::At(fields::expiry_ms(db, unit, time, command)?));
                    at += 1;
                }
                _ if is_ttl => request.ttl = Some(if stores { Ttl::Keep } else { Ttl::Persist }),
                b"fnx" | b"fxx" if stores => {
                    if request.if_fields_exist.replace(keyword == b"fxx").is_some() {
                        return Err(only_one_of("FXX or FNX".into()).into());
                    }
                }
                b"nx" | b"xx" if stores => {
                    if request.if_key_exists.replace(keyword == b"xx").is_some() {
                        return Err(only_one_of("XX or NX".into()).into());
                    }
                }
                b"fnx" | b"fxx" | b"keepttl" | b"persist" => {
                    return Err(Error::new("ERR unknown argument"));
                }
                _ => return Err(fields::unknown_argument(arg)),
            }
        }
        if request.fields.is_empty() { Err(fields::MISSING) } else { Ok(request) }
    }
}

/// Answers with the value of each of `names`, and then hands the field and its expiry to `change`.
/// Returns those for which that was true.
fn give_and_change<'a>(
    db: &mut Db,
    key: &[u8],
    names: impl Names<'a>,
    out: &mut Reply,
    change: impl Fn(&mut HashMut, &[u8], Option<i64>) -> bool,
) -> Result<Vec<&'a [u8]>> {
    db.expire_fields_if_due(key, names.clone());
    let (mut hash, mut changed) = (db.edit::<HashMut>(key)?, Vec::new());
    out.array(names.len());
    for name in names {
        let field = hash.as_ref().and_then(|hash| hash.view().field(name));
        let found = field.map(|field| field.expiry_ms);
        out.bulk_or_null(field.map(|field| field.value()));
        if hash.as_mut().zip(found).is_some_and(|(hash, old_ms)| change(hash, name, old_ms)) {
            changed.push(name);
        }
    }
    Ok(changed)
}

pub(super) fn hgetdel(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[1];
    read(db, key)?;
    let names = fields::only(args)?;
    let removed = give_and_change(db, key, names, out, |hash, name, _| hash.remove(name))?;
    if !removed.is_empty() {
        expiry::report_removal(db, key, &removed);
    }
    Ok(())
}

pub(super) fn hgetex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[1];
    read(db, key)?;
    let request = Request::parse(db, args, false)?;
    let names = args.from(request.fields.start).take(request.fields.len());
    let ttl = request.ttl.unwrap_or(Ttl::Keep);
    let is_past = matches!(ttl, Ttl::At(at_ms) if db.is_past(at_ms));
    let changed = give_and_change(db, key, names, out, |hash, name, old_ms| {
        match ttl {
            Ttl::At(_) if is_past => _ = hash.remove(name),
            Ttl::At(at_ms) => hash.set_expiry(name, Some(at_ms)),
            Ttl::Persist if old_ms.is_some() => hash.set_expiry(name, None),
            Ttl::Persist | Ttl::Keep => return false,
        }
        true
    })?;
    if let Ttl::At(at_ms) = ttl {
        expiry::report(db, key, at_ms, &changed);
    } else if !changed.is_empty() {
        db.changed_by(key, Class::HASH, "hpersist", changed.len());
        fields::log(db, key, &[b"HPERSIST", key], &changed);
    }
    Ok(())
}

pub(super) fn hsetex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, request) = (&args[1], Request::parse(db, args, true)?);
    let words: Vec<_> = args.from(request.fields.start).take(request.fields.len()).collect();
    let names: Vec<_> = words.iter().copied().step_by(2).collect();
    db.expire_fields_if_due(key, names.iter().copied());
    let hash = read(db, key)?;
    let are_fields = |wanted| names.iter().all(|name| hash.field(name).is_some() == wanted);
    // Another server passes it on only if its conditions held there.
    let applies = db.is_repeating()
        || (request.if_key_exists.is_none_or(|wanted| db.peek(key).is_some() == wanted)
            && request.if_fields_exist.is_none_or(are_fields));
    out.flag(applies);
    if !applies {
        return Ok(());
    }

    let ttl = request.ttl.unwrap_or(Ttl::Persist);
    let is_past = matches!(ttl, Ttl::At(at_ms) if db.is_past(at_ms));
    let (mut hash, mut kept) = (db.edit_or_create::<HashMut>(key)?, Vec::new());
    for &[name, value] in words.as_chunks().0 {
        let expiry_ms = match ttl {
            Ttl::At(_) if is_past => {
                hash.remove(name);
                continue;
            }
            Ttl::At(at_ms) => Some(at_ms),
            Ttl::Persist => None,
            Ttl::Keep => {
                let old_ms = hash.view().field(name).and_then(|old| old.expiry_ms);
                old_ms.inspect(|old_ms| kept.push((*old_ms, name)))
            }
        };
        hash.put(HashField { name, value, expiry_ms });
    }
    db.changed_by(key, Class::HASH, "hset", names.len());
    if !is_past {
        db.log(key, &[&[b"HSET", key], &words[..]].concat());
    }
    if let Ttl::At(at_ms) = ttl {
        expiry::report(db, key, at_ms, &names);
    }
    // Each command repeats the key, so there are as few as can be.
    kept.sort_unstable();
    kept.dedup();
    for alike in kept.chunk_by(|a, b| a.0 == b.0) {
        fields::log_expiry(db, key, alike[0].0, &Vec::from_iter(alike.iter().map(|it| it.1)));
    }
    Ok(())
}
