//! Pops from either end. Each is logged as a plain pop of the one key that it took from.

use std::ops::Range;

use shardkeep_store::value::{ScoredItem, SortedSet, SortedSetMut};

use super::{Listing, note_removed};
use crate::db::Block;
use crate::families::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Min,
    Max,
}

impl End {
    /// The ranks of `places`, which are counted from this end of `ranks`.
    pub(super) fn count_in(self, ranks: Range<usize>, places: Range<usize>) -> Range<usize> {
        match self {
            Self::Min => ranks.start + places.start..ranks.start + places.end,
            Self::Max => ranks.end - places.end..ranks.end - places.start,
        }
    }

    /// Lists `elements` from this end.
    pub(super) fn reply<'a>(
        self,
        out: &mut Reply,
        listing: Listing,
        elements: impl DoubleEndedIterator<Item = ScoredItem<'a>> + ExactSizeIterator,
    ) {
        match self {
            Self::Min => listing.reply(out, elements),
            Self::Max => listing.reply(out, elements.rev()),
        }
    }
}

/// Removes up to `count` elements, after showing `reply` their ranks. False if there is no key.
fn pop(
    db: &mut Db,
    key: &[u8],
    (end, count): (End, usize),
    reply: impl FnOnce(SortedSet, Range<usize>),
) -> Result<bool> {
    let Some(mut set) = db.edit::<SortedSetMut>(key)? else { return Ok(false) };
    let len = set.view().len();
    let count = count.min(len);
    let ranks = end.count_in(0..len, 0..count);
    reply(set.view(), ranks.clone());
    if count > 0 {
        set.remove_range(ranks);
        let (name, event) = match end {
            End::Min => (b"ZPOPMIN", "zpopmin"),
            End::Max => (b"ZPOPMAX", "zpopmax"),
        };
        note_removed(db, key, event, count);
        db.log(key, &[name, key, itoa::Buffer::new().format(count).as_bytes()]);
    }
    Ok(true)
}

pub(super) fn zpop(db: &mut Db, args: Args, out: &mut Reply, end: End) -> Result {
    let (count, listing) = match args.len() {
        2 => (1, Listing::Flat),
        3 => (parse::count(&args[2], 0, Error::NOT_POSITIVE)?, Listing::of(true, out)),
        _ => return Err(Error::SYNTAX),
    };
    if !pop(db, &args[1], (end, count), |set, ranks| {
        end.reply(out, listing, set.elements_in(ranks))
    })? {
        out.array(0);
    }
    Ok(())
}

fn block(db: &mut Db, keys: Range<usize>, timeout_ms: Option<u64>) {
    db.block(Block { keys, kind: Kind::SortedSet, timeout_ms, needs_key: false, retry_as: None });
}

pub(super) fn bzpop(db: &mut Db, args: Args, out: &mut Reply, end: End) -> Result {
    let keys = 1..args.len() - 1;
    let timeout_ms = parse::timeout(&args[keys.end], db.now_ms())?;
    for key in keys.clone().map(|index| args.at(index)) {
        let reply = |set: SortedSet, ranks| {
            for (member, score) in set.elements_in(ranks) {
                out.array(3);
                out.bulk(key);
                out.bulk(member);
                out.double(score);
            }
        };
        if pop(db, key, (end, 1), reply)? {
            return Ok(());
        }
    }
    out.null_array();
    block(db, keys, timeout_ms);
    Ok(())
}

/// The arguments of ZMPOP and BZMPOP, from the number of keys on.
struct MultiPop {
    keys: Range<usize>,
    end: End,
    count: usize,
}

impl MultiPop {
    fn parse(args: Args, key_count_at: usize) -> Result<Self> {
        let error = Error::new("ERR numkeys should be greater than 0");
        let keys =
            key_count_at + 1..key_count_at + 1 + parse::count(&args[key_count_at], 1, error)?;
        let mut options = Options::new(args, keys.end);
        let end = match Keyword::of(options.value()?).get() {
            b"min" => End::Min,
            b"max" => End::Max,
            _ => return Err(Error::SYNTAX),
        };
        let mut count = None;
        while let Some(keyword) = options.next_keyword() {
            if keyword.get() != b"count" || count.is_some() {
                return Err(Error::SYNTAX);
            }
            let error = Error::new("ERR count should be greater than 0");
            count = Some(parse::count(options.value()?, 1, error)?);
        }
        Ok(Self { keys, end, count: count.unwrap_or(1) })
    }

    /// False if none of the keys exists.
    fn run(&self, db: &mut Db, args: Args, out: &mut Reply) -> Result<bool> {
        for key in self.keys.clone().map(|index| args.at(index)) {
            let reply = |set: SortedSet, ranks| {
                out.array(2);
                out.bulk(key);
                self.end.reply(out, Listing::Pairs, set.elements_in(ranks));
            };
            if pop(db, key, (self.end, self.count), reply)? {
                return Ok(true);
            }
        }
        out.null_array();
        Ok(false)
    }
}

pub(super) fn zmpop(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    MultiPop::parse(args, 1)?.run(db, args, out).map(drop)
}

pub(super) fn bzmpop(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let request = MultiPop::parse(args, 2)?;
    let timeout_ms = parse::timeout(&args[1], db.now_ms())?;
    if !request.run(db, args, out)? {
        block(db, request.keys, timeout_ms);
    }
    Ok(())
}
