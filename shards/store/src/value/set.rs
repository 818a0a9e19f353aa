//! Sets: a packed list while they are small, then a table of shared pages.
//!
//! A packed set of integers is kept in numeric order, because programs come to rely on the order
//! of Redis's intset.

use either::Either;
use shardkeep_rdb::{self as rdb, ValueType, Visitor};
use shardkeep_resp::parse_i64;

use super::MemberTable;
use super::{Edit, Kind, Large, Stored, View};
use crate::codec::{ValueWriter, unless_duplicate};
use crate::entry::Form;
use crate::packed::{self, Items};
use crate::{Entry, KeyHash, ScanPosition};

const MAX_PACKED_MEMBERS: usize = 128;
const MAX_PACKED_INTEGERS: usize = 512;
const MAX_PACKED_MEMBER_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct Set<'a>(Members<'a>);

#[derive(Clone, Copy)]
enum Members<'a> {
    Packed(&'a [u8]),
    Paged(&'a MemberTable),
}

impl<'a> View<'a> for Set<'a> {
    const KIND: Kind = Kind::Set;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self(match entry.form() {
            Form::Packed(payload) => Members::Packed(payload),
            Form::Large(Large::Set(table)) => Members::Paged(table),
            Form::Large(_) => unreachable!("the entry is a set"),
        })
    }
}

impl Default for Set<'_> {
    fn default() -> Self {
        Self(Members::Packed(&[]))
    }
}

impl<'a> Set<'a> {
    pub fn len(self) -> usize {
        match self.0 {
            Members::Packed(payload) => Items::new(payload).count(),
            Members::Paged(table) => table.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        match self.0 {
            Members::Packed(payload) => payload.is_empty(),
            Members::Paged(table) => table.len() == 0,
        }
    }

    pub fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            Members::Packed(payload) => Items::new(payload).any(|item| item == member),
            Members::Paged(table) => table.get(member).is_some(),
        }
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        match self.0 {
            Members::Packed(payload) => Either::Left(Items::new(payload)),
            Members::Paged(table) => Either::Right(table.iter().map(Entry::key)),
        }
    }

    pub fn random(self, random: &mut fastrand::Rng) -> Option<&'a [u8]> {
        match self.0 {
            Members::Packed(payload) => Items::new(payload).nth(random.usize(..self.len().max(1))),
            Members::Paged(table) => table.random(random).map(Entry::key),
        }
    }

    /// Visits the next few members, and returns where to go on. A packed set comes whole.
    pub fn scan(self, from: ScanPosition, mut visit: impl FnMut(&'a [u8])) -> Option<ScanPosition> {
        match self.0 {
            Members::Packed(payload) => {
                Items::new(payload).for_each(visit);
                None
            }
            Members::Paged(table) => table.scan(from, |entry| visit(entry.key())),
        }
    }
}

impl Stored for Set<'_> {
    fn is_emptied(self) -> bool {
        self.is_empty()
    }

    fn value_type(self) -> ValueType {
        ValueType::Set
    }

    #[inline]
    fn write(self, writer: &mut ValueWriter) {
        writer.length(self.len());
        self.iter().for_each(|member| writer.string(member));
    }

    #[inline]
    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        struct Builder<'a>(&'a [u8], Option<Entry>);
        impl Visitor for Builder<'_> {
            #[inline]
            fn set_member(&mut self, member: &[u8]) -> Result<(), rdb::Error> {
                // Starting with the first member saves growing the entry for it.
                if self.1.is_none() && member.len() <= MAX_PACKED_MEMBER_BYTES {
                    self.1 = Some(packed::entry_of(self.0, Kind::Set, member));
                    return Ok(());
                }
                let entry = self.1.get_or_insert_with(|| Entry::empty(self.0, Kind::Set));
                unless_duplicate(SetMut::of(entry).insert(member))
            }
        }
        let mut builder = Builder(key, None);
        rdb::decode(value_type, raw, &mut builder)?;
        Ok(builder.1.unwrap_or_else(|| Entry::empty(key, Kind::Set)))
    }

    fn encoding(self) -> &'static str {
        match self.0 {
            Members::Packed(_) if self.iter().all(|item| parse_i64(item).is_some()) => "intset",
            Members::Packed(_) => "listpack",
            Members::Paged(_) => "hashtable",
        }
    }
}

pub struct SetMut<'a>(&'a mut Entry);

impl<'a> Edit<'a> for SetMut<'a> {
    const KIND: Kind = Kind::Set;

    #[inline]
    fn of(entry: &'a mut Entry) -> Self {
        Self(entry)
    }
}

impl SetMut<'_> {
    pub fn view(&self) -> Set<'_> {
        Set::of(self.0)
    }

    /// False if it was a member already.
    #[inline]
    pub fn insert(&mut self, member: &[u8]) -> bool {
        if let Form::Packed(payload) = self.0.form() {
            match packed_place(payload, member) {
                Place::Present => return false,
                Place::At(offset) => {
                    packed::splice(self.0, offset..offset, &[member]);
                    return true;
                }
                Place::NoRoom => {
                    let mut table = MemberTable::default();
                    Items::new(payload).for_each(|item| _ = insert_paged(&mut table, item));
                    self.0.make_large(Large::Set(table));
                }
            }
        }
        insert_paged(self.table(), member)
    }

    /// False if it was no member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let Form::Packed(payload) = self.0.form() else {
            return self.table().remove(member).is_some();
        };
        let mut items = Items::new(payload);
        let found =
            std::iter::from_fn(|| items.next_with_range()).find(|(item, _)| *item == member);
        found.map(|(_, range)| range).map(|range| self.0.splice(range, b"")).is_some()
    }

    fn table(&mut self) -> &mut MemberTable {
        let Some(Large::Set(table)) = self.0.large_mut() else { unreachable!("the set is large") };
        table
    }
}

fn insert_paged(table: &mut MemberTable, member: &[u8]) -> bool {
    let hash = KeyHash::of(member);
    let is_new = table.find(hash, member).is_none();
    if is_new {
        table.insert(hash, Entry::empty(member, Kind::String));
    }
    is_new
}

enum Place {
    Present,
    At(usize),
    NoRoom,
}

#[inline]
fn packed_place(payload: &[u8], member: &[u8]) -> Place {
    // `number` stays set only while every member is an integer.
    let mut number = parse_i64(member);
    let (mut items, mut count, mut before_larger) = (Items::new(payload), 0, None);
    while let Some((item, range)) = items.next_with_range() {
        if item == member {
            return Place::Present;
        }
        count += 1;
        match number.and_then(|number| Some(parse_i64(item)? > number)) {
            Some(true) => before_larger = before_larger.or(Some(range.start)),
            Some(false) => {}
            None => number = None,
        }
    }
    match number {
        Some(_) if count < MAX_PACKED_INTEGERS => Place::At(before_larger.unwrap_or(payload.len())),
        None if count < MAX_PACKED_MEMBERS && member.len() <= MAX_PACKED_MEMBER_BYTES => {
            Place::At(payload.len())
        }
        _ => Place::NoRoom,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_agrees_with_a_plain_one_in_each_form() {
        let mut random = fastrand::Rng::with_seed(1);
        for (prefix, range, encoding) in
            [("", 400, "intset"), ("m", 100, "listpack"), ("", 2_000, "hashtable")]
        {
            let (mut entry, mut model) = (Entry::empty(b"k", Kind::Set), BTreeSet::new());
            for _ in 0..4_000 {
                let member = format!("{prefix}{}", random.i32(-5..range)).into_bytes();
                let mut set = SetMut::of(&mut entry);
                if random.u8(..3) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member));
                } else {
                    assert_eq!(set.insert(&member), model.insert(member));
                }
            }
            let set = Set::of(&entry);
            assert_eq!((set.len(), set.encoding()), (model.len(), encoding));
            assert_eq!(set.iter().map(<[u8]>::to_vec).collect::<BTreeSet<_>>(), model);
            assert!(encoding != "intset" || set.iter().map(parse_i64).is_sorted());
        }
    }
}
