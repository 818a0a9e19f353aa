//! The commands that give, store, count or remove a range.
//!
//! Among unequal scores, a range of names depends on how the set is laid out in memory, which a
//! replay does not repeat. So writes by name log their effects.

use std::ops::Range;

use shardkeep_store::value::{SortedSet, SortedSetMut};

use super::bounds::{Bounds, By};
use super::pop::End;
use super::{Listing, note_removed, read};
use crate::families::prelude::*;

struct Query<'a> {
    by: By,
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    /// Negative for no limit.
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `preset` is what the command's name says, in place of options.
    fn parse(args: Args<'a>, is_store: bool, preset: Option<(By, End)>) -> Result<Self> {
        let low_at = if is_store { 3 } else { 2 };
        let (mut by, mut from) = preset.unzip();
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        let mut options = Options::new(args, low_at + 2);
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"withscores" if !is_store => with_scores = true,
                b"limit" => {
                    let texts = (options.value()?, options.value()?);
                    (offset, limit) = (parse::integer(texts.0)?, parse::integer(texts.1)?);
                }
                b"rev" if from.is_none() => from = Some(End::Max),
                b"byscore" if by.is_none() => by = Some(By::Score),
                b"bylex" if by.is_none() => by = Some(By::Name),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Min));
        if by == By::Rank && limit != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::new(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let (first, second) = (args.at(low_at), args.at(low_at + 1));
        let bounds = match from {
            End::Max if by != By::Rank => Bounds::parse(by, second, first)?,
            _ => Bounds::parse(by, first, second)?,
        };
        Ok(Self { by, bounds, from, offset, limit, with_scores })
    }

    fn ranks(&self, set: SortedSet) -> Range<usize> {
        let ranks = self.bounds.ranks(set);
        if self.by == By::Rank {
            return self.from.count_in(0..set.len(), ranks);
        }
        let at_most =
            |number: i64, most: usize| usize::try_from(number).map_or(most, |n| n.min(most));
        let skipped = at_most(self.offset, ranks.len());
        let taken = at_most(self.limit, ranks.len() - skipped);
        self.from.count_in(ranks, skipped..skipped + taken)
    }
}

pub(super) fn give(db: &mut Db, args: Args, out: &mut Reply, preset: Option<(By, End)>) -> Result {
    let query = Query::parse(args, false, preset)?;
    let set = read(db, &args[1])?;
    query.from.reply(out, Listing::of(query.with_scores, out), set.elements_in(query.ranks(set)));
    Ok(())
}

/// Redis 7 takes a score bound that starts with a space, and a replica of a later version does not.
fn has_lax_bound(args: Args, first: usize) -> bool {
    args.from(first).take(2).flatten().any(u8::is_ascii_whitespace)
}

pub(super) fn store(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let query = Query::parse(args, true, None)?;
    let set = read(db, &args[2])?;
    let score_of = |(_, score)| score;
    let is_arbitrary = query.by == By::Name
        && set.elements().next().map(score_of) != set.elements().next_back().map(score_of);
    let elements = set.elements_in(query.ranks(set));
    out.count(elements.len());
    let result = Entry::sorted_set_of_items(&args[1], elements);
    db.store(result, Class::SORTED_SET, "zrangestore");
    if is_arbitrary || has_lax_bound(args, 3) {
        db.log_whole(&args[1]);
    }
    Ok(())
}

pub(super) fn count(db: &mut Db, args: Args, out: &mut Reply, by: By) -> Result {
    let bounds = Bounds::parse(by, args.at(2), args.at(3))?;
    out.count(bounds.ranks(read(db, &args[1])?).len());
    Ok(())
}

pub(super) fn remove(db: &mut Db, args: Args, out: &mut Reply, by: By) -> Result {
    let (key, bounds) = (&args[1], Bounds::parse(by, args.at(2), args.at(3))?);
    let mut ranks = 0..0;
    if let Some(mut set) = db.edit::<SortedSetMut>(key)? {
        ranks = bounds.ranks(set.view());
        set.remove_range(ranks.clone());
    }
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Name => "zremrangebylex",
    };
    note_removed(db, key, event, ranks.len());
    if (by == By::Name || has_lax_bound(args, 2)) && !ranks.is_empty() {
        let (first, last) = (ranks.start.to_string(), (ranks.end - 1).to_string());
        db.log(key, &[b"ZREMRANGEBYRANK", key, first.as_bytes(), last.as_bytes()]);
    }
    out.count(ranks.len());
    Ok(())
}
