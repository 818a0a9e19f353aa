//! Sets: sorted numbers or a packed sheet while they are small, then a table.
//!
//! Programs come to rely on the order of Redis's small encodings: numeric in an intset, and that of
//! arrival in a listpack.
//!
//! Many sets never get a second member, and coding a lone text would save little. So it is kept as it is.
//! Such an entry is a variant, like one of numbers, and its first byte tells the two apart.

mod algebra;
mod builder;
#[cfg(test)]
mod tests;

pub use builder::SetBuilder;
use either::Either::{Left, Right};
use shardkeep_rdb::{self as rdb, ValueType, Visitor};
use shardkeep_resp::parse_i64;
use smallvec::SmallVec;

use super::{Edit, Item, Kind, Large, MemberTable, Stored, View};
use crate::codec::{ValueWriter, unless_duplicate};
use crate::entry::Form;
use crate::limits::{self, Fit};
use crate::packed::{Buffer, Cell, Code, Numbers, Sheet, fit_stems, splice};
use crate::{Entry, ScanPosition};

pub(crate) type PagedSet = MemberTable<1>;

/// No set of numbers starts with this.
const LONE: u8 = 0;
const MOST_LONE_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct Set<'a>(Members<'a>);

#[derive(Clone, Copy)]
enum Members<'a> {
    Lone(&'a [u8]),
    Numbers(Numbers<'a>),
    Packed(&'a [u8]),
    Paged(&'a PagedSet),
}

impl<'a> View<'a> for Set<'a> {
    const KIND: Kind = Kind::Set;

    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self(match entry.form() {
            Form::Packed([LONE, member @ ..]) if entry.is_variant() => Members::Lone(member),
            Form::Packed(payload) if entry.is_variant() => Members::Numbers(Numbers::of(payload)),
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
    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Members::Lone(_) => 1,
            Members::Numbers(numbers) => numbers.len(),
            Members::Packed(payload) => Sheet::of(payload, 0).run.len(),
            Members::Paged(table) => table.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(self, member: &[u8]) -> bool {
        match self.0 {
            Members::Lone(lone) => lone == member,
            Members::Numbers(all) => parse_i64(member).is_some_and(|it| all.search(it).is_ok()),
            Members::Packed(payload) => Sheet::of(payload, 0).find_row::<1>(member).is_some(),
            Members::Paged(table) => table.get(member).is_some(),
        }
    }

    #[inline]
    pub fn members(self) -> impl Iterator<Item = Item<'a>> + Clone {
        match self.0 {
            Members::Lone(member) => Left(Left(std::iter::once(member.into()))),
            Members::Numbers(numbers) => Left(Right(numbers.iter().map(Item::from))),
            Members::Packed(payload) => Right(Left(Sheet::of(payload, 0).texts())),
            Members::Paged(table) => {
                Right(Right(table.runs().flatten().map(|cell| cell.text(table.stem()))))
            }
        }
    }

    pub fn random_member(self, random: &mut fastrand::Rng) -> Option<Item<'a>> {
        match self.0 {
            _ if self.is_empty() => None,
            Members::Lone(member) => Some(member.into()),
            Members::Numbers(numbers) => Some(numbers.get(random.usize(..numbers.len())).into()),
            Members::Packed(payload) => {
                let Sheet { stems, run } = Sheet::of(payload, 0);
                Some(run.split_at(random.usize(..run.len())).1.next()?.text(stems[0]))
            }
            Members::Paged(table) => Some(table.random(random)?.next()?.text(table.stem())),
        }
    }

    /// Visits the next few members, and returns where to go on. A packed set comes whole.
    pub fn scan_members(
        self,
        from: ScanPosition,
        mut visit: impl FnMut(Item<'a>),
    ) -> Option<ScanPosition> {
        let Members::Paged(table) = self.0 else {
            self.members().for_each(visit);
            return None;
        };
        table.scan(from, |mut row| visit(row.take_cell().text(table.stem())))
    }

    /// The stem of all its codes, and those codes, if it has such.
    #[inline]
    fn cells(self) -> Option<(&'a [u8], impl Iterator<Item = Cell<'a>>)> {
        match self.0 {
            Members::Lone(_) | Members::Numbers(_) => None,
            Members::Packed(payload) => {
                let Sheet { stems: [stem, _], run } = Sheet::of(payload, 0);
                Some((stem, Left(run)))
            }
            Members::Paged(table) => Some((table.stem(), Right(table.runs().flatten()))),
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
        match self.0 {
            Members::Lone(member) => writer.string(member),
            _ => self.members().for_each(|member| writer.string(&member)),
        }
    }

    #[inline]
    fn decode(key: &[u8], value_type: ValueType, raw: &[u8]) -> Result<Entry, rdb::Error> {
        struct Decoder<'a> {
            key: &'a [u8],
            count: usize,
            /// Many sets have one member, and are quicker to make without a builder.
            lone: Option<Entry>,
            builder: Option<SetBuilder>,
        }
        impl Visitor for Decoder<'_> {
            #[inline]
            fn set_member(&mut self, member: &[u8]) -> Result<(), rdb::Error> {
                self.count += 1;
                if self.count == 1 && may_be_lone(member) {
                    let entry =
                        self.lone.insert(Entry::packed(self.key, Kind::Set, &lone(member), None));
                    entry.set_variant(true);
                } else {
                    let builder = self.builder.get_or_insert_default();
                    self.lone.take().inspect(|lone| builder.add_set(Set::of(lone)));
                    builder.add(member);
                }
                Ok(())
            }
        }
        let mut decoder = Decoder { key, count: 0, lone: None, builder: None };
        rdb::decode(value_type, raw, &mut decoder)?;
        if let Some(entry) = decoder.lone.take() {
            return Ok(entry);
        }
        let entry = decoder.builder.take().unwrap_or_default().finish(key);
        unless_duplicate(Set::of(&entry).len() == decoder.count).map(|()| entry)
    }

    fn encoding(self, fit: Fit) -> &'static str {
        match (self.0, fit) {
            (Members::Numbers(_), _) => "intset",
            (_, Fit::Packed) => "listpack",
            _ => "hashtable",
        }
    }
}

#[inline]
fn may_be_lone(member: &[u8]) -> bool {
    member.len() <= MOST_LONE_BYTES
        && limits::SET.fit(Fit::Packed, 0, 1, member.len()) == Fit::Packed
        && parse_i64(member).is_none()
}

#[inline]
fn lone(member: &[u8]) -> SmallVec<[u8; 2 * MOST_LONE_BYTES]> {
    let mut payload = SmallVec::from_buf_and_len([LONE; _], 1 + member.len());
    payload[1..].copy_from_slice(member);
    payload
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
        match self.view().0 {
            Members::Packed([]) if may_be_lone(member) => {
                self.0.splice(0..0, &lone(member));
                self.0.set_variant(true);
            }
            Members::Lone(old) => return old != member && self.rebuild(member, Fit::Packed),
            Members::Numbers(numbers) => {
                let Some(number) = parse_i64(member) else {
                    return self.rebuild(member, Fit::Packed);
                };
                let Err(index) = numbers.search(number) else { return false };
                if numbers.len() >= limits::intset_entries() {
                    return self.rebuild(member, Fit::Outgrown);
                }
                self.0.replace_from(0, &numbers.with(index, number));
            }
            Members::Packed([])
                if let Some(number) = parse_i64(member)
                    && limits::intset_entries() > 0 =>
            {
                self.0.replace_from(0, &Numbers::encode(&[number]));
                self.0.set_variant(true);
            }
            Members::Packed(payload) => {
                let sheet = Sheet::of(payload, 0);
                if sheet.find_row::<1>(member).is_some() {
                    return false;
                }
                match limits::SET.fit(
                    self.0.fit(),
                    payload.len(),
                    sheet.run.len() + 1,
                    member.len(),
                ) {
                    Fit::Paged => return self.rebuild(member, Fit::Outgrown),
                    fit => self.0.set_fit(fit),
                }
                fit_stems(self.0, 0, 1, &[member]);
                let Sheet { stems, run } = Sheet::of(self.0.bytes(), 0);
                let (code, end) = (Code::of(member, stems[0]), run.span().end());
                splice(self.0, end, &[code.cell()]);
            }
            Members::Paged(_) => return self.table().insert(member),
        }
        true
    }

    /// Builds the set anew with a member that its form cannot take, and returns true.
    #[inline(never)]
    fn rebuild(&mut self, member: &[u8], fit: Fit) -> bool {
        let mut builder = SetBuilder::default();
        builder.fit = fit;
        self.view().members().for_each(|old| builder.add_text(&old));
        builder.add_text(member);
        self.0.take_value_of(builder.finish(self.0.key()));
        true
    }

    /// False if it was no member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match self.view().0 {
            Members::Lone(old) if old != member => return false,
            Members::Lone(_) => {
                self.0.replace_from(0, b"");
                self.0.set_variant(false);
            }
            Members::Numbers(numbers) => {
                let Some(Ok(index)) = parse_i64(member).map(|it| numbers.search(it)) else {
                    return false;
                };
                self.0.replace_from(0, &numbers.without(index));
            }
            Members::Packed(payload) => {
                let Some(row) = Sheet::of(payload, 0).find_row::<1>(member) else { return false };
                let span = row.span();
                splice(self.0, span, &[]);
            }
            Members::Paged(table) => {
                let (spot, Some(_)) = table.locate(member) else { return false };
                self.table().remove(&spot);
            }
        }
        true
    }

    fn table(&mut self) -> &mut PagedSet {
        let Some(Large::Set(table)) = self.0.large_mut() else { unreachable!("the set is large") };
        table
    }
}

impl PagedSet {
    /// False if it was a member already.
    #[inline]
    fn insert(&mut self, member: &[u8]) -> bool {
        let (mut spot, None) = self.locate(member) else { return false };
        spot.member.share_if_long();
        self.put(&spot, [spot.member.cell()]);
        true
    }
}
