//! Which arguments of a command are keys.

use std::ops::Range;

use shardkeep_resp::{Args, parse_i64};

/// Where a command's keys are: at most one apart, then a run.
pub type KeyPlaces = (Option<usize>, Range<usize>);

#[derive(Clone, Copy)]
pub enum Keys {
    None,
    /// Every `step`th argument from `first` to `last`, which counts from the end if negative.
    Range {
        first: usize,
        last: isize,
        step: usize,
    },
    /// A number at `count_at` and that many keys after it; before it, perhaps a destination.
    Counted {
        count_at: usize,
        has_destination: bool,
    },
    /// They depend on keywords.
    Found(fn(Args<'_>) -> KeyPlaces),
    /// A number at `count_at` and that many keys after it, each followed by a value.
    CountedPairs {
        count_at: usize,
    },
}

impl Keys {
    pub(crate) const fn at(index: usize) -> Self {
        Self::span(index, index as isize)
    }

    pub(crate) const fn span(first: usize, last: isize) -> Self {
        Self::Range { first, last, step: 1 }
    }

    pub(crate) const fn counted(count_at: usize) -> Self {
        Self::Counted { count_at, has_destination: false }
    }

    /// The keys in `args`. Where the arguments make no sense some are left out; the command then
    /// fails before it looks at those.
    #[inline]
    pub fn of<'a>(self, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let ((mut apart, mut run), step) = match self {
            Self::None => ((None, 0..0), 1),
            Self::Range { first, last, step } => {
                let last =
                    if last < 0 { args.len().saturating_add_signed(last) } else { last as usize };
                ((None, first..last + 1), step)
            }
            Self::Counted { count_at, has_destination } => {
                ((has_destination.then_some(1), counted_run(args, count_at, 1)), 1)
            }
            Self::CountedPairs { count_at } => ((None, counted_run(args, count_at, 2)), 2),
            Self::Found(find) => (find(args), 1),
        };
        std::iter::from_fn(move || {
            let index = apart.take().or_else(|| {
                let index = (run.start < run.end).then_some(run.start);
                run.start += step;
                index
            });
            args.get(index?)
        })
    }
}

/// The groups of `width` arguments that follow their count. Empty if there are not as many.
fn counted_run(args: Args<'_>, count_at: usize, width: usize) -> Range<usize> {
    let count = args.get(count_at).and_then(parse_i64).and_then(|n| usize::try_from(n).ok());
    let len = count.and_then(|count| count.checked_mul(width));
    count_at + 1..count_at + 1 + len.filter(|len| *len < args.len() - count_at).unwrap_or(0)
}
