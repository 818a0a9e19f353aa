//! A segment's bytes that wait for a write. They stay here until a write of them succeeds.

use std::collections::VecDeque;
use std::ops::Deref;

use shardkeep_resp::Bytes;

use crate::Body;

/// A longer body is kept as it is, instead of being copied behind the bytes before it.
pub(crate) const COPIED_BYTES: usize = 16 * 1024;
const KEPT_BYTES: usize = 1 << 20;

/// A write in flight shares it, so that a failed one loses nothing.
#[derive(Debug, Clone)]
pub struct Piece(Bytes);

impl Piece {
    pub fn as_slice(&self) -> &[u8] {
        &self.0
    }
}

impl Deref for Piece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Vec<u8>> for Piece {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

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

    /// Adds `body`, as a copy if it has up to `copied_bytes`, and returns a buffer for the next one.
    pub(crate) fn push(&mut self, body: Body, copied_bytes: usize) -> Vec<u8> {
        if body.len_bytes() <= copied_bytes && !body.has_long_commands() {
            self.tail.extend_from_slice(&body.bytes);
            return body.bytes;
        }
        self.close_tail();
        self.pieces_len += body.len_bytes();
        self.pieces.extend(body.splices.into_pieces(body.bytes).into_iter().map(Piece));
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
            self.pieces.push_back(std::mem::take(&mut self.tail).into());
        }
    }

    /// Drops the first `len` bytes.
    pub(crate) fn consume(&mut self, mut len: usize) {
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= len) {
            len -= piece.len();
            self.pieces_len -= piece.len();
            if let Ok(mut buffer) = piece.0.try_into_mut()
                && (self.spare.capacity()..=KEPT_BYTES).contains(&buffer.capacity())
            {
                buffer.clear();
                // It may be the end of a far larger buffer.
                let spare = Some(Vec::from(buffer)).filter(|it| it.capacity() <= KEPT_BYTES);
                self.spare = spare.unwrap_or_default();
            }
        }
        if let Some(piece) = self.pieces.front_mut() {
            piece.0 = piece.0.slice(len..);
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
            unwritten.push(body.into(), COPIED_BYTES);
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
