//! XNACK: gives pending entries back to their group, for the next claim to take at once.

use std::ops::Range;

use shardkeep_store::value::StreamMut;

use super::claim::MOST_DELIVERIES;
use super::{id, log_unwatched_as_sent, no_key_or_group};
use crate::families::prelude::*;

/// What happens to an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Recount {
    /// The last delivery does not count.
    Undo,
    Keep,
    Set(u64),
}

struct Release {
    recount: Recount,
    /// The places of the ids.
    ids: Range<usize>,
    /// An entry need not be pending.
    is_forced: bool,
}

impl Release {
    fn parse(args: Args) -> Result<Self> {
        let mut recount = match Keyword::of(&args[3]).get() {
            b"silent" => Recount::Undo,
            b"fail" => Recount::Keep,
            b"fatal" => Recount::Set(MOST_DELIVERIES),
            _ => return Err(Error::new("ERR mode must be SILENT, FAIL, or FATAL")),
        };
        let (mut at, mut ids, mut is_forced) = (4, None, false);
        while let Some(option) = args.get(at) {
            at += match (Keyword::of(option).get(), args.get(at + 1)) {
                (b"ids", Some(count)) => {
                    let not_positive = Error::new("ERR numids must be a positive integer");
                    let count = parse::count(count, 1, not_positive)?;
                    if count > args.len() - at - 2 {
                        return Err(Error::new("ERR number of IDs doesn't match numids"));
                    }
                    ids = Some(at + 2..at + 2 + count);
                    2 + count
                }
                (b"retrycount", Some(count)) => {
                    let negative = Error::new("ERR Invalid RETRYCOUNT value, must be >= 0");
                    recount = Recount::Set(parse::integer(count)?.try_into().or(Err(negative))?);
                    2
                }
                (b"force", _) => {
                    is_forced = true;
                    1
                }
                _ => Err(format!("ERR Unrecognized XNACK option '{}'", parse::quoted(option)))?,
            };
        }
        let ids = ids.ok_or(Error::new("ERR syntax error, expected IDS keyword"))?;
        Ok(Self { recount, ids, is_forced })
    }
}

pub(super) fn xnack(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, name) = (&args[1], &args[2]);
    let found = db.edit::<StreamMut>(key)?.and_then(|stream| stream.into_group(name));
    let (body, group) = found.ok_or_else(|| no_key_or_group(key, name))?;
    let Release { recount, ids, is_forced } = Release::parse(args)?;
    let mut released = 0;
    for id in id::all_exact(ids.map(|at| args.at(at)))? {
        let before = match group.delivery(id) {
            Some(delivery) => delivery.count,
            None if is_forced && body.get(id).is_some() => 0,
            None => continue,
        };
        let count = match recount {
            Recount::Undo => before.saturating_sub(1),
            Recount::Keep => before,
            Recount::Set(count) => count,
        };
        group.release(id, count);
        released += 1;
    }
    if released > 0 {
        log_unwatched_as_sent(db, key, released, args);
        // Consumers that wait with CLAIM can have them.
        db.note_ready(key);
    }
    out.count(released);
    Ok(())
}
