//! Taking elements from the ends of lists: popping, moving, and waiting to do either.
//!
//! The log gets the plain command that has the same effect on the one list that was chosen.

use std::ops::Range;

use shardkeep_store::value::ListEnd::{self, Head, Tail};
use shardkeep_store::value::ListMut;
use smallvec::SmallVec;

use super::push_name;
use crate::db::Block;
use crate::families::prelude::*;

pub(super) fn parse_end(arg: &[u8]) -> Result<ListEnd> {
    match Keyword::of(arg).get() {
        b"left" => Ok(Head),
        b"right" => Ok(Tail),
        _ => Err(Error::SYNTAX),
    }
}

fn end_name(end: ListEnd) -> &'static [u8] {
    if end == Head { b"LEFT" } else { b"RIGHT" }
}

/// Both the command and its notification.
pub(super) fn pop_name(end: ListEnd) -> &'static str {
    if end == Head { "lpop" } else { "rpop" }
}

/// Pops one element as a string, or up to `count` as an array. False if there is no such key.
#[inline]
fn pop_into(
    db: &mut Db,
    key: &[u8],
    end: ListEnd,
    count: Option<usize>,
    out: &mut Reply,
) -> Result<bool> {
    let Some(mut list) = db.edit::<ListMut>(key)? else { return Ok(false) };
    let len = list.view().len();
    let range = end.range(count.unwrap_or(1), len);
    let popped = range.len();
    if count.is_some() {
        out.array(popped);
    }
    list.view().elements_from(end).take(popped).for_each(|element| out.bulk(element));
    list.remove(range);
    if popped > 0 {
        db.changed_by(key, Class::LIST, pop_name(end), popped);
    }
    if popped == len {
        db.remove_if_emptied(key);
    }
    Ok(true)
}

pub(super) fn pop(db: &mut Db, args: Args, out: &mut Reply, end: ListEnd) -> Result {
    if args.len() > 3 {
        return Err(Error::arity(pop_name(end)));
    }
    let count = args.get(2).map(|arg| parse::count(arg, 0, Error::NOT_POSITIVE)).transpose()?;
    match (pop_into(db, &args[1], end, count, out)?, count) {
        (true, _) => {}
        (false, Some(_)) => out.null_array(),
        (false, None) => out.null(),
    }
    Ok(())
}

/// A pop from the first of several lists that exists.
struct Choice {
    /// Which arguments are the keys.
    keys: Range<usize>,
    end: ListEnd,
    count: Option<usize>,
}

impl Choice {
    /// Reads `numkeys key... LEFT|RIGHT [COUNT count]`.
    fn parse(args: Args, first: usize) -> Result<Self> {
        let error = Error::new("ERR numkeys should be greater than 0");
        let keys = first + 1..first + 1 + parse::count(&args[first], 1, error)?;
        let mut options = Options::new(args, keys.end);
        let (end, mut count) = (parse_end(options.value()?)?, None);
        while let Some(keyword) = options.next_keyword() {
            if keyword.get() != b"count" || count.is_some() {
                return Err(Error::SYNTAX);
            }
            let error = Error::new("ERR count should be greater than 0");
            count = Some(parse::count(options.value()?, 1, error)?);
        }
        Ok(Self { keys, end, count: count.or(Some(1)) })
    }

    /// False if none exists.
    fn pop(&self, db: &mut Db, args: Args, out: &mut Reply) -> Result<bool> {
        let mut keys = self.keys.clone().map(|index| args.at(index));
        let Some(key) = keys.find(|key| db.peek(key).is_some()) else {
            out.null_array();
            return Ok(false);
        };
        out.array(2);
        out.bulk(key);
        pop_into(db, key, self.end, self.count, out)?;
        let name = pop_name(self.end).as_bytes();
        match self.count {
            Some(count) => db.log(key, &[name, key, itoa::Buffer::new().format(count).as_bytes()]),
            None => db.log(key, &[name, key]),
        }
        Ok(true)
    }

    fn pop_or_wait(self, db: &mut Db, args: Args, out: &mut Reply, timeout: &[u8]) -> Result {
        let timeout_ms = parse::timeout(timeout, db.now_ms())?;
        if !self.pop(db, args, out)? {
            wait(db, self.keys, timeout_ms);
        }
        Ok(())
    }
}

pub(super) fn wait(db: &mut Db, keys: Range<usize>, timeout_ms: Option<u64>) {
    db.block(Block { keys, kind: Kind::List, timeout_ms, needs_key: false, retry_as: None });
}

pub(super) fn pop_or_wait(db: &mut Db, args: Args, out: &mut Reply, end: ListEnd) -> Result {
    let last = args.len() - 1;
    Choice { keys: 1..last, end, count: None }.pop_or_wait(db, args, out, &args[last])
}

pub(super) fn lmpop(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    Choice::parse(args, 1)?.pop(db, args, out).map(drop)
}

pub(super) fn blmpop(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    Choice::parse(args, 2)?.pop_or_wait(db, args, out, &args[1])
}

/// Moves an element between the lists at `args[1]` and `args[2]`.
fn transfer(db: &mut Db, args: Args, out: &mut Reply, [from, to]: [ListEnd; 2]) -> Result {
    let (source, target) = (&args[1], &args[2]);
    let is_target_wrong = db.peek(target).is_some_and(|entry| entry.kind() != Kind::List);
    let Some(mut list) = db.edit::<ListMut>(source)? else {
        out.null();
        return Ok(());
    };
    if is_target_wrong {
        return Err(Error::WRONG_TYPE);
    }
    let range = from.range(1, list.view().len());
    let element = list.view().element(range.start).expect("a stored list is not empty");
    let element = SmallVec::<[u8; 128]>::from_slice(&element);
    list.remove(range);
    db.edit_or_create::<ListMut>(target)?.push(to, &element);
    db.changed_by(target, Class::LIST, push_name(to), 0);
    db.changed(source, Class::LIST, pop_name(from));
    db.remove_if_emptied(source);
    if db.shard_of(source) == db.shard_of(target) {
        db.log(source, &[b"LMOVE", source, target, end_name(from), end_name(to)]);
    } else {
        db.log(source, &[pop_name(from).as_bytes(), source]);
        db.log(target, &[push_name(to).as_bytes(), target, &element]);
    }
    out.bulk(element);
    Ok(())
}

fn transfer_or_wait(db: &mut Db, args: Args, out: &mut Reply, ends: [ListEnd; 2]) -> Result {
    let timeout_ms = parse::timeout(&args[args.len() - 1], db.now_ms())?;
    if db.peek(&args[1]).is_some() || !db.may_block() {
        return transfer(db, args, out, ends);
    }
    wait(db, 1..2, timeout_ms);
    out.null_array();
    Ok(())
}

pub(super) fn lmove(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    transfer(db, args, out, [parse_end(&args[3])?, parse_end(&args[4])?])
}

pub(super) fn blmove(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    transfer_or_wait(db, args, out, [parse_end(&args[3])?, parse_end(&args[4])?])
}

pub(super) fn rpoplpush(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    transfer(db, args, out, [Tail, Head])
}

pub(super) fn brpoplpush(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    transfer_or_wait(db, args, out, [Tail, Head])
}
