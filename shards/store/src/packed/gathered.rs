//! The texts of a small collection that is being built at once, before they get their codes.

use foldhash::HashSet;
use smallvec::SmallVec;

use super::Stem;
use crate::KeyHash;

/// Up to this many texts are searched one by one.
const FEW: usize = 8;

/// One column.
#[derive(Default)]
pub(crate) struct Gathered {
    bytes: SmallVec<[u8; 128]>,
    ends: SmallVec<[usize; 16]>,
    /// Kept once there are more than a few.
    hashes: Option<HashSet<KeyHash>>,
}

impl Gathered {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub(crate) fn text_bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub(crate) fn get(&self, at: usize) -> &[u8] {
        &self.bytes[at.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[at]]
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|at| self.get(at))
    }

    #[inline]
    pub(crate) fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.ends.push(self.bytes.len());
    }

    /// False if an earlier call had the same text.
    #[inline]
    pub(crate) fn push_distinct(&mut self, text: &[u8]) -> bool {
        if self.len() == FEW {
            let mut hashes = HashSet::with_capacity_and_hasher(8 * FEW, Default::default());
            hashes.extend(self.iter().map(KeyHash::of));
            self.hashes = Some(hashes);
        }
        let is_new = self.hashes.as_mut().is_some_and(|hashes| hashes.insert(KeyHash::of(text)))
            || self.iter().all(|old| old != text);
        if is_new {
            self.push(text);
        }
        is_new
    }

    #[inline]
    pub(crate) fn stem(&self) -> Stem {
        Stem::choose(self.len(), |at| self.get(at).into())
    }
}
