//! Long runs of bytes that belong in a buffer, but are shared instead of copied into it.

use bytes::Bytes;

/// From this length on, a command or a string is shared on its way.
pub const SHARED_BYTES: usize = 32 * 1024;

/// Each run has the offset in the buffer at which it goes in. The offsets never fall.
#[derive(Debug, Default, Clone)]
pub struct Splices {
    runs: Vec<(usize, Bytes)>,
    len_bytes: usize,
}

/// A stretch of a buffer with its splices.
#[derive(Clone, Copy)]
pub enum Stretch<'a> {
    Plain(&'a [u8]),
    Shared(&'a Bytes),
}

impl<'a> Stretch<'a> {
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Plain(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Splices {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    #[inline]
    pub fn len_bytes(&self) -> usize {
        self.len_bytes
    }

    pub fn add(&mut self, offset: usize, run: Bytes) {
        assert!(self.runs.last().is_none_or(|(last, _)| *last <= offset), "offsets never fall");
        self.len_bytes += run.len();
        self.runs.push((offset, run));
    }

    /// Drops the runs that go in after `offset`.
    #[inline]
    pub fn truncate(&mut self, offset: usize) {
        while let Some((_, run)) = self.runs.pop_if(|(at, _)| *at > offset) {
            self.len_bytes -= run.len();
        }
    }

    /// Hands out each run with its offset.
    pub fn drain(&mut self) -> impl Iterator<Item = (usize, Bytes)> {
        self.len_bytes = 0;
        self.runs.drain(..)
    }

    /// All of `buffer` with the runs in their places.
    pub fn stretches<'a>(&'a self, buffer: &'a [u8]) -> impl Iterator<Item = Stretch<'a>> + Clone {
        let start = move |run: usize| run.checked_sub(1).map_or(0, |before| self.runs[before].0);
        let pairs = self.runs.iter().enumerate().flat_map(move |(index, (offset, run))| {
            [Stretch::Plain(&buffer[start(index)..*offset]), Stretch::Shared(run)]
        });
        let all = pairs.chain([Stretch::Plain(&buffer[start(self.runs.len())..])]);
        all.filter(|stretch| !stretch.bytes().is_empty())
    }

    /// [`Self::stretches`], owned.
    pub fn into_pieces(self, buffer: Vec<u8>) -> Vec<Bytes> {
        let buffer = Bytes::from(buffer);
        let piece = |stretch| match stretch {
            Stretch::Plain(bytes) => buffer.slice_ref(bytes),
            Stretch::Shared(run) => Bytes::clone(run),
        };
        self.stretches(&buffer).map(piece).collect()
    }

    /// Copies the runs into `buffer`.
    #[inline]
    pub fn flatten_into(self, buffer: &mut Vec<u8>) {
        if !self.is_empty() {
            *buffer = self.stretches(buffer).map(Stretch::bytes).collect::<Vec<_>>().concat();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_go_in_at_their_offsets() {
        let mut splices = Splices::default();
        for (offset, run) in [(0, "A"), (2, "B"), (2, "C"), (3, "D"), (4, "E")] {
            splices.add(offset, run.into());
        }
        splices.truncate(3);
        let mut buffer = b"abc".to_vec();
        assert_eq!(splices.clone().into_pieces(buffer.clone()), ["A", "ab", "B", "C", "c", "D"]);
        assert_eq!(splices.len_bytes(), 4);
        splices.flatten_into(&mut buffer);
        assert_eq!(buffer, b"AabBCcD");
    }
}
