//! Builds a whole sorted set, without growing its entry for each member.

use shardkeep_rdb::{self as rdb, Visitor};
use smallvec::SmallVec;

use super::rows::order;
use super::{PagedSortedSet, Scored};
use crate::codec::unless_duplicate;
use crate::limits::{self, Fit};
use crate::packed::{Code, Gathered, RunBuilder};
use crate::value::Large;
use crate::{Entry, Kind};

#[derive(Default)]
pub(super) struct Builder {
    members: Gathered,
    /// Each with the place of its member.
    scores: SmallVec<[(f64, usize); 16]>,
    fit: Fit,
    paged: Option<PagedSortedSet>,
}

impl Builder {
    /// False if the member has come before.
    #[inline]
    pub(super) fn add(&mut self, (member, score): Scored) -> bool {
        let (score, count) = (score + 0.0, self.members.len());
        if self.paged.is_none() {
            let bytes = self.members.text_bytes();
            self.fit = limits::SORTED_SET.fit(self.fit, bytes, count + 1, member.len());
        }
        if self.fit != Fit::Paged {
            let is_new = self.members.push_distinct(member);
            self.scores.extend(is_new.then_some((score, count)));
            return is_new;
        }
        let paged = self.paged.get_or_insert_with(|| {
            let mut paged = PagedSortedSet::new(self.members.stem());
            for (score, place) in &self.scores {
                paged.update(self.members.get(*place), |_| Some(*score));
            }
            paged
        });
        let len = paged.len();
        paged.update(member, |old| old.is_none().then_some(score));
        paged.len() > len
    }

    pub(super) fn finish(self, key: &[u8]) -> Entry {
        let Self { members, mut scores, fit, paged } = self;
        if let Some(paged) = paged {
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
        unless_duplicate(self.add((member, score)))
    }
}
