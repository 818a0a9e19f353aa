//! The two ends of a range, as clients spell them, and the ranks that lie between them.

use std::ops::Range;

use shardkeep_store::value::SortedSet;

use crate::families::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Name,
}

/// A place between two elements.
#[derive(Clone, Copy)]
pub(super) enum Bound<'a> {
    Start,
    End,
    Score { score: f64, is_after: bool },
    Name { name: &'a [u8], is_after: bool },
}

#[derive(Clone, Copy)]
pub(super) enum Bounds<'a> {
    Ranks(i64, i64),
    Values(Bound<'a>, Bound<'a>),
}

impl<'a> Bounds<'a> {
    pub(super) fn parse(by: By, low: &'a [u8], high: &'a [u8]) -> Result<Self> {
        let (bound, error): (fn(&'a [u8], bool) -> _, _) = match by {
            By::Rank => return Ok(Self::Ranks(parse::integer(low)?, parse::integer(high)?)),
            By::Score => (Bound::score, "ERR min or max is not a float"),
            By::Name => (Bound::name, "ERR min or max not valid string range item"),
        };
        let (low, high) = bound(low, false).zip(bound(high, true)).ok_or(Error::new(error))?;
        Ok(Self::Values(low, high))
    }

    pub(super) fn ranks(self, set: SortedSet) -> Range<usize> {
        match self {
            Self::Ranks(first, last) => parse::rank_range(first, last, set.len()),
            Self::Values(low, high) => {
                let start = low.rank(set);
                start..high.rank(set).max(start)
            }
        }
    }
}

impl<'a> Bound<'a> {
    /// Laxer than a score that is stored: it may be empty, start with spaces, or overflow.
    fn score(arg: &'a [u8], is_high: bool) -> Option<Self> {
        let exclusive = arg.strip_prefix(b"(");
        let score: f64 = match exclusive.unwrap_or(arg) {
            b"" => 0.0,
            text => {
                let text = text.trim_ascii_start();
                str::from_utf8(text)
                    .ok()?
                    .parse()
                    .ok()
                    .or_else(|| crate::parse::hex_double(text))?
            }
        };
        (!score.is_nan()).then_some(Self::Score { score, is_after: is_high != exclusive.is_some() })
    }

    fn name(arg: &'a [u8], is_high: bool) -> Option<Self> {
        match arg {
            b"-" => Some(Self::Start),
            b"+" => Some(Self::End),
            [b'[', name @ ..] => Some(Self::Name { name, is_after: is_high }),
            [b'(', name @ ..] => Some(Self::Name { name, is_after: !is_high }),
            _ => None,
        }
    }

    /// How many elements come before it.
    fn rank(self, set: SortedSet) -> usize {
        match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::Score { score, is_after } => set.count_below_score(score, is_after),
            Self::Name { name, is_after } => set.count_below_member(name, is_after),
        }
    }
}
