//! A segment's bytes that wait for a write. They stay here until a write of them succeeds.

use std::collections::VecDeque;
use std::sync::Arc;

/// A longer body is kept as it is, instead of being copied behind the bytes before it.
pub(crate) const COPIED_BYTES: usize = 16 * 1024;
const KEPT_BYTES: usize = 1 << 20;

/// A write in flight shares it, so that a failed one loses nothing.
pub type Piece = Arc<Vec<u8>>;

#[derive(Default)]
pub(crate) struct Unwritten {
    /// These come before `tail`.
    pieces: VecDeque<Piece>,
    pieces_len: usize,
    tail: Vec<u8>,
    spare: Vec<u8>,
}

impl Unwritten {
    pub(crate) fn len(&self) -> usize {
        self.pieces_len + self.tail.len()
    }

    pub(crate) fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    /// Adds `body`, and returns a buffer for the next one.
    pub(crate) fn push(&mut self, body: Vec<u8>) -> Vec<u8> {
        if body.len() <= COPIED_BYTES {
            self.tail.extend_from_slice(&body);
            return body;
        }
        self.close_tail();
        self.pieces_len += body.len();
        self.pieces.push_back(Arc::new(body));
        std::mem::take(&mut self.spare)
    }

    /// All the bytes, if they lie in one piece.
    pub(crate) fn as_slice(&self) -> Option<&[u8]> {
        self.pieces.is_empty().then_some(&self.tail)
    }

    /// All the bytes, for a write that takes a while.
    pub(crate) fn share(&mut self) -> Vec<Piece> {
        self.close_tail();
        self.pieces.iter().cloned().collect()
    }

    fn close_tail(&mut self) {
        if !self.tail.is_empty() {
            self.pieces_len += self.tail.len();
            self.pieces.push_back(Arc::new(std::mem::take(&mut self.tail)));
        }
    }

    /// Drops the first `len` bytes.
    pub(crate) fn consume(&mut self, mut len: usize) {
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= len) {
            len -= piece.len();
            self.pieces_len -= piece.len();
            if (self.spare.capacity()..=KEPT_BYTES).contains(&piece.capacity()) {
                self.spare = Arc::into_inner(piece).unwrap_or_default();
            }
        }
        if let Some(piece) = self.pieces.front_mut() {
            Arc::make_mut(piece).drain(..len);
            self.pieces_len -= len;
        } else {
            self.tail.drain(..len);
            self.tail.shrink_to(KEPT_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pieces_agree_with_one_plain_buffer() {
        let (mut unwritten, mut model) = (Unwritten::default(), Vec::new());
        for step in 0..200_usize {
            let body = vec![step as u8; step * 7919 % (3 * COPIED_BYTES)];
            unwritten.tail().push(b'#');
            model.push(b'#');
            model.extend(&body);
            unwritten.push(body);
            let len = [0, model.len() / 3, model.len()][step % 7 % 3];
            unwritten.consume(len);
            model.drain(..len);
            let pieces = unwritten.pieces.iter().flat_map(|piece| piece.iter());
            let held: Vec<u8> = pieces.chain(&unwritten.tail).copied().collect();
            assert_eq!((unwritten.len(), &held), (model.len(), &model));
            assert!(unwritten.as_slice().is_none_or(|bytes| bytes == model));
            if step % 2 == 0 {
                assert!(unwritten.share().iter().flat_map(|piece| piece.iter()).eq(&model));
            }
        }
    }
}
