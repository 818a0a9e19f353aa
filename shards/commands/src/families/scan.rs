//! What SCAN, SSCAN, HSCAN and ZSCAN share.

use shardkeep_resp::glob_match;
use shardkeep_store::ScanPosition;

use super::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Keys,
    Members,
    ScoredMembers,
    Fields,
}

pub(super) struct Scan<'a> {
    pattern: Option<&'a [u8]>,
    pub(super) kind: Option<&'a [u8]>,
    /// Leave out a hash's values, or a sorted set's scores.
    pub(super) no_values: bool,
    /// How many more items to look at, and how many more steps to take in a sparse table.
    pub(super) items_left: usize,
    steps_left: usize,
}

pub(super) fn cursor(arg: &[u8]) -> Result<u64> {
    let cursor = std::str::from_utf8(arg).ok().and_then(|text| text.parse().ok());
    cursor.ok_or(Error::new("ERR invalid cursor"))
}

impl<'a> Scan<'a> {
    pub(super) fn parse(mut options: Options<'a>, subject: Subject) -> Result<Self> {
        let mut scan =
            Self { pattern: None, kind: None, no_values: false, items_left: 10, steps_left: 0 };
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"match" => scan.pattern = Some(options.value()?),
                b"count" => {
                    let count = usize::try_from(parse::integer(options.value()?)?).ok();
                    scan.items_left = count.filter(|count| *count > 0).ok_or(Error::SYNTAX)?;
                }
                b"type" if subject == Subject::Keys => scan.kind = Some(options.value()?),
                b"novalues" if subject == Subject::Fields => scan.no_values = true,
                b"noscores" if subject == Subject::ScoredMembers => scan.no_values = true,
                b"novalues" => {
                    return Err(Error::new("ERR NOVALUES option can only be used in HSCAN"));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        scan.steps_left = scan.items_left.saturating_mul(10);
        Ok(scan)
    }

    /// Counts an item as looked at, and says whether it matches.
    pub(super) fn admits(&mut self, name: &[u8]) -> bool {
        self.items_left = self.items_left.saturating_sub(1);
        self.pattern.is_none_or(|pattern| glob_match(pattern, name))
    }

    /// Takes steps from `from` until the count is reached, and returns where to go on.
    pub(super) fn run(
        &mut self,
        mut from: ScanPosition,
        mut step: impl FnMut(&mut Self, ScanPosition) -> Option<ScanPosition>,
    ) -> Option<ScanPosition> {
        loop {
            from = step(self, from)?;
            self.steps_left = self.steps_left.saturating_sub(1);
            if self.items_left == 0 || self.steps_left == 0 {
                return Some(from);
            }
        }
    }
}

/// Scans the collection at `args[1]`. `step` adds what it finds from a position to the reply's items.
pub(super) fn collection<'d, V: View<'d> + Copy, Item: AsRef<[u8]>>(
    db: &'d Db,
    args: Args,
    out: &mut Reply,
    subject: Subject,
    step: impl Fn(V, &mut Scan, ScanPosition, &mut Vec<Item>) -> Option<ScanPosition>,
) -> Result {
    let (from, mut items) = (ScanPosition(cursor(&args[2])? as u32), Vec::new());
    let mut next = None;
    if let Some(value) = db.read::<V>(&args[1])? {
        let mut scan = Scan::parse(Options::new(args, 3), subject)?;
        next = scan.run(from, |scan, from| step(value, scan, from, &mut items));
    }
    reply(out, next.map_or(0, |next| next.0.into()), &items);
    Ok(())
}

pub(super) fn reply(out: &mut Reply, cursor: u64, items: &[impl AsRef<[u8]>]) {
    out.array(2);
    out.bulk(itoa::Buffer::new().format(cursor));
    out.bulks(items);
}
