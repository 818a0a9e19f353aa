//! Hashes: packed while they are small, then a table. Each field may have an expiry.
//!
//! As with keys, an expired field stays stored until a write removes it. A view hides such fields
//! once it is given the time, with [`Hash::at`].

mod codec;
mod field;
mod packed;
mod paged;
#[cfg(test)]
mod tests;

use either::Either;
use field::Fields;
pub use field::{Field, HashField};
use packed::PackedHash;
pub(crate) use paged::PagedHash;
use smallvec::SmallVec;

use super::{Edit, Kind, Large, View};
use crate::entry::Form;
use crate::limits::{self, Fit};
use crate::packed::{Stem, splice};
use crate::{Entry, ScanPosition};

/// How many pages a question about expiries may search if it must be quick.
const QUICK_PAGES: usize = 32;

#[derive(Clone, Copy)]
pub struct Hash<'a> {
    layout: Layout<'a>,
    now_ms: i64,
}

#[derive(Clone, Copy)]
enum Layout<'a> {
    Packed(PackedHash<'a>),
    Paged(&'a PagedHash),
}

impl<'a> View<'a> for Hash<'a> {
    const KIND: Kind = Kind::Hash;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        let layout = match entry.form() {
            Form::Packed(_) => Layout::Packed(PackedHash::of(entry)),
            Form::Large(Large::Hash(hash)) => Layout::Paged(hash),
            Form::Large(_) => unreachable!("the entry is a hash"),
        };
        Self { layout, now_ms: i64::MIN }
    }
}

impl Default for Hash<'_> {
    fn default() -> Self {
        Self { layout: Layout::Packed(PackedHash::default()), now_ms: i64::MIN }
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
        match self.layout {
            Layout::Packed(hash) if !self.may_have_due(self.now_ms) => hash.len(),
            Layout::Packed(_) => self.fields().count(),
            Layout::Paged(hash) => hash.table.len() - hash.count_due(self.now_ms, pages),
        }
    }

    pub fn is_empty(self) -> bool {
        self.fields().next().is_none()
    }

    #[inline]
    pub fn field(self, name: &[u8]) -> Option<Field<'a>> {
        let field = match self.layout {
            Layout::Packed(hash) => hash.find(name)?.0,
            Layout::Paged(hash) => hash.get(name)?,
        };
        (!field.is_expired(self.now_ms)).then_some(field)
    }

    #[inline]
    pub fn fields(self) -> impl Iterator<Item = Field<'a>> + Clone {
        let stored = match self.layout {
            Layout::Packed(hash) => Either::Left(hash.fields()),
            Layout::Paged(hash) => Either::Right(hash.fields()),
        };
        stored.filter(move |field| !field.is_expired(self.now_ms))
    }

    /// The number of fields, and a function that picks any of them, each as likely as the others.
    pub fn field_picker(self) -> (usize, impl Fn(&mut fastrand::Rng) -> Option<Field<'a>>) {
        let (len, stored_len) = (self.len(), self.at(i64::MIN).len());
        // Trying until a pick is alive is quick only if a good share of them are.
        let alive = (len <= stored_len / 8).then(|| self.fields().collect::<Vec<_>>());
        let pick = move |random: &mut fastrand::Rng| match &alive {
            Some(alive) => random.choice(alive).copied(),
            None => std::iter::from_fn(|| match self.layout {
                Layout::Packed(hash) => Some(hash.at(random.usize(..stored_len))),
                Layout::Paged(hash) => hash.random(random),
            })
            .find(|field| !field.is_expired(self.now_ms)),
        };
        (len, pick)
    }

    /// Visits the next few fields, and returns where to go on. A packed hash comes whole.
    pub fn scan_fields(
        self,
        from: ScanPosition,
        mut visit: impl FnMut(Field<'a>),
    ) -> Option<ScanPosition> {
        let Layout::Paged(hash) = self.layout else {
            self.fields().for_each(visit);
            return None;
        };
        hash.scan(from, |field| {
            if !field.is_expired(self.now_ms) {
                visit(field);
            }
        })
    }

    /// When the next field expires. For a very large hash the answer may be too early.
    pub fn next_expiry_ms(self) -> Option<i64> {
        self.due_ms()?;
        match self.layout {
            Layout::Packed(_) => self.fields().filter_map(|field| field.expiry_ms).min(),
            Layout::Paged(hash) => hash.next_due_ms(self.now_ms, QUICK_PAGES),
        }
    }

    /// No stored field expires before this. `None` if none has an expiry.
    #[inline]
    pub(crate) fn due_ms(self) -> Option<i64> {
        match self.layout {
            Layout::Packed(hash) => hash.earliest_expiry_ms(),
            Layout::Paged(hash) => hash.due_ms(),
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
            && match self.layout {
                Layout::Packed(_) => self.at(now_ms).is_empty(),
                Layout::Paged(hash) => hash.has_only_expired(now_ms),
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
        let Layout::Packed(hash) = self.view().layout else { return self.paged().put(field) };
        if field.expiry_ms.is_some() && !hash.has_expiries {
            packed::rewrite(self.0, |_| true);
        }
        let hash = PackedHash::of(self.0);
        let old = hash.find(field.name).map(|(old, row)| (old.expiry_ms, row.span()));
        let (old_ms, span) = old.unzip();
        let (count, text_bytes) =
            (hash.len() + usize::from(old.is_none()), field.name.len().max(field.value.len()));
        match limits::HASH.fit(self.0.fit(), hash.payload.len(), count, text_bytes) {
            Fit::Paged => return self.unpack().put(field),
            fit => self.0.set_fit(fit),
        }
        packed::put(self.0, span, field);
        packed::note_expiry(self.0, old_ms.flatten(), field.expiry_ms);
        old.is_none()
    }

    /// Does nothing if there is no such field.
    pub fn set_expiry(&mut self, name: &[u8], expiry_ms: Option<i64>) {
        let Layout::Packed(hash) = self.view().layout else {
            return self.paged().set_expiry(name, expiry_ms);
        };
        if let Some((old, _)) = hash.find(name) {
            let value = SmallVec::<[u8; 256]>::from_slice(&old.value());
            self.put(HashField { name, value: &value, expiry_ms });
        }
    }

    /// False if there was no such field.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Layout::Packed(hash) = self.view().layout else { return self.paged().remove(name) };
        let Some((old, row)) = hash.find(name) else { return false };
        let (old_ms, span) = (old.expiry_ms, row.span());
        splice(self.0, span, &[]);
        packed::note_expiry(self.0, old_ms, None);
        true
    }

    /// Removes the fields that have expired by `now_ms` from one page, and returns their names.
    /// Call it while [`Hash::may_have_due`].
    pub fn remove_due(&mut self, now_ms: i64) -> Vec<Box<[u8]>> {
        let Layout::Packed(_) = self.view().layout else { return self.paged().remove_due(now_ms) };
        let mut names = Vec::new();
        packed::rewrite(self.0, |field| {
            names.extend(field.is_expired(now_ms).then(|| (*field.name()).into()));
            !field.is_expired(now_ms)
        });
        names
    }

    #[cold]
    fn unpack(&mut self) -> &mut PagedHash {
        let old = PackedHash::of(self.0);
        let stems = [Field::name, Field::value];
        let mut hash =
            PagedHash::new(stems.map(|text| Stem::choose(old.len(), |at| text(&old.at(at)))));
        for field in old.fields() {
            hash.put(HashField {
                name: &field.name(),
                value: &field.value(),
                expiry_ms: field.expiry_ms,
            });
        }
        self.0.make_large(Large::Hash(hash));
        self.paged()
    }

    #[inline]
    fn paged(&mut self) -> &mut PagedHash {
        let Some(Large::Hash(hash)) = self.0.large_mut() else { unreachable!("the hash is large") };
        hash
    }
}
