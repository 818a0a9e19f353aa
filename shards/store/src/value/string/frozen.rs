//! Lets a snapshot read a huge string as it was, while its shard goes on writing to it.
//!
//! Other values are built from pages, so that a write copies only one. A string has to be in one piece.
//! So a write goes ahead in place, and first sets aside the pages that it changes.

use std::cell::UnsafeCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::LongText;

const PAGE_BYTES: usize = 4096;

struct Shared {
    /// It is changed only through a `&mut WatchedText`, and with `past` locked.
    text: UnsafeCell<LongText>,
    past: Mutex<Past>,
}

// SAFETY: `text` is read through the one `WatchedText`, or with `past` locked. A change needs both to
// itself, so it is never seen by a reader.
unsafe impl Sync for Shared {}

struct Past {
    /// The snapshot still needs the bytes from here up to `len`.
    next: usize,
    len: usize,
    /// By their offset.
    pages: BTreeMap<usize, Box<[u8]>>,
}

/// The keyspace's side. It is not `Clone`.
pub(crate) struct WatchedText(Arc<Shared>);

/// The snapshot's side.
pub(crate) struct FrozenText(Arc<Shared>);

impl WatchedText {
    pub(super) fn of(text: LongText) -> (Self, FrozenText) {
        let past = Past { next: 0, len: text.bytes().len(), pages: BTreeMap::new() };
        let shared = Arc::new(Shared { text: UnsafeCell::new(text), past: Mutex::new(past) });
        (Self(shared.clone()), FrozenText(shared))
    }

    #[inline]
    pub(super) fn text(&self) -> &LongText {
        // SAFETY: a change needs `&mut self`, which this borrow rules out.
        unsafe { &*self.0.text.get() }
    }

    pub(super) fn is_still_read(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub(super) fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let mut past = self.0.past.lock();
        // SAFETY: `&mut self` rules out the keyspace's readers, and the lock the snapshot.
        let text = unsafe { &mut *self.0.text.get() };
        let (first, len) = (offset.max(past.next) / PAGE_BYTES * PAGE_BYTES, past.len);
        let end = if past.next < len { len.min(offset + bytes.len()) } else { 0 };
        for start in (first..end).step_by(PAGE_BYTES) {
            let page = || text.bytes()[start..len.min(start + PAGE_BYTES)].into();
            past.pages.entry(start).or_insert_with(page);
        }
        text.write_at(offset, bytes);
    }
}

impl FrozenText {
    pub(crate) fn len(&self) -> usize {
        self.0.past.lock().len
    }

    /// Appends the next few pages to `out`. False if there are no more.
    pub(crate) fn read_on(&mut self, out: &mut Vec<u8>) -> bool {
        /// A writer waits for this much to be copied.
        const READ_BYTES: usize = 16 * PAGE_BYTES;
        let mut past = self.0.past.lock();
        // SAFETY: a change needs the lock that is held here.
        let text = unsafe { &*self.0.text.get() };
        let (start, end, base) = (past.next, past.len.min(past.next + READ_BYTES), out.len());
        out.extend_from_slice(&text.bytes()[start..end]);
        while let Some(page) = past.pages.first_entry().filter(|page| *page.key() < end) {
            let (offset, bytes) = page.remove_entry();
            out[base + offset - start..][..bytes.len()].copy_from_slice(&bytes);
        }
        past.next = end;
        start < end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_reads_the_old_bytes_while_writes_go_on_in_place() {
        let mut random = fastrand::Rng::with_seed(1);
        for is_received in [false, true] {
            let mut model = vec![0; 100 * PAGE_BYTES + 7];
            random.fill(&mut model);
            let old = model.clone();
            let mut text = match is_received {
                true => LongText::Received(old.clone().into()),
                false => LongText::Own(Arc::new(old.clone())),
            };
            let (address, mut frozen, mut read) =
                (text.bytes().as_ptr(), text.freeze(), Vec::new());
            for step in 0..200 {
                let bytes = vec![random.u8(..); random.usize(..3 * PAGE_BYTES)];
                // At first it does not grow, and so need not move.
                let offset = random.usize(..model.len() - if step < 50 { bytes.len() } else { 0 });
                text.write_at(offset, &bytes);
                model.resize(model.len().max(offset + bytes.len()), 0);
                model[offset..][..bytes.len()].copy_from_slice(&bytes);
                assert!(text.bytes() == model && (step >= 50 || text.bytes().as_ptr() == address));
                if step % 20 == 19 {
                    assert_eq!(frozen.read_on(&mut read), step < 140);
                }
            }
            assert!(read == old);
            drop(frozen);
            text.write_at(0, b"x");
            assert!(!matches!(text, LongText::Watched(_)) && text.bytes()[1..] == model[1..]);
        }
    }
}
