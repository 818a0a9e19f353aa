//! XDELEX and XACKDEL: deletions that mind the groups. They are logged as XACK and XDEL.

use std::ops::Range;

use shardkeep_store::value::{Stream, StreamId, StreamMut};

use super::id::{self, Ids};
use super::log_ids;
use crate::families::prelude::*;

/// What a deletion does about the groups that still need an entry.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum References {
    /// Its id stays pending.
    #[default]
    Keep,
    /// Its id leaves all pending lists.
    Delete,
    /// The entry stays until every group has read and acknowledged it.
    Acked,
}

impl References {
    pub(super) fn named(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"keepref" => Some(Self::Keep),
            b"delref" => Some(Self::Delete),
            b"acked" => Some(Self::Acked),
            _ => None,
        }
    }
}

/// What became of one id, as the reply has it.
#[derive(Clone, Copy)]
enum Fate {
    Missing = -1,
    Deleted = 1,
    StillNeeded = 2,
}

/// Whether some group has yet to read `id`, or to acknowledge it.
pub(super) fn is_referenced(stream: Stream, id: StreamId) -> bool {
    stream.groups().any(|(_, group)| id > group.last_delivered_id || group.delivery(id).is_some())
}

/// Takes `ids` off the pending lists of all groups, and logs that.
pub(super) fn drop_references(db: &mut Db, key: &[u8], ids: &[StreamId]) -> Result {
    let groups = db.read::<Stream>(key)?.into_iter().flat_map(Stream::groups);
    let holders: Vec<_> = groups
        .filter(|(_, group)| ids.iter().any(|id| group.delivery(*id).is_some()))
        .map(|(name, _)| name.to_vec())
        .collect();
    for name in holders {
        let found = db.edit::<StreamMut>(key)?.and_then(|stream| stream.into_group(&name));
        let (_, group) = found.expect("it was just listed");
        let dropped: Ids = ids.iter().copied().filter(|id| group.acknowledge(*id)).collect();
        acknowledged(db, key, &name, &dropped);
    }
    Ok(())
}

fn acknowledged(db: &mut Db, key: &[u8], group: &[u8], ids: &[StreamId]) {
    db.shard_mut(key).stats.changes += ids.len() as u64;
    log_ids(db, key, &[b"XACK", key, group], ids, &[]);
}

/// The policy, and the places of the ids.
fn parse_options(args: Args, mut at: usize) -> Result<(References, Range<usize>)> {
    let (mut references, mut places) = (None, None);
    while let Some(arg) = args.get(at) {
        match (Keyword::of(arg).get(), args.get(at + 1)) {
            (b"ids", Some(count)) => {
                let not_positive = Error::new("ERR Number of IDs must be a positive integer");
                let count = parse::count(count, 1, not_positive)?;
                if count > args.len() - at - 2 {
                    return Err(Error::new(
                        "ERR The `numids` parameter must match the number of arguments",
                    ));
                }
                places = Some(at + 2..at + 2 + count);
                at += 2 + count;
            }
            (keyword, _) if references.is_none() => {
                references = Some(References::named(keyword).ok_or(Error::SYNTAX)?);
                at += 1;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((references.unwrap_or_default(), places.ok_or(Error::SYNTAX)?))
}

pub(super) fn xdelex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    delete(db, args, None, out)
}

pub(super) fn xackdel(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    delete(db, args, Some(&args[2]), out)
}

/// With a `group`, only the ids that it can acknowledge count.
fn delete(db: &mut Db, args: Args, group: Option<&[u8]>, out: &mut Reply) -> Result {
    let key = &args[1];
    let stream = db.edit::<StreamMut>(key)?;
    let (references, places) = parse_options(args, if group.is_some() { 3 } else { 2 })?;
    out.array(places.len());
    let has_group = |it: &StreamMut| group.is_none_or(|name| it.view().group(name).is_some());
    let Some(mut stream) = stream.filter(has_group) else {
        places.for_each(|_| out.integer(Fate::Missing as i64));
        return Ok(());
    };

    let (mut reached, mut deleted) = (Ids::new(), Ids::new());
    for id in id::all_exact(places.map(|at| args.at(at)))? {
        if group.is_some_and(|name| !stream.acknowledge(name, id)) {
            out.integer(Fate::Missing as i64);
            continue;
        }
        reached.push(id);
        let fate = if references == References::Acked && is_referenced(stream.view(), id) {
            Fate::StillNeeded
        } else if stream.remove(id) {
            deleted.push(id);
            Fate::Deleted
        } else {
            group.map_or(Fate::Missing, |_| Fate::Deleted)
        };
        out.integer(fate as i64);
    }

    if let Some(name) = group {
        acknowledged(db, key, name, &reached);
    }
    if references == References::Delete {
        drop_references(db, key, &reached)?;
    }
    if !deleted.is_empty() {
        db.changed_by(key, Class::STREAM, "xdel", deleted.len());
        log_ids(db, key, &[b"XDEL", key], &deleted, &[]);
    }
    Ok(())
}
