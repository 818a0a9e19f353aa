//! Trims a stream, for XTRIM and XADD.
//!
//! Where nodes end depends on settings and on history, so a trim is logged as the length it left.
//! What DELREF and ACKED do beyond that is logged as XACK and XDEL.

use shardkeep_store::value::{Keep, Stream, StreamId, StreamMut, Trim};

use super::delete::{References, drop_references, is_referenced};
use super::id::{self, Ids};
use super::log_ids;
use super::range::ALL;
use crate::families::prelude::*;

/// Returns how many entries went, and has logged that. The event is left to the caller.
pub(super) fn trim(db: &mut Db, key: &[u8], trim: Trim, references: References) -> Result<usize> {
    let Some(mut stream) = db.edit::<StreamMut>(key)? else { return Ok(0) };
    let (view, before) = (stream.view(), stream.view().body.counters);
    if references == References::Keep {
        let removed = stream.trim(trim);
        log_length(db, key, before.length, before.length - removed);
        return Ok(removed as usize);
    }

    let doomed = doomed(view, trim, references);
    let leading = view.body.rising(ALL).zip(&doomed).take_while(|(it, id)| it.id == **id).count();
    let (left, scattered) = (before.length - leading as u64, &doomed[leading..]);
    stream.trim(Trim { keep: Keep::Newest(left), whole_nodes_up_to: None });
    log_length(db, key, before.length, left);
    remove_scattered(db, key, scattered)?;
    if references == References::Delete {
        drop_references(db, key, &doomed)?;
    }
    Ok(doomed.len())
}

fn log_length(db: &mut Db, key: &[u8], before: u64, left: u64) {
    if left < before {
        db.log(key, &[b"XTRIM", key, b"MAXLEN", itoa::Buffer::new().format(left).as_bytes()]);
    }
}

/// These trims look at each entry, so `~` means no more to them than its limit. They end where
/// Redis's do, with the first node that could not have gone whole, since its replicas are sent the
/// command and not its result.
fn doomed(stream: Stream, trim: Trim, references: References) -> Ids {
    let (surplus, kept_from) = match trim.keep {
        Keep::Newest(kept) => (stream.body.counters.length.saturating_sub(kept) as usize, None),
        Keep::From(id) => (usize::MAX, Some(id)),
    };
    let groups = stream.groups().filter(|_| references == References::Acked);
    let read_by_all = groups.map(|(_, group)| group.last_delivered_id).min();
    let is_beyond =
        |id| kept_from.is_some_and(|it| id >= it) || read_by_all.is_some_and(|it| id > it);
    let mut doomed = Ids::new();
    for (len, ids) in stream.body.ids_by_node() {
        let is_last = len > surplus - doomed.len();
        if trim.whole_nodes_up_to.is_some_and(|limit| (doomed.len() + len) as u64 > limit) {
            break;
        }
        for id in ids {
            if doomed.len() == surplus || is_beyond(id) {
                return doomed;
            } else if references != References::Acked || !is_referenced(stream, id) {
                doomed.push(id);
            }
        }
        if is_last {
            break;
        }
    }
    doomed
}

/// Removes entries that lie behind one that stays. Unlike XDEL, it leaves the highest deleted id
/// alone, without which the groups' lag would be unknown.
fn remove_scattered(db: &mut Db, key: &[u8], ids: &[StreamId]) -> Result {
    let Some(mut stream) = db.edit::<StreamMut>(key)?.filter(|_| !ids.is_empty()) else {
        return Ok(());
    };
    let before = stream.view().body.counters;
    ids.iter().for_each(|id| _ = stream.remove(*id));
    // A dump may have a higher one than XSETID takes.
    let max_deleted_id = before.max_deleted_id.min(before.last_id);
    stream.set_history(before.last_id, max_deleted_id, before.entries_added);
    log_ids(db, key, &[b"XDEL", key], ids, &[]);
    let (last, deleted) = (id::text(before.last_id), id::max_deleted_text(max_deleted_id));
    db.log(key, &[b"XSETID", key, &last, b"MAXDELETEDID", &deleted]);
    Ok(())
}
