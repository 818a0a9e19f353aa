//! What is being sent to one client: a plain buffer, or pieces of which some are shared.

use std::collections::VecDeque;

use shardkeep_resp::{Bytes, Splices};

const KEPT_BYTES: usize = 64 * 1024;

/// At most one of `plain` and `pieces` has bytes.
#[derive(Default)]
pub(super) struct Outgoing {
    plain: Vec<u8>,
    pieces: VecDeque<Bytes>,
    /// How much has gone, of `plain` or of the first piece.
    sent: usize,
    pieces_len: usize,
}

impl Outgoing {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.plain.len() + self.pieces_len - self.sent
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What has not gone yet, unless that is in pieces.
    #[inline]
    pub(super) fn as_plain(&self) -> Option<&[u8]> {
        self.pieces.is_empty().then(|| &self.plain[self.sent..])
    }

    /// Only while it is empty.
    pub(super) fn buffer(&mut self) -> &mut Vec<u8> {
        debug_assert!(self.pieces.is_empty() && self.sent == 0);
        &mut self.plain
    }

    /// Takes the contents of `out` and `splices`. Only while it is empty.
    #[inline]
    pub(super) fn take(&mut self, out: &mut Vec<u8>, splices: &mut Splices) {
        if splices.is_empty() {
            std::mem::swap(self.buffer(), out);
        } else {
            self.pieces_len = out.len() + splices.len_bytes();
            self.pieces = std::mem::take(splices).into_pieces(std::mem::take(out)).into();
        }
    }

    /// What has not gone yet.
    #[inline]
    pub(super) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let first = self.pieces.front().map_or(&self.plain[..], |piece| piece);
        std::iter::once(&first[self.sent..]).chain(self.pieces.iter().skip(1).map(|it| &**it))
    }

    #[inline]
    pub(super) fn consume(&mut self, len: usize) {
        self.sent += len;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= self.sent) {
            self.sent -= piece.len();
            self.pieces_len -= piece.len();
        }
        if self.is_empty() {
            self.plain.clear();
            self.plain.shrink_to(KEPT_BYTES);
            self.sent = 0;
        }
    }
}
