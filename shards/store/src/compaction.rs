//! Moves all data to fresh memory, a little at a time, so that the allocator can fill the holes that
//! deleted keys have left and give whole pages back.

use std::ops::ControlFlow;

use crate::value::Relocation;
use crate::{Entry, KeyHash, Keyspace, ScanPosition};

/// How much of the long entries and large values one step moves, and what each of their parts counts at least.
const STEP_BYTES: usize = 256 * 1024;
const PART_BYTES: usize = 1024;

/// How far a compaction has come. The default is the start.
#[derive(Debug, Clone, Copy, Default)]
pub struct Compaction {
    db: usize,
    position: ScanPosition,
    /// Once the page at `position` has moved: how far the large value of the key there has.
    within: Option<u128>,
}

/// One step for what does not move with its page.
fn relocate(entry: &mut Entry, from: u128) -> Option<Relocation> {
    match entry.large_mut() {
        Some(value) => value.relocate(from),
        None => (from == 0).then(|| {
            entry.relocate();
            Relocation::only(entry.size())
        }),
    }
}

impl Keyspace {
    /// Moves one page of the table with its short entries, or a part of the rest, and returns where
    /// to go on.
    pub fn compact(
        &mut self,
        Compaction { db, position, within }: Compaction,
    ) -> Option<Compaction> {
        let table = &mut self.dbs.all_mut().get_mut(db)?.table;
        if within.is_none() {
            table.relocate_page(position, PART_BYTES);
        }
        let mut large = Vec::new();
        let next_page = table.visit_page_mut(position, |entry| {
            if entry.large_part().is_some() || entry.size() > PART_BYTES {
                large.push((KeyHash::of(entry.key()), entry.address()));
            }
            ControlFlow::Continue(())
        });
        large.retain(|(hash, _)| hash.position() >= position.0);
        large.sort_unstable_by_key(|(hash, _)| hash.position());

        let mut spent_bytes = 0;
        for (hash, address) in large {
            let entry = table.at_address(hash, address);
            let mut from = within.filter(|_| hash.position() == position.0).unwrap_or(0);
            while let Some(step) = relocate(entry, from) {
                (from, spent_bytes) = (step.next, spent_bytes + step.moved_bytes.max(PART_BYTES));
                if spent_bytes >= STEP_BYTES {
                    let position = ScanPosition(hash.position());
                    return Some(Compaction { db, position, within: Some(from) });
                }
            }
        }
        Some(match next_page {
            Some(position) => Compaction { db, position, within: None },
            None => Compaction { db: db + 1, ..Compaction::default() },
        })
    }
}
