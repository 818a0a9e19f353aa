//! Sets.

use std::cmp::Reverse;

use foldhash::HashSet;
use shardkeep_store::value::{Item, Set, SetBuilder, SetMut};

use super::prelude::*;
use super::sample::{self, Population};
use super::scan;

const ALL: Keys = Keys::span(1, -1);

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("sadd", -3, GROW | FAST, sadd).doc("Adds members to a set.").syntax("key member..."),
        data("srem", -3, WRITE | FAST, srem).doc("Removes members from a set.").syntax("key member..."),
        data("smove", 4, WRITE | FAST, smove).keys(Keys::span(1, 2)).doc("Moves a member to another set.")
            .syntax("source:key destination:key member"),
        data("spop", -2, WRITE | FAST, spop).doc("Removes random members and gives them.").syntax("key [count:int]"),
        data("scard", 2, READ | FAST, scard).doc("Counts the members of a set.").syntax("key"),
        data("sismember", 3, READ | FAST, sismember).doc("Says whether a set has a member.").syntax("key member"),
        data("smismember", -3, READ | FAST, smismember).doc("Says which of some members a set has.")
            .syntax("key member..."),
        data("smembers", 2, READ, smembers).doc("Gives all members of a set.").syntax("key"),
        data("srandmember", -2, READ, srandmember).doc("Gives random members of a set.").syntax("key [count:int]"),
        data("sscan", -3, READ, sscan).doc("Gives the next few members of a set.")
            .syntax("key cursor:int [MATCH pattern:glob] [COUNT count:int]"),
        data("sinter", -2, READ, |db, args, out| give(db, args, out, Algebra::Intersection)).keys(ALL)
            .doc("Gives the members that all the sets have.").syntax("key..."),
        data("sunion", -2, READ, |db, args, out| give(db, args, out, Algebra::Union)).keys(ALL)
            .doc("Gives the members that any of the sets has.").syntax("key..."),
        data("sdiff", -2, READ, |db, args, out| give(db, args, out, Algebra::Difference)).keys(ALL)
            .doc("Gives the members that only the first set has.").syntax("key..."),
        data("sinterstore", -3, GROW, |db, args, out| store(db, args, out, Algebra::Intersection, "sinterstore"))
            .keys(ALL).grows_freely()
            .doc("Stores the result of SINTER.").syntax("destination:key key..."),
        data("sunionstore", -3, GROW, |db, args, out| store(db, args, out, Algebra::Union, "sunionstore"))
            .keys(ALL).grows_freely()
            .doc("Stores the result of SUNION.").syntax("destination:key key..."),
        data("sdiffstore", -3, GROW, |db, args, out| store(db, args, out, Algebra::Difference, "sdiffstore"))
            .keys(ALL).grows_freely()
            .doc("Stores the result of SDIFF.").syntax("destination:key key..."),
        data("sintercard", -3, READ, |db, args, out| count(db, args, out, Algebra::Intersection))
            .keys(Keys::counted(1)).doc("Counts the members that all the sets have.")
            .syntax("numkeys:int key... [LIMIT most:int]"),
        data("sunioncard", -3, READ, |db, args, out| count(db, args, out, Algebra::Union))
            .keys(Keys::counted(1)).doc("Counts the members that any of the sets has.")
            .syntax("numkeys:int key... [APPROX] [LIMIT most:int]"),
        data("sdiffcard", -3, READ, |db, args, out| count(db, args, out, Algebra::Difference))
            .keys(Keys::counted(1)).doc("Counts the members that only the first set has.")
            .syntax("numkeys:int key... [LIMIT most:int]"),
    ]
}

/// A missing key is an empty set.
fn read<'d>(db: &'d Db, key: &[u8]) -> Result<Set<'d>> {
    Ok(db.read(key)?.unwrap_or_default())
}

fn sadd(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let mut set = db.edit_or_create::<SetMut>(&args[1])?;
    let added = args.from(2).filter(|member| set.insert(member)).count();
    if added > 0 {
        db.changed_by(&args[1], Class::SET, "sadd", added);
    }
    out.count(added);
    Ok(())
}

fn remove<'m>(
    db: &mut Db,
    key: &[u8],
    members: impl Iterator<Item = &'m [u8]>,
    event: &str,
) -> Result<usize> {
    let Some(mut set) = db.edit::<SetMut>(key)? else { return Ok(0) };
    let removed = members.filter(|member| set.remove(member)).count();
    if removed > 0 {
        db.changed_by(key, Class::SET, event, removed);
        db.remove_if_emptied(key);
    }
    Ok(removed)
}

fn srem(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(remove(db, &args[1], args.from(2), "srem")?);
    Ok(())
}

fn smove(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (from, to, member) = (&args[1], &args[2], &args[3]);
    let is_member = match db.read::<Set>(from)? {
        Some(source) => read(db, to).map(|_| source.contains(member))?,
        None => false,
    };
    if is_member && from != to {
        remove(db, from, args.from(3), "srem")?;
        db.log(from, &[b"SREM", from, member]);
        if db.edit_or_create::<SetMut>(to)?.insert(member) {
            db.changed(to, Class::SET, "sadd");
            db.log(to, &[b"SADD", to, member]);
        }
    }
    out.flag(is_member);
    Ok(())
}

fn sample<'d>(
    db: &'d Db,
    key: &[u8],
    count: i64,
) -> Result<impl ExactSizeIterator<Item = Item<'d>>> {
    let set = read(db, key)?;
    let one = move |random: &mut _| set.random_member(random);
    Population { len: set.len(), all: set.members(), one, name: |member: &Item<'d>| *member }
        .sample(db, count)
}

fn optional_count(args: Args, parse: fn(&[u8]) -> Result<i64>) -> Result<Option<i64>> {
    if args.len() > 3 { Err(Error::SYNTAX) } else { args.get(2).map(parse).transpose() }
}

fn spop(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[1];
    let count = optional_count(args, |arg| Ok(parse::count(arg, 0, Error::NOT_POSITIVE)? as i64))?;
    let members: Vec<_> =
        sample(db, key, count.unwrap_or(1))?.map(|member| member.to_vec()).collect();
    match count {
        Some(_) => reply_set(out, members.len(), &members),
        None => out.bulk_or_null(members.first()),
    }
    if remove(db, key, members.iter().map(Vec::as_slice), "spop")? > 0 {
        db.log_each(b"SREM", key, members.iter().map(Vec::as_slice));
    }
    Ok(())
}

fn srandmember(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    match optional_count(args, sample::signed_count)? {
        Some(count) => {
            let members = sample(db, &args[1], count)?;
            out.array(members.len());
            members.for_each(|member| out.bulk(member));
        }
        None => out.bulk_or_null(read(db, &args[1])?.random_member(&mut db.random())),
    }
    Ok(())
}

fn scard(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(read(db, &args[1])?.len());
    Ok(())
}

fn sismember(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.flag(read(db, &args[1])?.contains(&args[2]));
    Ok(())
}

fn smismember(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let set = read(db, &args[1])?;
    out.array(args.len() - 2);
    args.from(2).for_each(|member| out.flag(set.contains(member)));
    Ok(())
}

fn reply_set(out: &mut Reply, len: usize, members: impl IntoIterator<Item: AsRef<[u8]>>) {
    out.set(len);
    members.into_iter().for_each(|member| out.bulk(member));
}

fn smembers(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let set = read(db, &args[1])?;
    reply_set(out, set.len(), set.members());
    Ok(())
}

fn sscan(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    scan::collection(db, args, out, scan::Subject::Members, |set: Set, scan, from, items| {
        set.scan_members(from, |member| items.extend(scan.admits(&member).then_some(member)))
    })
}

#[derive(Clone, Copy)]
enum Algebra {
    Intersection,
    Union,
    Difference,
}

fn read_all<'d, 'k>(db: &'d Db, keys: impl Iterator<Item = &'k [u8]>) -> Result<Vec<Set<'d>>> {
    keys.map(|key| read(db, key)).collect()
}

/// The result as a set named `key`.
fn combined(key: &[u8], mut sets: Vec<Set>, algebra: Algebra) -> Entry {
    let mut builder = SetBuilder::default();
    match algebra {
        Algebra::Intersection => Set::intersection(sets).for_each(|member| builder.add(&member)),
        Algebra::Union => sets.into_iter().for_each(|set| builder.add_set(set)),
        Algebra::Difference => {
            sets.remove(0).difference(sets).for_each(|member| builder.add(&member))
        }
    }
    builder.finish(key)
}

fn give(db: &mut Db, args: Args, out: &mut Reply, algebra: Algebra) -> Result {
    let sets = read_all(db, args.from(1))?;
    // Redis gives an intersection in the order of the smallest set, and the others as a new set.
    if let Algebra::Intersection = algebra {
        let members: Vec<_> = Set::intersection(sets).collect();
        reply_set(out, members.len(), &members);
    } else {
        let result = combined(b"", sets, algebra);
        reply_set(out, Set::of(&result).len(), Set::of(&result).members());
    }
    Ok(())
}

fn store(db: &mut Db, args: Args, out: &mut Reply, algebra: Algebra, event: &str) -> Result {
    let result = combined(&args[1], read_all(db, args.from(2))?, algebra);
    out.count(Set::of(&result).len());
    db.store(result, Class::SET, event);
    Ok(())
}

/// Stops at `limit`, and builds no result.
fn count_combined(mut sets: Vec<Set>, algebra: Algebra, limit: usize) -> usize {
    match algebra {
        Algebra::Intersection => Set::intersection(sets).take(limit).count(),
        Algebra::Difference => sets.remove(0).difference(sets).take(limit).count(),
        Algebra::Union => {
            sets.sort_by_key(|set| Reverse(set.len()));
            let (largest, mut seen) = (sets[0], HashSet::default());
            let others = sets[1..].iter().flat_map(|set| set.difference(vec![largest]));
            let others = others.filter(|member| seen.insert(*member));
            largest.len().min(limit) + others.take(limit.saturating_sub(largest.len())).count()
        }
    }
}

fn count(db: &mut Db, args: Args, out: &mut Reply, algebra: Algebra) -> Result {
    let key_count = parse::count(&args[1], 1, Error::new("ERR numkeys should be greater than 0"))?;
    if key_count > args.len() - 2 {
        return Err(Error::new("ERR Number of keys can't be greater than number of args"));
    }
    let (mut limit, mut options) = (0, Options::new(args, 2 + key_count));
    while let Some(keyword) = options.next_keyword() {
        match (keyword.get(), algebra) {
            (b"limit", _) => {
                let error = Error::new("ERR LIMIT can't be negative");
                limit = parse::count(options.value()?, 0, error)?;
            }
            // The exact count is as good as any estimate.
            (b"approx", Algebra::Union) => {}
            _ => return Err(Error::SYNTAX),
        }
    }
    let sets = read_all(db, args.from(2).take(key_count))?;
    out.count(count_combined(sets, algebra, if limit == 0 { usize::MAX } else { limit }));
    Ok(())
}
