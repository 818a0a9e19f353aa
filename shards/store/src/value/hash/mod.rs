//! Hashes: packed while they are small, then a table of shared pages. Each field may have an expiry.
//!
//! As with keys, an expired field stays stored until a write removes it. A view hides such fields
//! once it is given the time, with [`Hash::at`].

mod codec;
mod packed;
mod paged;
#[cfg(test)]
mod tests;

use either::Either;
pub(crate) use paged::PagedHash;
use paged::field_of;

use super::{Edit, Kind, Large, View};
use crate::entry::Form;
use crate::{Entry, ScanPosition};

/// How many pages a question about expiries may search if it must be quick.
const QUICK_PAGES: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HashField<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub expiry_ms: Option<i64>,
}

impl HashField<'_> {
    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.expiry_ms.is_some_and(|expiry_ms| expiry_ms < now_ms)
    }
}

#[derive(Clone, Copy)]
pub struct Hash<'a> {
    fields: Fields<'a>,
    now_ms: i64,
}

#[derive(Clone, Copy)]
enum Fields<'a> {
    Packed(&'a [u8]),
    Paged(&'a PagedHash),
}

impl<'a> View<'a> for Hash<'a> {
    const KIND: Kind = Kind::Hash;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        let fields = match entry.form() {
            Form::Packed(payload) => Fields::Packed(payload),
            Form::Large(Large::Hash(hash)) => Fields::Paged(hash),
            Form::Large(_) => unreachable!("the entry is a hash"),
        };
        Self { fields, now_ms: i64::MIN }
    }
}

impl Default for Hash<'_> {
    fn default() -> Self {
        Self { fields: Fields::Packed(&[]), now_ms: i64::MIN }
    }
}

impl<'a> Hash<'a> {
    /// The hash without the fields that have expired by `now_ms`.
    #[inline]
    pub fn at(self, now_ms: i64) -> Self {
        Self { now_ms, ..self }
    }

    /// This searches every page in which fields may have expired.
    pub fn len(self) -> usize {
        self.len_searching(usize::MAX)
    }

    /// Like [`Self::len`], but where a great many fields have expired at once it counts some of them.
    pub fn quick_len(self) -> usize {
        self.len_searching(QUICK_PAGES)
    }

    fn len_searching(self, pages: usize) -> usize {
        match self.fields {
            Fields::Packed(_) => self.iter().count(),
            Fields::Paged(hash) => hash.table.len() - hash.table.count_due(self.now_ms, pages),
        }
    }

    pub fn is_empty(self) -> bool {
        self.iter().next().is_none()
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<HashField<'a>> {
        let field = match self.fields {
            Fields::Packed(payload) => packed::find(payload, name).ok()?.0,
            Fields::Paged(hash) => field_of(hash.table.get(name)?),
        };
        (!field.is_expired(self.now_ms)).then_some(field)
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = HashField<'a>> + Clone {
        let stored = match self.fields {
            Fields::Packed(payload) => Either::Left(packed::Fields::of(payload)),
            Fields::Paged(hash) => Either::Right(hash.table.iter().map(field_of)),
        };
        stored.filter(move |field| !field.is_expired(self.now_ms))
    }

    /// The number of fields, and a function that picks any of them, each as likely as the others.
    pub fn picker(self) -> (usize, impl Fn(&mut fastrand::Rng) -> Option<HashField<'a>>) {
        let len = self.len();
        // Trying until a pick is alive is quick only if a good share of them are.
        let source = match self.fields {
            Fields::Paged(hash) if len > hash.table.len() / 8 => Either::Left(&hash.table),
            _ => Either::Right(self.iter().collect::<Vec<_>>()),
        };
        let pick = move |random: &mut fastrand::Rng| match &source {
            Either::Left(table) => std::iter::from_fn(|| table.random(random).map(field_of))
                .find(|field| !field.is_expired(self.now_ms)),
            Either::Right(fields) => random.choice(fields).copied(),
        };
        (len, pick)
    }

    /// Visits the next few fields, and returns where to go on. A packed hash comes whole.
    pub fn scan(
        self,
        from: ScanPosition,
        mut visit: impl FnMut(HashField<'a>),
    ) -> Option<ScanPosition> {
        let Fields::Paged(hash) = self.fields else {
            self.iter().for_each(visit);
            return None;
        };
        hash.table.scan(from, |entry| {
            if !entry.is_expired(self.now_ms) {
                visit(field_of(entry));
            }
        })
    }

    /// When the next field expires. For a very large hash the answer may be too early.
    pub fn next_expiry_ms(self) -> Option<i64> {
        self.due_ms()?;
        match self.fields {
            Fields::Packed(_) => self.iter().filter_map(|field| field.expiry_ms).min(),
            Fields::Paged(hash) => hash.table.next_due_ms(self.now_ms, QUICK_PAGES),
        }
    }

    /// No stored field expires before this. `None` if none has an expiry.
    #[inline]
    pub(crate) fn due_ms(self) -> Option<i64> {
        match self.fields {
            Fields::Packed(payload) => packed::earliest_expiry_ms(payload),
            Fields::Paged(hash) => hash.due_ms(),
        }
    }

    /// False if no stored field has expired by `now_ms`. It errs only towards true.
    #[inline]
    pub fn may_have_due(self, now_ms: i64) -> bool {
        self.due_ms().is_some_and(|due_ms| due_ms < now_ms)
    }

    /// Whether every field has expired by `now_ms`. For a large hash it errs towards false.
    #[inline]
    pub(crate) fn has_only_expired(self, now_ms: i64) -> bool {
        self.may_have_due(now_ms)
            && match self.fields {
                Fields::Packed(_) => self.at(now_ms).is_empty(),
                Fields::Paged(hash) => hash.has_only_expired(now_ms),
            }
    }
}

/// It knows no time: remove expired fields before writing to them. After giving a field an expiry,
/// call [`Keyspace::note_due`](crate::Keyspace::note_due).
pub struct HashMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for HashMut<'a> {
    const KIND: Kind = Kind::Hash;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl HashMut<'_> {
    #[inline]
    pub fn view(&self) -> Hash<'_> {
        Hash::of(self.0)
    }

    /// False if it replaced a field.
    #[inline]
    pub fn put(&mut self, field: HashField) -> bool {
        let Form::Packed(payload) = self.0.form() else { return self.paged().put(field) };
        let (range, old_ms, count, was_long) = match packed::find(payload, field.name) {
            Ok((old, range)) => (range, old.expiry_ms, 0, packed::is_long(old.value)),
            Err(count) => (payload.len()..payload.len(), None, count + 1, false),
        };
        if !packed::has_room(payload.len(), count, field)
            || (was_long && !packed::is_long(field.value))
        {
            return self.unpack().put(field);
        }
        let (is_new, mut encoded) = (range.is_empty(), packed::Buffer::new());
        packed::encode(&mut encoded, field);
        self.0.splice(range, &encoded);
        if old_ms != field.expiry_ms {
            packed::update_header(self.0);
        }
        is_new
    }

    /// Does nothing if there is no such field.
    pub fn set_expiry(&mut self, name: &[u8], expiry_ms: Option<i64>) {
        let Form::Packed(payload) = self.0.form() else {
            return self.paged().set_expiry(name, expiry_ms);
        };
        if let Ok((old, _)) = packed::find(payload, name) {
            let value = packed::Buffer::from_slice(old.value);
            self.put(HashField { name, value: &value, expiry_ms });
        }
    }

    /// False if there was no such field.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Form::Packed(payload) = self.0.form() else { return self.paged().remove(name) };
        let Ok((HashField { value, expiry_ms, .. }, range)) = packed::find(payload, name) else {
            return false;
        };
        if packed::is_long(value) && range.len() < payload.len() {
            return self.unpack().remove(name);
        }
        self.0.splice(range, b"");
        if expiry_ms.is_some() {
            packed::update_header(self.0);
        }
        true
    }

    /// Removes the fields that have expired by `now_ms` from one page, and returns their names.
    /// Call it while [`Hash::may_have_due`].
    pub fn remove_due(&mut self, now_ms: i64) -> Vec<Box<[u8]>> {
        let Form::Packed(payload) = self.0.form() else {
            let hash = self.paged();
            let names = hash.table.take_due_keys(now_ms).unwrap_or_default();
            names.iter().for_each(|name| _ = hash.remove(name));
            return names;
        };
        if packed::Fields::of(payload).any(|it| it.is_expired(now_ms) && packed::is_long(it.value))
        {
            self.unpack();
            return self.remove_due(now_ms);
        }
        let (mut names, mut kept) = (Vec::new(), packed::Buffer::new());
        for field in packed::Fields::of(payload) {
            if field.is_expired(now_ms) {
                names.push(field.name.into());
            } else {
                packed::encode(&mut kept, field);
            }
        }
        self.0.splice(0..payload.len(), &kept);
        packed::update_header(self.0);
        names
    }

    /// Also before a long value goes, since a hash that was a table in Redis stays one.
    fn unpack(&mut self) -> &mut PagedHash {
        if let Form::Packed(payload) = self.0.form() {
            self.0.make_large(Large::Hash(packed::Fields::of(payload).collect()));
        }
        self.paged()
    }

    #[inline]
    fn paged(&mut self) -> &mut PagedHash {
        let Some(Large::Hash(hash)) = self.0.large_mut() else { unreachable!("the hash is large") };
        hash
    }
}
