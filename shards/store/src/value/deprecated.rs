//! The methods that give elements as plain slices. An element that is stored as a code has no such
//! place, so they keep each distinct text of that kind until the process ends.

use super::*;
use crate::ScanPosition;

impl<'a> Set<'a> {
    #[deprecated = "use `members`"]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.members().map(Item::lasting)
    }

    #[deprecated = "use `random_member`"]
    pub fn random(self, random: &mut fastrand::Rng) -> Option<&'a [u8]> {
        self.random_member(random).map(Item::lasting)
    }

    #[deprecated = "use `scan_members`"]
    pub fn scan(self, from: ScanPosition, mut visit: impl FnMut(&'a [u8])) -> Option<ScanPosition> {
        self.scan_members(from, |member| visit(member.lasting()))
    }
}

impl<'a> List<'a> {
    #[deprecated = "use `element`"]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.element(index).map(Item::lasting)
    }

    #[deprecated = "use `elements`"]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator {
        self.elements().map(Item::lasting)
    }

    #[deprecated = "use `elements_in`"]
    pub fn range(
        self,
        range: std::ops::Range<usize>,
    ) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator {
        self.elements_in(range).map(Item::lasting)
    }

    #[deprecated = "use `elements_from`"]
    pub fn iter_from(self, end: ListEnd) -> impl Iterator<Item = &'a [u8]> {
        self.elements_from(end).map(Item::lasting)
    }
}

fn lasting_field(field: Field<'_>) -> HashField<'_> {
    let (name, value) = (field.name().lasting(), field.value().lasting());
    HashField { name, value, expiry_ms: field.expiry_ms }
}

impl<'a> Hash<'a> {
    #[deprecated = "use `field`"]
    pub fn get(self, name: &[u8]) -> Option<HashField<'a>> {
        self.field(name).map(lasting_field)
    }

    #[deprecated = "use `fields`"]
    pub fn iter(self) -> impl Iterator<Item = HashField<'a>> + Clone {
        self.fields().map(lasting_field)
    }

    #[deprecated = "use `field_picker`"]
    pub fn picker(self) -> (usize, impl Fn(&mut fastrand::Rng) -> Option<HashField<'a>>) {
        let (len, pick) = self.field_picker();
        (len, move |random: &mut _| pick(random).map(lasting_field))
    }

    #[deprecated = "use `scan_fields`"]
    pub fn scan(
        self,
        from: ScanPosition,
        mut visit: impl FnMut(HashField<'a>),
    ) -> Option<ScanPosition> {
        self.scan_fields(from, |field| visit(lasting_field(field)))
    }
}

fn lasting_element((member, score): ScoredItem<'_>) -> Scored<'_> {
    (member.lasting(), score)
}

impl<'a> SortedSet<'a> {
    #[deprecated = "use `elements`"]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Scored<'a>> + ExactSizeIterator + Clone {
        self.elements().map(lasting_element)
    }

    #[deprecated = "use `elements_in`"]
    pub fn range(
        self,
        ranks: std::ops::Range<usize>,
    ) -> impl DoubleEndedIterator<Item = Scored<'a>> + ExactSizeIterator + Clone {
        self.elements_in(ranks).map(lasting_element)
    }

    #[deprecated = "use `random_element`"]
    pub fn random(self, random: &mut fastrand::Rng) -> Option<Scored<'a>> {
        self.random_element(random).map(lasting_element)
    }

    #[deprecated = "use `scan_elements`"]
    pub fn scan(
        self,
        from: ScanPosition,
        mut visit: impl FnMut(Scored<'a>),
    ) -> Option<ScanPosition> {
        self.scan_elements(from, |element| visit(lasting_element(element)))
    }
}

impl<'a> Record<'a> {
    #[deprecated = "use `items`"]
    pub fn fields(self) -> impl Iterator<Item = &'a [u8]> {
        self.items().map(Item::lasting)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(deprecated)]
    fn a_number_is_still_given_as_a_slice_and_kept_only_once() {
        let mut entry = Entry::empty(b"k", Kind::List);
        (0..2).for_each(|_| ListMut::of(&mut entry).push(ListEnd::Tail, b"12345"));
        let elements: Vec<&[u8]> = List::of(&entry).iter().collect();
        assert_eq!(elements, [b"12345"; 2]);
        assert!(std::ptr::eq(elements[0], elements[1]));
    }
}
