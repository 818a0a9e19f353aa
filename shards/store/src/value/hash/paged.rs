//! The large form of a hash: a table whose rows are a name, a value and an expiry. Its pages know
//! when their first field may be due, so expiry needs no index of its own.

use super::{Field, Fields, HashField};
use crate::ScanPosition;
use crate::packed::{Code, Run, Stem};
use crate::value::members::{MemberTable, Page};

#[derive(Clone)]
pub(crate) struct PagedHash {
    pub(in crate::value) table: MemberTable<3>,
    value_stem: Stem,
    /// How many fields have an expiry. All of those are from `due_ms` to `latest_ms`.
    expiring: usize,
    due_ms: i64,
    latest_ms: i64,
    /// The page at which the search for due fields goes on.
    sweep_from: usize,
}

impl PagedHash {
    pub(super) fn new([name_stem, value_stem]: [Stem; 2]) -> Self {
        let table = MemberTable::new(name_stem);
        Self { table, value_stem, expiring: 0, due_ms: i64::MAX, latest_ms: 0, sweep_from: 0 }
    }

    #[inline]
    fn fields_in<'a>(&'a self, run: Run<'a>) -> Fields<'a> {
        Fields { run, stems: [self.table.stem(), self.value_stem.bytes()], has_expiries: true }
    }

    #[inline]
    fn field_in<'a>(&'a self, row: Run<'a>) -> Field<'a> {
        self.fields_in(row).in_row(row)
    }

    fn fields_of<'a>(&'a self, page: &'a Page) -> impl Iterator<Item = Field<'a>> + Clone {
        page.runs().flat_map(|run| self.fields_in(run))
    }

    #[inline]
    pub(super) fn fields(&self) -> impl Iterator<Item = Field<'_>> + Clone {
        self.table.runs().flat_map(|run| self.fields_in(run))
    }

    #[inline]
    pub(super) fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.table.get(name).map(|row| self.field_in(row))
    }

    pub(super) fn random(&self, random: &mut fastrand::Rng) -> Option<Field<'_>> {
        self.table.random(random).map(|row| self.field_in(row))
    }

    pub(super) fn scan<'a>(
        &'a self,
        from: ScanPosition,
        mut visit: impl FnMut(Field<'a>),
    ) -> Option<ScanPosition> {
        self.table.scan(from, |row| visit(self.field_in(row)))
    }

    /// No field expires before this. `None` if none has an expiry.
    #[inline]
    pub(super) fn due_ms(&self) -> Option<i64> {
        (self.expiring > 0).then_some(self.due_ms)
    }

    /// It errs towards false once the field with the latest expiry has lost it.
    pub(super) fn has_only_expired(&self, now_ms: i64) -> bool {
        self.expiring == self.table.len() && self.latest_ms < now_ms
    }

    /// Counts the fields that have expired, in the first `most_pages` that may have some.
    pub(super) fn count_due(&self, now_ms: i64, most_pages: usize) -> usize {
        if self.due_ms().is_none_or(|due_ms| due_ms >= now_ms) {
            return 0;
        }
        let pages = self.table.pages.iter().filter(|page| page.due_ms < now_ms).take(most_pages);
        pages.flat_map(|page| self.fields_of(page)).filter(|it| it.is_expired(now_ms)).count()
    }

    /// The first expiry from `now_ms` on. After `most_pages` were searched the others' hints are
    /// believed, which errs towards too early.
    pub(super) fn next_due_ms(&self, now_ms: i64, mut most_pages: usize) -> Option<i64> {
        let mut next_ms = i64::MAX;
        for page in &self.table.pages {
            if page.due_ms < next_ms && most_pages > 0 {
                let deadlines = self.fields_of(page).filter_map(|field| field.expiry_ms);
                next_ms = deadlines.filter(|due_ms| *due_ms >= now_ms).fold(next_ms, i64::min);
                most_pages -= 1;
            } else {
                next_ms = next_ms.min(page.due_ms);
            }
        }
        (next_ms < i64::MAX).then_some(next_ms)
    }

    /// Removes the expired fields of the next page that may have some, and returns their names.
    pub(super) fn remove_due(&mut self, now_ms: i64) -> Vec<Box<[u8]>> {
        let pages = &self.table.pages;
        let mut order = (0..pages.len()).map(|step| (self.sweep_from + step) % pages.len());
        let Some(index) = order.find(|index| pages[*index].due_ms < now_ms) else {
            self.due_ms = pages.iter().map(|page| page.due_ms).min().unwrap_or(i64::MAX);
            return Vec::new();
        };
        let (mut names, mut next_due_ms) = (Vec::<Box<[u8]>>::new(), i64::MAX);
        for field in self.fields_of(&pages[index]) {
            if field.is_expired(now_ms) {
                names.push((*field.name()).into());
            } else {
                next_due_ms = next_due_ms.min(field.expiry_ms.unwrap_or(i64::MAX));
            }
        }
        // Before the removals, which may bring other pages' fields and deadlines here.
        self.table.pages[index].due_ms = next_due_ms;
        self.sweep_from = index + 1;
        names.iter().for_each(|name| _ = self.remove(name));
        names
    }

    /// False if it replaced a field.
    #[inline]
    pub(super) fn put(&mut self, HashField { name, value, expiry_ms }: HashField) -> bool {
        let (mut spot, old) = self.table.locate(name);
        let old_ms = old.map(|row| self.field_in(row).expiry_ms);
        let mut value = Code::of(value, self.value_stem.bytes());
        spot.member.share_if_long();
        value.share_if_long();
        self.count_expiry(spot.page(), old_ms.flatten(), expiry_ms);
        let expiry = Code::optional_number(expiry_ms);
        self.table.put(&spot, [spot.member.cell(), value.cell(), expiry.cell()]);
        old_ms.is_none()
    }

    pub(super) fn set_expiry(&mut self, name: &[u8], expiry_ms: Option<i64>) {
        let (spot, Some(row)) = self.table.locate(name) else { return };
        let (old_ms, span) = (self.field_in(row).expiry_ms, row.slice(2..3).span());
        self.count_expiry(spot.page(), old_ms, expiry_ms);
        self.table.change(&spot, span, Code::optional_number(expiry_ms).cell());
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        let (spot, Some(row)) = self.table.locate(name) else { return false };
        self.count_expiry(spot.page(), self.field_in(row).expiry_ms, None);
        self.table.remove(&spot);
        true
    }

    #[inline]
    fn count_expiry(&mut self, page: usize, old_ms: Option<i64>, new_ms: Option<i64>) {
        self.expiring -= usize::from(old_ms.is_some());
        if let Some(new_ms) = new_ms {
            self.latest_ms = if self.expiring == 0 { new_ms } else { self.latest_ms.max(new_ms) };
            self.expiring += 1;
            self.due_ms = self.due_ms.min(new_ms);
            let page = &mut self.table.pages[page];
            page.due_ms = page.due_ms.min(new_ms);
        }
    }
}
