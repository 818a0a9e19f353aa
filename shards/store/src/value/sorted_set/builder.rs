//! Builds a whole sorted set, without growing its entry for each member.

use shardkeep_rdb::{self as rdb, Visitor};
use smallvec::SmallVec;

use super::rows::{WIDTH, order};
use super::{PagedSortedSet, Scored};
use crate::limits::{self, Fit};
use crate::packed::{Code, Gathered, RunBuilder};
use crate::value::{Bulk, Large};
use crate::{Entry, Kind};

#[derive(Default)]
pub(super) struct Builder {
    members: Gathered,
    /// Each with the place of its member.
    scores: SmallVec<[(f64, usize); 16]>,
    fit: Fit,
    large: Option<Stage>,
    /// How many elements were added.
    pub(super) count: usize,
}

enum Stage {
    Bulk(Bulk<WIDTH>),
    Paged(PagedSortedSet),
}

impl Stage {
    #[inline]
    fn add(&mut self, (member, score): Scored) {
        if let Self::Bulk(bulk) = self
            && bulk.is_full()
        {
            *self = Self::Paged(PagedSortedSet::of(bulk));
        }
        match self {
            Self::Bulk(bulk) => bulk.push([bulk.member(member).cell(), Code::score(score).cell()]),
            Self::Paged(paged) => paged.update(member, |old| old.is_none().then_some(score)),
        }
    }
}

impl Builder {
    /// Of the elements that have the same member, the first is kept.
    #[inline]
    pub(super) fn add(&mut self, (member, score): Scored) {
        let (score, place) = (score + 0.0, self.members.len());
        self.count += 1;
        if let Some(stage) = &mut self.large {
            return stage.add((member, score));
        }
        self.fit =
            limits::SORTED_SET.fit(self.fit, self.members.text_bytes(), place + 1, member.len());
        if self.fit == Fit::Paged {
            let stage = self.large.insert(Stage::Bulk(Bulk::new(self.members.stem())));
            let earlier =
                self.scores.iter().map(|(score, place)| (self.members.get(*place), *score));
            earlier.chain([(member, score)]).for_each(|element| stage.add(element));
        } else if self.members.push_distinct(member) {
            self.scores.push((score, place));
        }
    }

    pub(super) fn finish(self, key: &[u8]) -> Entry {
        let Self { members, mut scores, fit, large, .. } = self;
        if let Some(stage) = large {
            let paged = match stage {
                Stage::Bulk(bulk) => PagedSortedSet::of(&bulk),
                Stage::Paged(paged) => paged,
            };
            return Entry::large(key, Large::SortedSet(paged), None);
        }
        scores.sort_unstable_by(|a, b| order(a.0, || members.get(a.1).cmp(members.get(b.1)), b.0));
        let stem = members.stem();
        let mut run = RunBuilder::with_stems(&[stem.bytes()]);
        for (score, place) in scores {
            run.push(Code::of(members.get(place), stem.bytes()).cell());
            run.push(Code::score(score).cell());
        }
        let mut entry = Entry::packed(key, Kind::SortedSet, run.finish(), None);
        entry.set_fit(fit);
        entry
    }
}

impl Visitor for Builder {
    #[inline]
    fn sorted_set_member(&mut self, member: &[u8], score: f64) -> Result<(), rdb::Error> {
        self.add((member, score));
        Ok(())
    }
}
