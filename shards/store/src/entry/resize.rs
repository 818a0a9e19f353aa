//! Changes an entry's allocation in place.

use std::alloc;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use super::{
    Entry, Form, HAS_EXPIRY, HEADER_BYTES, IS_LARGE, MOST_PAYLOAD_BYTES, layout, payload_len,
};
use crate::packed::Buffer;
use crate::value::Large;

impl Entry {
    /// Replaces `range` of a payload that lies in the entry, and stays there, with `bytes`.
    #[inline]
    pub(crate) fn splice(&mut self, range: Range<usize>, bytes: &[u8]) {
        let payload = self.payload_range();
        assert!(!self.has(IS_LARGE) && range.start <= range.end && range.end <= payload.len());
        let new_len = payload_len(payload.len() - range.len() + bytes.len());
        // SAFETY: the range lies in the payload, and the header gets the new length next.
        unsafe { self.reshape(payload.start + range.start..payload.start + range.end, bytes) };
        self.header_mut().payload_len = new_len;
    }

    pub(crate) fn set_expiry(&mut self, expiry_ms: Option<i64>) {
        let old = HEADER_BYTES..HEADER_BYTES + if self.has(HAS_EXPIRY) { 8 } else { 0 };
        // SAFETY: `old` is the expiry or its empty place, and the flag is updated next.
        unsafe { self.reshape(old, expiry_ms.map(i64::to_ne_bytes).as_slice().as_flattened()) };
        self.set_flag(HAS_EXPIRY, expiry_ms.is_some());
    }

    /// Replaces `range` of the allocation with `bytes`.
    ///
    /// # Safety
    /// `range` must lie in the allocation, after the header. The caller must then make the header
    /// describe the new layout, before any other use of the entry.
    #[inline]
    pub(super) unsafe fn reshape(&mut self, range: Range<usize>, bytes: &[u8]) {
        let old_size = self.size();
        let new_size = old_size - range.len() + bytes.len();
        // SAFETY: the tail moves while the allocation has the larger of the two sizes, and `bytes`
        // cannot alias `&mut self`.
        unsafe {
            self.reallocate(old_size, new_size, |start| {
                if new_size != old_size && range.end < old_size {
                    let to = start.add(range.start + bytes.len());
                    ptr::copy(start.add(range.end), to, old_size - range.end);
                }
                ptr::copy_nonoverlapping(bytes.as_ptr(), start.add(range.start), bytes.len());
            });
        }
    }

    /// Gives the allocation `new_size`, and shows its start to `change` while it has the larger size.
    ///
    /// # Safety
    /// It must have `old_size`. `change` must initialise what is added, and the rest is as for
    /// [`Self::reshape`].
    #[inline]
    unsafe fn reallocate(
        &mut self,
        old_size: usize,
        new_size: usize,
        change: impl FnOnce(*mut u8),
    ) {
        let new_layout = layout(new_size);
        // SAFETY: it is called once at most, on the allocation that has `layout(old_size)`.
        let resize = |start| match unsafe { alloc::realloc(start, layout(old_size), new_size) } {
            moved if moved.is_null() => alloc::handle_alloc_error(new_layout),
            moved => moved,
        };
        let mut start = self.0.as_ptr().cast::<u8>();
        if new_size > old_size {
            start = resize(start);
        }
        change(start);
        if new_size < old_size {
            start = resize(start);
        }
        self.0 = NonNull::new(start).expect("it was allocated").cast();
    }
}

/// The payload of a packed value. One that outgrows the entry gets a buffer of its own.
impl Buffer for Entry {
    #[inline]
    fn bytes(&self) -> &[u8] {
        let Form::Packed(payload) = self.form() else { unreachable!("the value is packed") };
        payload
    }

    #[inline]
    fn resize_around(&mut self, len: usize, change: impl FnOnce(&mut [u8])) {
        if len > MOST_PAYLOAD_BYTES && !self.has(IS_LARGE) {
            self.make_large(Large::Packed(self.kind(), Arc::new(self.payload().to_vec())));
        }
        if let Some(large) = self.large_mut() {
            let Large::Packed(_, payload) = large else { unreachable!("the value is packed") };
            let payload = Arc::make_mut(payload);
            payload.resize_around(len, change);
            if len <= MOST_PAYLOAD_BYTES / 2 {
                let payload = std::mem::take(payload);
                *self = self.holding_packed(&payload);
            } else if len < payload.capacity() / 4 * 3 {
                *payload = payload.clone();
            }
            return;
        }
        let old = self.payload_range();
        let added = len.saturating_sub(old.len());
        // SAFETY: what is added is zeroed, the slice is the payload at its larger size, and the
        // header gets the new length next.
        unsafe {
            self.reallocate(old.end, old.start + len, |start| {
                start.add(old.end).write_bytes(0, added);
                change(std::slice::from_raw_parts_mut(start.add(old.start), old.len() + added));
            });
        }
        self.header_mut().payload_len = payload_len(len);
    }
}
