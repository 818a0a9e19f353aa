//! ZADD and ZINCRBY, and the part of them that GEOADD shares.

use shardkeep_store::value::{Scored, SortedSetMut};
use smallvec::SmallVec;

use super::reply_score;
use crate::families::prelude::*;

#[derive(Clone, Copy, Default)]
pub(crate) struct AddOptions {
    pub(crate) only_new: bool,
    pub(crate) only_existing: bool,
    pub(crate) count_changed: bool,
    only_raise: bool,
    only_lower: bool,
    increment: bool,
}

impl AddOptions {
    /// The score that a member ends with, unless the options pass it over. An increment can make
    /// it NaN.
    #[inline]
    fn new_score(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let score = if self.increment { old + given } else { given };
        let is_refused =
            self.only_new || (self.only_raise && score <= old) || (self.only_lower && score >= old);
        (!is_refused).then_some(score)
    }

    #[inline]
    fn check(self, elements: usize) -> Result {
        let conditions = [self.only_new, self.only_raise, self.only_lower];
        Err(Error::new(if self.only_new && self.only_existing {
            "ERR XX and NX options at the same time are not compatible"
        } else if conditions.into_iter().filter(|is_set| *is_set).count() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increment && elements > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        }))
    }
}

pub(super) fn zadd(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    parse_and_add(db, args, out, AddOptions::default())
}

pub(super) fn zincrby(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    parse_and_add(db, args, out, AddOptions { increment: true, ..AddOptions::default() })
}

fn parse_and_add(db: &mut Db, args: Args, out: &mut Reply, mut options: AddOptions) -> Result {
    let mut first = 2;
    for arg in args.from(2) {
        match Keyword::of(arg).get() {
            b"nx" => options.only_new = true,
            b"xx" => options.only_existing = true,
            b"ch" => options.count_changed = true,
            b"gt" => options.only_raise = true,
            b"lt" => options.only_lower = true,
            b"incr" => options.increment = true,
            _ => break,
        }
        first += 1;
    }
    let words = args.len() - first;
    if words == 0 || !words.is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    options.check(words / 2)?;
    let mut elements = SmallVec::<[Scored; 8]>::new();
    for (score, member) in args.pairs_from(first) {
        elements.push((member, parse::double(score).ok_or(Error::NOT_FLOAT)?));
    }
    add(db, &args[1], &elements, options, out)
}

/// `elements` is not empty.
pub(crate) fn add(
    db: &mut Db,
    key: &[u8],
    elements: &[Scored],
    options: AddOptions,
    out: &mut Reply,
) -> Result {
    let set: Option<SortedSetMut> =
        if options.only_existing { db.edit(key)? } else { Some(db.edit_or_create(key)?) };
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    if let Some(mut set) = set {
        for (member, given) in elements {
            set.update(member, |old| {
                last_score = options.new_score(old, *given);
                let score = last_score.filter(|score| !score.is_nan() && Some(*score) != old)?;
                added += usize::from(old.is_none());
                changed += 1;
                Some(score)
            });
        }
    }
    // An increment has only one element, so nothing has changed then.
    if last_score.is_some_and(f64::is_nan) {
        return Err(Error::new("ERR resulting score is not a number (NaN)"));
    }
    if changed > 0 {
        let event = if options.increment { "zincr" } else { "zadd" };
        db.changed_by(key, Class::SORTED_SET, event, changed);
    }
    if options.increment {
        reply_score(out, last_score);
    } else {
        out.count(if options.count_changed { changed } else { added });
    }
    Ok(())
}
