//! Lists.

mod pop;
mod transfer;

use shardkeep_store::value::ListEnd::{self, Head, Tail};
use shardkeep_store::value::{List, ListMut};

use super::prelude::*;

const TWO: Keys = Keys::span(1, 2);
const BEFORE_TIMEOUT: Keys = Keys::span(1, -2);
const BLOCKING: Flags = Flags::BLOCKING;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("lpush", -3, GROW | FAST, |db, args, out| push(db, args, out, Head))
            .doc("Adds elements at the head of a list.").syntax("key element..."),
        data("rpush", -3, GROW | FAST, |db, args, out| push(db, args, out, Tail))
            .doc("Adds elements at the tail of a list.").syntax("key element..."),
        data("lpushx", -3, GROW | FAST, |db, args, out| push_if_exists(db, args, out, Head))
            .doc("Adds elements at the head of a list, if it exists.").syntax("key element..."),
        data("rpushx", -3, GROW | FAST, |db, args, out| push_if_exists(db, args, out, Tail))
            .doc("Adds elements at the tail of a list, if it exists.").syntax("key element..."),
        data("linsert", 5, GROW, linsert).doc("Adds an element next to another.")
            .syntax("key <BEFORE | AFTER> pivot element"),
        data("lset", 4, GROW, lset).doc("Replaces the element at an index.").syntax("key index:int element"),
        data("lrem", 4, WRITE, lrem).doc("Removes the elements that have some value.").syntax("key count:int element"),
        data("ltrim", 4, WRITE, ltrim).doc("Keeps only a range of a list.").syntax("key first:int last:int"),
        data("llen", 2, READ | FAST, llen).doc("Counts the elements of a list.").syntax("key"),
        data("lindex", 3, READ, lindex).doc("Gives the element at an index.").syntax("key index:int"),
        data("lrange", 4, READ, lrange).doc("Gives a range of a list.").syntax("key first:int last:int"),
        data("lpos", -3, READ, lpos).doc("Gives the indexes at which a value is.")
            .syntax("key element [RANK rank:int] [COUNT count:int] [MAXLEN length:int]"),
        data("lpop", -2, WRITE | FAST, |db, args, out| pop::pop(db, args, out, Head))
            .doc("Takes elements from the head of a list.").syntax("key [count:int]"),
        data("rpop", -2, WRITE | FAST, |db, args, out| pop::pop(db, args, out, Tail))
            .doc("Takes elements from the tail of a list.").syntax("key [count:int]"),
        data("lmpop", -4, WRITE, pop::lmpop).keys(Keys::counted(1))
            .doc("Takes elements from the first of some lists that has any.")
            .syntax("numkeys:int key... <LEFT | RIGHT> [COUNT count:int]"),
        data("lmove", 5, GROW, pop::lmove).keys(TWO).doc("Moves an element from an end of a list to an end of another.")
            .syntax("source:key destination:key <LEFT | RIGHT> <LEFT | RIGHT>"),
        data("rpoplpush", 3, GROW, pop::rpoplpush).keys(TWO).doc("Moves the tail of a list to the head of another.")
            .syntax("source:key destination:key"),
        data("lmovem", -5, GROW, transfer::lmovem).keys(TWO)
            .doc("Moves several elements from an end of a list to an end of another.")
            .syntax("source:key destination:key <LEFT | RIGHT> <LEFT | RIGHT> [<COUNT most:int | EXACTLY count:int> \
                <OBO | BULK>]"),
        data("blpop", -3, WRITE | BLOCKING, |db, args, out| pop::pop_or_wait(db, args, out, Head))
            .keys(BEFORE_TIMEOUT).doc("Takes the head of one of some lists, or waits for one.")
            .syntax("key... timeout:float"),
        data("brpop", -3, WRITE | BLOCKING, |db, args, out| pop::pop_or_wait(db, args, out, Tail))
            .keys(BEFORE_TIMEOUT).doc("Takes the tail of one of some lists, or waits for one.")
            .syntax("key... timeout:float"),
        data("blmpop", -5, WRITE | BLOCKING, pop::blmpop).keys(Keys::counted(2))
            .doc("Does what LMPOP does, or waits until it can.")
            .syntax("timeout:float numkeys:int key... <LEFT | RIGHT> [COUNT count:int]"),
        data("blmove", 6, GROW | BLOCKING, pop::blmove).keys(TWO)
            .doc("Does what LMOVE does, or waits until it can.")
            .syntax("source:key destination:key <LEFT | RIGHT> <LEFT | RIGHT> timeout:float"),
        data("blmovem", -6, GROW | BLOCKING, transfer::blmovem).keys(TWO)
            .doc("Does what LMOVEM does, or waits until it can.")
            .syntax("source:key destination:key <LEFT | RIGHT> <LEFT | RIGHT> timeout:float [<COUNT most:int | \
                EXACTLY count:int> <OBO | BULK>]"),
        data("brpoplpush", 4, GROW | BLOCKING, pop::brpoplpush).keys(TWO)
            .doc("Does what RPOPLPUSH does, or waits until it can.").syntax("source:key destination:key timeout:float"),
    ]
}

/// A missing key is an empty list.
fn read<'d>(db: &'d Db, key: &[u8]) -> Result<List<'d>> {
    Ok(db.read(key)?.unwrap_or_default())
}

/// Both the command and its notification.
fn push_name(end: ListEnd) -> &'static str {
    if end == Head { "lpush" } else { "rpush" }
}

fn push(db: &mut Db, args: Args, out: &mut Reply, end: ListEnd) -> Result {
    let mut list = db.edit_or_create::<ListMut>(&args[1])?;
    args.from(2).for_each(|element| list.push(end, element));
    out.count(list.view().len());
    db.changed_by(&args[1], Class::LIST, push_name(end), args.len() - 2);
    Ok(())
}

fn push_if_exists(db: &mut Db, args: Args, out: &mut Reply, end: ListEnd) -> Result {
    if db.peek(&args[1]).is_some() {
        return push(db, args, out, end);
    }
    out.count(0);
    Ok(())
}

fn linsert(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let offset = match Keyword::of(&args[2]).get() {
        b"before" => 0,
        b"after" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let Some(mut list) = db.edit::<ListMut>(&args[1])? else {
        out.count(0);
        return Ok(());
    };
    let pivot = list.view().positions(&args[3], Head, usize::MAX).next();
    match pivot {
        Some(pivot) => {
            list.insert(pivot + offset, &args[4]);
            out.count(list.view().len());
            db.changed(&args[1], Class::LIST, "linsert");
        }
        None => out.integer(-1),
    }
    Ok(())
}

/// The place that an index names, if it is in the list. Negative ones count from the end.
fn place(list: List, index: &[u8]) -> Result<Option<usize>> {
    let index = parse::integer(index)?;
    let place = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(place).ok().filter(|place| *place < list.len()))
}

fn lset(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let mut list = db.edit::<ListMut>(&args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let place = place(list.view(), &args[2])?.ok_or(Error::new("ERR index out of range"))?;
    list.set(place, &args[3]);
    db.changed(&args[1], Class::LIST, "lset");
    out.ok();
    Ok(())
}

/// A number whose sign says from which end to count.
fn directed(arg: &[u8]) -> Result<(ListEnd, usize)> {
    let number = parse::integer_in(arg, -i64::MAX..=i64::MAX)?;
    Ok((if number < 0 { Tail } else { Head }, number.unsigned_abs() as usize))
}

fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn lrem(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    // Redis 7.0 takes the lowest number too.
    let is_lowest = db.is_repeating() && parse::integer(&args[2])? == i64::MIN;
    let (key, (end, most)) = (&args[1], if is_lowest { (Tail, 0) } else { directed(&args[2])? });
    let list = db.edit::<ListMut>(key)?;
    let removed =
        list.map_or(0, |mut list| list.remove_equal(&args[3], end, unlimited_if_zero(most)));
    if removed > 0 {
        db.changed_by(key, Class::LIST, "lrem", removed);
        db.remove_if_emptied(key);
    }
    out.count(removed);
    Ok(())
}

fn ltrim(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, first, last) = (&args[1], parse::integer(&args[2])?, parse::integer(&args[3])?);
    if let Some(mut list) = db.edit::<ListMut>(key)? {
        let len = list.view().len();
        let kept = parse::rank_range(first, last, len);
        list.remove(kept.end..len);
        list.remove(0..kept.start);
        db.changed_by(key, Class::LIST, "ltrim", len - kept.len());
        db.remove_if_emptied(key);
    }
    out.ok();
    Ok(())
}

fn llen(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.count(read(db, &args[1])?.len());
    Ok(())
}

fn lindex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    match db.read::<List>(&args[1])? {
        Some(list) => {
            out.bulk_or_null(place(list, &args[2])?.and_then(|place| list.element(place)))
        }
        None => out.null(),
    }
    Ok(())
}

fn lrange(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (first, last) = (parse::integer(&args[2])?, parse::integer(&args[3])?);
    let list = read(db, &args[1])?;
    let elements = list.elements_in(parse::rank_range(first, last, list.len()));
    out.array(elements.len());
    elements.for_each(|element| out.bulk(element));
    Ok(())
}

fn lpos(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    const ZERO_RANK: Error = Error::new(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (mut end, mut skipped, mut count, mut searched) = (Head, 0, None, usize::MAX);
    let limit = |arg, error| parse::count(arg, 0, Error::new(error)).map(unlimited_if_zero);
    let mut options = Options::new(args, 3);
    while let Some(keyword) = options.next_keyword() {
        match keyword.get() {
            b"rank" => {
                let (from, rank) = directed(options.value()?)?;
                (end, skipped) = (from, rank.checked_sub(1).ok_or(ZERO_RANK)?);
            }
            b"count" => count = Some(limit(options.value()?, "ERR COUNT can't be negative")?),
            b"maxlen" => searched = limit(options.value()?, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let matches = read(db, &args[1])?.positions(&args[2], end, searched);
    let places: Vec<_> = matches.skip(skipped).take(count.unwrap_or(1)).collect();
    match count {
        Some(_) => out.array(places.len()),
        None if places.is_empty() => out.null(),
        None => {}
    }
    places.into_iter().for_each(|place| out.count(place));
    Ok(())
}
