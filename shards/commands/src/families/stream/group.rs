//! XGROUP and XACK.

use shardkeep_store::value::{ConsumerGroup, Stream, StreamId, StreamMut};

use super::{id, log_unwatched, log_unwatched_as_sent, no_group, subcommand_syntax};
use crate::families::prelude::*;

const NEEDS_KEY: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
);

/// The options of CREATE and SETID.
#[derive(Default)]
struct Placement {
    makes_stream: bool,
    entries_read: Option<i64>,
}

impl Placement {
    fn parse(args: Args, is_create: bool) -> Result<Self> {
        let (mut options, mut parsed) = (Options::new(args, 5), Self::default());
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"mkstream" if is_create => parsed.makes_stream = true,
                b"entriesread" => {
                    let count = options.value().map_err(|_| subcommand_syntax(args))?;
                    parsed.entries_read = match parse::integer(count)? {
                        -1 => None,
                        count @ 0.. => Some(count),
                        _ => Err(Error::new("ERR value for ENTRIESREAD must be positive or -1"))?,
                    };
                }
                _ => return Err(subcommand_syntax(args)),
            }
        }
        Ok(parsed)
    }

    /// A group cannot have read more than was added. Returns whether that lowered its count.
    /// A replay takes any count, since an older primary, or a group's reads, may have left it so.
    fn hold_to(&mut self, db: &Db, stream: Option<Stream>) -> bool {
        if db.is_repeating() {
            return false;
        }
        let added = stream.map_or(0, |stream| stream.body.counters.entries_added);
        let held = self.entries_read.map(|count| count.min(added.try_into().unwrap_or(i64::MAX)));
        std::mem::replace(&mut self.entries_read, held) != held
    }
}

/// Logs the count that a group got in place of the one it was given, which older servers would keep.
fn log_held_count(db: &mut Db, args: Args, place: StreamId, count: Option<i64>) {
    let (key, count) = (&args[2], count.unwrap_or(-1).to_string());
    db.log(
        key,
        &[b"XGROUP", b"SETID", key, &args[3], &id::text(place), b"ENTRIESREAD", count.as_bytes()],
    );
}

fn changed(db: &mut Db, args: Args, event: &str) {
    log_unwatched_as_sent(db, &args[2], 1, args);
    db.notify(&args[2], Class::STREAM, event);
}

/// Reports a consumer that a command has added to its group.
pub(super) fn consumer_created(db: &mut Db, key: &[u8], group: &[u8], consumer: &[u8]) {
    log_unwatched(db, key, 1, &[b"XGROUP", b"CREATECONSUMER", key, group, consumer]);
    db.notify(key, Class::STREAM, "xgroup-createconsumer");
}

pub(super) fn create(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, name, mut placement) = (&args[2], &args[3], Placement::parse(args, true)?);
    let stream = db.read::<Stream>(key)?;
    if stream.is_none() && !placement.makes_stream {
        return Err(NEEDS_KEY);
    } else if args.len() > 8 {
        return Err(subcommand_syntax(args));
    }
    let place = match &args[4] {
        b"$" => stream.map_or(StreamId::MIN, |stream| stream.body.counters.last_id),
        place => id::exact(place)?,
    };
    if stream.is_some_and(|stream| stream.group(name).is_some()) {
        return Err(Error::new("BUSYGROUP Consumer Group name already exists"));
    }
    let (is_new, is_held) = (stream.is_none(), placement.hold_to(db, stream));
    let group = ConsumerGroup::new(place, placement.entries_read);
    db.edit_or_create::<StreamMut>(key)?.insert_group(name, group);
    if is_new {
        db.changed_quietly(key, 0);
    }
    changed(db, args, "xgroup-create");
    if is_held {
        log_held_count(db, args, place, placement.entries_read);
    }
    out.ok();
    Ok(())
}

/// The group that an XGROUP command names, and its stream's last id.
fn named_group<'a>(db: &'a mut Db, args: Args) -> Result<(StreamId, &'a mut ConsumerGroup)> {
    let stream = db.edit::<StreamMut>(&args[2])?.ok_or(NEEDS_KEY)?;
    let (body, group) = stream.into_group(&args[3]).ok_or_else(|| no_group(&args[2], &args[3]))?;
    Ok((body.counters.last_id, group))
}

pub(super) fn setid(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let mut placement = Placement::parse(args, false)?;
    let stream = db.peek(&args[2]).filter(|entry| entry.kind() == Kind::Stream).map(Stream::of);
    let is_held = placement.hold_to(db, stream);
    let (last_id, group) = named_group(db, args)?;
    if args.len() > 7 {
        return Err(subcommand_syntax(args));
    }
    group.last_delivered_id = if &args[4] == b"$" { last_id } else { id::or_extreme(&args[4], 0)? };
    group.entries_read = placement.entries_read;
    let place = group.last_delivered_id;
    changed(db, args, "xgroup-setid");
    if is_held {
        log_held_count(db, args, place, placement.entries_read);
    }
    out.ok();
    Ok(())
}

pub(super) fn destroy(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let existed = db.edit::<StreamMut>(&args[2])?.ok_or(NEEDS_KEY)?.remove_group(&args[3]);
    if existed {
        changed(db, args, "xgroup-destroy");
        // Its blocked consumers get an error.
        db.note_ready(&args[2]);
    }
    out.flag(existed);
    Ok(())
}

pub(super) fn createconsumer(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let now_ms = db.now_ms();
    let (_, group) = named_group(db, args)?;
    let is_new = group.consumer(&args[4]).is_none();
    if is_new {
        group.see(&args[4], now_ms);
        consumer_created(db, &args[2], &args[3], &args[4]);
    }
    out.flag(is_new);
    Ok(())
}

pub(super) fn delconsumer(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let pending = named_group(db, args)?.1.remove_consumer(&args[4]);
    if pending.is_some() {
        changed(db, args, "xgroup-delconsumer");
    }
    out.count(pending.unwrap_or(0));
    Ok(())
}

pub(super) fn xack(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let found = db.edit::<StreamMut>(&args[1])?.and_then(|stream| stream.into_group(&args[2]));
    let count = match found {
        Some((_, group)) => {
            id::all_exact(args.from(3))?.into_iter().filter(|id| group.acknowledge(*id)).count()
        }
        None => 0,
    };
    if count > 0 {
        log_unwatched_as_sent(db, &args[1], count, args);
    }
    out.count(count);
    Ok(())
}
