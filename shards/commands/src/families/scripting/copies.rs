//! Runs proven code in the Lua states of the first shard that is held.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_script::Copies;

use crate::families::prelude::*;

/// All shards add to the same figures, so each does only once its share is off by this much.
const REPORTING_STEP_BYTES: usize = 32 * 1024;

/// Takes the copies out of their shard for `work`, whose commands need that shard.
#[inline]
pub(super) fn with_copies<'a>(
    db: &mut Db<'a>,
    work: impl FnOnce(&mut Db<'a>, &mut Copies) -> Result,
) -> Result {
    let mut held = db.shards_mut()[0].copies.take().unwrap_or_default();
    let (copies, reported) = &mut *held;
    let result = work(db, copies);
    for (kind, bytes) in copies.used_bytes().into_iter().enumerate() {
        if bytes.abs_diff(reported[kind]) >= REPORTING_STEP_BYTES {
            let growth = bytes.wrapping_sub(std::mem::replace(&mut reported[kind], bytes));
            db.settings().scripting.figures.copied_bytes[kind].fetch_add(growth, Relaxed);
        }
    }
    db.shards_mut()[0].copies = Some(held);
    result
}

pub(super) fn drop_copies(db: &mut Db) {
    let figures = &db.settings().scripting.figures;
    for shard in db.shards_mut() {
        let Some(held) = shard.copies.take() else { continue };
        for (figure, bytes) in figures.copied_bytes.iter().zip(held.1) {
            figure.fetch_sub(bytes, Relaxed);
        }
        shard.keyspace.discard(held);
    }
}
