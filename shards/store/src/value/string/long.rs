//! The buffer of a string that has outgrown its entry.

use std::sync::Arc;

use shardkeep_resp::Bytes;

use super::frozen::{FrozenText, WatchedText};
use crate::MOST_RELOCATED_BYTES;
use crate::footprint::buffer_bytes;
use crate::value::{Large, relocate_buffer};

pub(crate) enum LongText {
    Own(Arc<Vec<u8>>),
    /// It lies in the request that brought it, which is hardly longer.
    Received(Bytes),
    /// One of those, which a snapshot may still be reading.
    Watched(WatchedText),
}

impl From<Vec<u8>> for Large {
    fn from(bytes: Vec<u8>) -> Self {
        Self::String(LongText::Own(Arc::new(bytes)))
    }
}

/// The first write to either side copies the string.
impl Clone for LongText {
    fn clone(&self) -> Self {
        match self {
            Self::Own(bytes) => Self::Own(bytes.clone()),
            Self::Received(bytes) => Self::Received(bytes.clone()),
            Self::Watched(watched) => watched.text().clone(),
        }
    }
}

/// Lets `Bytes` hold a string's buffer.
struct Owner(Arc<Vec<u8>>);

impl AsRef<[u8]> for Owner {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl LongText {
    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        match self {
            Self::Own(bytes) => bytes,
            Self::Received(bytes) => bytes,
            Self::Watched(watched) => watched.text().bytes(),
        }
    }

    pub(super) fn share(&self) -> Bytes {
        match self {
            Self::Own(bytes) => Bytes::from_owner(Owner(bytes.clone())),
            Self::Received(bytes) => bytes.clone(),
            Self::Watched(watched) => watched.text().share(),
        }
    }

    pub(in crate::value) fn memory_bytes(&self) -> usize {
        const COUNTS_BYTES: usize = 48;
        const REQUEST_BYTES: usize = 64;
        match self {
            Self::Own(bytes) => COUNTS_BYTES + buffer_bytes(bytes.capacity()),
            Self::Received(bytes) => COUNTS_BYTES + buffer_bytes(bytes.len() + REQUEST_BYTES),
            Self::Watched(watched) => watched.text().memory_bytes(),
        }
    }

    /// Returns the bytes moved.
    pub(in crate::value) fn relocate(&mut self) -> usize {
        match self {
            Self::Own(bytes) => relocate_buffer(bytes),
            Self::Received(bytes) if bytes.is_unique() && bytes.len() <= MOST_RELOCATED_BYTES => {
                *bytes = Bytes::copy_from_slice(bytes);
                bytes.len()
            }
            _ => 0,
        }
    }

    pub(super) fn freeze(&mut self) -> FrozenText {
        let (watched, frozen) = WatchedText::of(self.clone());
        *self = Self::Watched(watched);
        frozen
    }

    /// It grows with zeros to get there. It is copied first if a reply, a COPY or the log shares it.
    pub(super) fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        match self {
            Self::Watched(watched) if watched.is_still_read() => watched.write_at(offset, bytes),
            Self::Watched(_) => {
                *self = self.clone();
                self.write_at(offset, bytes);
            }
            Self::Received(received) => {
                let buffer = match std::mem::take(received).try_into_mut() {
                    Ok(mut buffer) if end <= buffer.len() => {
                        buffer[offset..end].copy_from_slice(bytes);
                        return *received = buffer.freeze();
                    }
                    Ok(buffer) => copy_with_room(&buffer, end),
                    Err(shared) => copy_with_room(&shared, end),
                };
                *self = Self::Own(Arc::new(buffer));
                self.write_at(offset, bytes);
            }
            Self::Own(shared) => {
                if end > shared.capacity() || Arc::strong_count(shared) > 1 {
                    *shared = Arc::new(copy_with_room(shared, end));
                }
                let buffer = Arc::make_mut(shared);
                buffer.resize(buffer.len().max(end), 0);
                buffer[offset..end].copy_from_slice(bytes);
            }
        }
    }
}

/// A copy that can reach `end`.
fn copy_with_room(bytes: &[u8], end: usize) -> Vec<u8> {
    // Doubling would waste up to 512 MiB on one value. And a string that is made at its full length, as
    // a bitmap often is, may never grow.
    let spare = if end > bytes.len() { bytes.len() / 8 } else { 0 };
    let mut copy = Vec::with_capacity(end.max(bytes.len()) + spare);
    copy.extend_from_slice(bytes);
    copy
}
