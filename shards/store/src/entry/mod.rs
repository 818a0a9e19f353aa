//! A key and its value in one allocation, behind one pointer.
//!
//! ```text
//! header (8) | expiry (8, optional) | key length (4, from 255 bytes up) | key | payload
//! ```
//!
//! The payload is the packed value, or the bytes of a `Box<Large>`.

mod resize;
#[cfg(test)]
mod tests;

use std::alloc::{self, Layout};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::footprint::{ENTRY_ALIGNMENT, allocated_bytes};
use crate::limits::Fit;
use crate::value::{Kind, Large};

const KIND_BITS: u8 = 0b111;
const HAS_EXPIRY: u8 = 1 << 3;
const IS_LARGE: u8 = 1 << 4;
const MARK: u8 = 1 << 5;
const IS_OUTGROWN: u8 = 1 << 6;
const IS_VARIANT: u8 = 1 << 7;
/// The flags that describe the value.
const VALUE_BITS: u8 = KIND_BITS | IS_LARGE | IS_OUTGROWN | IS_VARIANT;
const MOST_PAYLOAD_BYTES: usize = u16::MAX as usize;
const LONG_KEY: u8 = u8::MAX;
const HEADER_BYTES: usize = size_of::<Header>();
const POINTER_BYTES: usize = size_of::<*mut Large>();

#[repr(C)]
struct Header {
    /// For eviction. Atomic only so that a read can update it through a shared reference.
    usage: AtomicU32,
    payload_len: u16,
    key_len: u8,
    flags: u8,
}

/// Owns an allocation of `self.size()` initialised bytes, laid out as the module describes.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns its allocation and its `Large`, which is `Send`, as a `Box` would.
unsafe impl Send for Entry where Large: Send {}
// SAFETY: a shared reference changes nothing but `usage`, which is atomic, and `Large` is `Sync`.
unsafe impl Sync for Entry where Large: Sync {}

/// How a value is stored.
#[derive(Clone, Copy)]
pub(crate) enum Form<'a> {
    Packed(&'a [u8]),
    Large(&'a Large),
}

#[inline]
fn layout(size: usize) -> Layout {
    const { assert!(align_of::<Header>() == ENTRY_ALIGNMENT) };
    Layout::from_size_align(size, ENTRY_ALIGNMENT).expect("an entry is under 8 GiB")
}

fn payload_len(len: usize) -> u16 {
    u16::try_from(len).expect("values are made large before they outgrow the packed form")
}

impl Entry {
    /// An entry whose value is `payload`.
    #[inline]
    pub(crate) fn packed(key: &[u8], kind: Kind, payload: &[u8], expiry_ms: Option<i64>) -> Self {
        if payload.len() > MOST_PAYLOAD_BYTES {
            return Self::large(key, Large::Packed(kind, Arc::new(payload.to_vec())), expiry_ms);
        }
        Self::build(key, kind as u8, payload, expiry_ms)
    }

    pub(crate) fn large(key: &[u8], value: Large, expiry_ms: Option<i64>) -> Self {
        let flags = value.kind() as u8 | IS_LARGE;
        let address = Box::into_raw(Box::new(value)).expose_provenance();
        Self::build(key, flags, &address.to_ne_bytes(), expiry_ms)
    }

    /// With `IS_LARGE` in `flags`, the entry takes over the box that `payload` points to.
    #[inline]
    fn build(key: &[u8], flags: u8, payload: &[u8], expiry_ms: Option<i64>) -> Self {
        let expiry = expiry_ms.map(i64::to_ne_bytes);
        let key_len = u32::try_from(key.len()).expect("a key is under 4 GiB");
        let long_len = (key_len >= u32::from(LONG_KEY)).then_some(key_len.to_ne_bytes());
        let header = Header {
            usage: AtomicU32::new(0),
            payload_len: payload_len(payload.len()),
            key_len: u8::try_from(key_len).unwrap_or(LONG_KEY),
            flags: flags | if expiry.is_some() { HAS_EXPIRY } else { 0 },
        };
        let parts =
            [expiry.as_slice().as_flattened(), long_len.as_slice().as_flattened(), key, payload];
        let layout = layout(HEADER_BYTES + parts.iter().map(|part| part.len()).sum::<usize>());
        // SAFETY: the size is not zero. The header and the parts fill the new allocation exactly,
        // and it is aligned for the header.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout));
            let start = start.unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast().write(header);
            let mut next = start.as_ptr().add(HEADER_BYTES);
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                ptr::copy_nonoverlapping(part.as_ptr(), next, part.len());
                next = next.add(part.len());
            }
            Self(start.cast())
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation starts with an initialised header, and lives as long as `self`.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: as in `header`, and `&mut self` makes the access exclusive.
        unsafe { self.0.as_mut() }
    }

    /// # Safety
    /// `range` must lie in the allocation, after the header.
    #[inline]
    unsafe fn slice(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: every byte there is initialised, and changes only through `&mut self`.
        unsafe {
            std::slice::from_raw_parts(self.0.cast::<u8>().as_ptr().add(range.start), range.len())
        }
    }

    #[inline]
    fn has(&self, flag: u8) -> bool {
        self.header().flags & flag != 0
    }

    fn set_flag(&mut self, flag: u8, on: bool) {
        let flags = &mut self.header_mut().flags;
        *flags = if on { *flags | flag } else { *flags & !flag };
    }

    #[inline]
    fn key_range(&self) -> Range<usize> {
        let start = HEADER_BYTES + if self.has(HAS_EXPIRY) { 8 } else { 0 };
        if self.header().key_len != LONG_KEY {
            return start..start + usize::from(self.header().key_len);
        }
        // SAFETY: a long key's length follows the header and the expiry.
        let len = unsafe { self.slice(start..start + 4) };
        start + 4..start + 4 + u32::from_ne_bytes(len.try_into().expect("4 bytes")) as usize
    }

    #[inline]
    fn payload_range(&self) -> Range<usize> {
        let start = self.key_range().end;
        start..start + usize::from(self.header().payload_len)
    }

    #[inline]
    fn payload(&self) -> &[u8] {
        // SAFETY: the payload ends the allocation.
        unsafe { self.slice(self.payload_range()) }
    }

    #[inline]
    fn large_pointer(&self) -> Option<*mut Large> {
        self.has(IS_LARGE).then(|| {
            let address: [u8; POINTER_BYTES] = self.payload().try_into().expect("a pointer");
            ptr::with_exposed_provenance_mut(usize::from_ne_bytes(address))
        })
    }

    /// The size of the allocation, without any large value.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.payload_range().end
    }

    /// What the allocator sets aside for that.
    #[inline]
    pub(crate) fn own_bytes(&self) -> usize {
        allocated_bytes(layout(self.size()))
    }

    /// Where the entry lies, for prefetching.
    #[inline]
    pub(crate) fn address(&self) -> *const u8 {
        self.0.as_ptr().cast()
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        // SAFETY: `key_range` follows the layout.
        unsafe { self.slice(self.key_range()) }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::ALL[usize::from(self.header().flags & KIND_BITS)]
    }

    #[inline]
    pub fn expiry_ms(&self) -> Option<i64> {
        self.has(HAS_EXPIRY).then(|| {
            // SAFETY: with the flag set, the expiry follows the header.
            let bytes = unsafe { self.slice(HEADER_BYTES..HEADER_BYTES + 8) };
            i64::from_ne_bytes(bytes.try_into().expect("8 bytes"))
        })
    }

    /// A hash also expires with the last of its fields.
    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.expiry_ms().is_some_and(|expiry_ms| expiry_ms < now_ms)
            || self.as_hash().is_some_and(|hash| hash.has_only_expired(now_ms))
    }

    #[inline]
    pub fn usage(&self) -> u32 {
        self.header().usage.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set_usage(&self, usage: u32) {
        self.header().usage.store(usage, Ordering::Relaxed);
    }

    /// One bit that a snapshot uses to tell the entries that it has saved.
    #[inline]
    pub(crate) fn mark(&self) -> bool {
        self.has(MARK)
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: bool) {
        self.set_flag(MARK, mark);
    }

    /// Whether a packed value has its kind's second layout: a set of numbers, or a hash with expiries.
    #[inline]
    pub(crate) fn is_variant(&self) -> bool {
        self.has(IS_VARIANT)
    }

    #[inline]
    pub(crate) fn set_variant(&mut self, is_variant: bool) {
        self.set_flag(IS_VARIANT, is_variant);
    }

    #[inline]
    pub(crate) fn fit(&self) -> Fit {
        match self.form() {
            Form::Large(_) => Fit::Paged,
            Form::Packed(_) if self.has(IS_OUTGROWN) => Fit::Outgrown,
            Form::Packed(_) => Fit::Packed,
        }
    }

    #[inline]
    pub(crate) fn set_fit(&mut self, fit: Fit) {
        self.set_flag(IS_OUTGROWN, fit != Fit::Packed);
    }

    /// The part of the value that lies outside the entry.
    #[inline]
    pub(crate) fn large_part(&self) -> Option<&Large> {
        // SAFETY: the pointer came from `Box::into_raw`, and this entry owns the box.
        self.large_pointer().map(|large| unsafe { &*large })
    }

    #[inline(always)]
    pub(crate) fn form(&self) -> Form<'_> {
        match self.large_part() {
            None => Form::Packed(self.payload()),
            Some(Large::Packed(_, payload)) => Form::Packed(payload),
            Some(large) => Form::Large(large),
        }
    }

    #[inline]
    pub(crate) fn large_mut(&mut self) -> Option<&mut Large> {
        // SAFETY: as in `large_part`, and `&mut self` makes the access exclusive.
        self.large_pointer().map(|large| unsafe { &mut *large })
    }

    /// Changes a packed value to its large form, or replaces a large one.
    pub(crate) fn make_large(&mut self, value: Large) {
        *self = self.holding(value);
    }

    /// Replaces the value with that of `new`, which has the same key.
    pub(crate) fn take_value_of(&mut self, new: Self) {
        *self = new.with_expiry(self.expiry_ms()).with_history_of(self);
    }

    /// The same value and expiry under another key.
    pub fn renamed(mut self, key: &[u8]) -> Self {
        match u8::try_from(key.len()) {
            Ok(len) if len != LONG_KEY && self.header().key_len != LONG_KEY => {
                // SAFETY: the range is the key, and the header gets the new length next.
                unsafe { self.reshape(self.key_range(), key) };
                self.header_mut().key_len = len;
            }
            _ => self.rebuild(Some(key)),
        }
        self
    }

    /// Moves to a new allocation. What a large value points to stays where it is.
    pub(crate) fn relocate(&mut self) {
        match self.large_mut() {
            Some(large) => {
                let value = std::mem::replace(large, Large::Packed(Kind::String, Arc::default()));
                *self = self.holding(value);
            }
            None => self.rebuild(None),
        }
    }

    /// An entry like this one, with `payload` inside it in place of its own value.
    fn holding_packed(&self, payload: &[u8]) -> Self {
        let flags = self.header().flags & VALUE_BITS & !IS_LARGE;
        Self::build(self.key(), flags, payload, self.expiry_ms()).with_history_of(self)
    }

    /// An entry like this one, with `value` in place of its own.
    fn holding(&self, value: Large) -> Self {
        let mut entry = Self::large(self.key(), value, self.expiry_ms()).with_history_of(self);
        entry.header_mut().flags |= self.header().flags & (IS_OUTGROWN | IS_VARIANT);
        entry
    }

    fn rebuild(&mut self, new_key: Option<&[u8]>) {
        let (key, flags) = (new_key.unwrap_or(self.key()), self.header().flags);
        let new = Self::build(key, flags & VALUE_BITS, self.payload(), self.expiry_ms());
        // The new entry owns any large value now.
        self.set_flag(IS_LARGE, false);
        *self = new.with_history_of(self);
    }

    /// For an entry that is in no keyspace yet.
    pub fn with_expiry(mut self, expiry_ms: Option<i64>) -> Self {
        self.set_expiry(expiry_ms);
        self
    }

    fn with_history_of(mut self, old: &Self) -> Self {
        self.set_mark(old.mark());
        self.set_usage(old.usage());
        self
    }
}

/// Freezes a large value rather than copying it: its pages are shared until one side writes.
impl Clone for Entry {
    fn clone(&self) -> Self {
        match self.large_part() {
            Some(large) => self.holding(large.clone()),
            None => self.holding_packed(self.payload()),
        }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this entry owns the box and the allocation, and neither is used again.
        unsafe {
            if let Some(large) = self.large_pointer() {
                drop(Box::from_raw(large));
            }
            alloc::dealloc(self.0.as_ptr().cast(), layout(self.size()));
        }
    }
}
