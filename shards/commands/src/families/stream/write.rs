//! XADD, XTRIM, XDEL and XSETID.

use shardkeep_store::value::{Keep, NodeLimits, StreamId, StreamMut, Trim};

use super::delete::References;
use super::idempotency::Receipt;
use super::{Words, id, log_unwatched_as_sent, trim};
use crate::families::prelude::*;

/// Redis cannot load a longer entry.
pub(crate) const MAX_RECORD_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, PartialEq)]
enum NewId {
    Automatic,
    Within { ms: u64 },
    Exactly(StreamId),
}

impl NewId {
    fn parse(arg: &[u8]) -> Result<Self> {
        Ok(match arg.strip_suffix(b"-*") {
            Some(ms) => Self::Within { ms: id::number(ms)? },
            None if arg == b"*" => Self::Automatic,
            None => Self::Exactly(id::exact(arg)?),
        })
    }

    fn given(self) -> Option<StreamId> {
        if let Self::Exactly(id) = self { Some(id) } else { None }
    }

    fn after(self, last: StreamId, now_ms: i64) -> Result<StreamId> {
        let next = last.successor().ok_or(Error::new(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let id = match self {
            Self::Automatic => next.max(StreamId { ms: now_ms as u64, sequence: 0 }),
            Self::Within { ms } if ms == next.ms => next,
            Self::Within { ms } => StreamId { ms, sequence: 0 },
            Self::Exactly(id) => id,
        };
        Some(id).filter(|id| *id > last).ok_or(Error::new(
            "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        ))
    }
}

/// What comes between the key and, for XADD, the fields.
#[derive(Default)]
struct Head<'a> {
    trim: Option<Trim>,
    references: Option<References>,
    /// An idempotent producer, and its id for the entry unless that is automatic.
    producer: Option<(&'a [u8], Option<&'a [u8]>)>,
    needs_stream: bool,
    /// XADD's id, and the place of its first field.
    id: Option<(NewId, usize)>,
}

impl<'a> Head<'a> {
    fn parse(db: &Db, args: Args<'a>, is_add: bool) -> Result<Self> {
        let (mut head, mut keep, mut limit) = (Self::default(), None, None);
        let (mut at, mut is_rough) = (2, false);
        while at < args.len() && head.id.is_none() {
            let (keyword, left) = (Keyword::of(&args[at]), args.len() - at - 1);
            match keyword.get() {
                strategy @ (b"maxlen" | b"minid") if left > 0 => {
                    if keep.is_some() {
                        return Err(syntax(
                            "MAXLEN and MINID options at the same time are not compatible",
                        ));
                    }
                    let has_sign = left > 1 && matches!(&args[at + 1], b"~" | b"=");
                    is_rough = has_sign && &args[at + 1] == b"~";
                    at += 1 + usize::from(has_sign);
                    keep = Some(match strategy {
                        b"maxlen" => Keep::Newest(not_negative(&args[at], "MAXLEN")?),
                        _ => Keep::From(id::exact(&args[at])?),
                    });
                }
                b"limit" if left > 0 => {
                    at += 1;
                    limit = Some(not_negative(&args[at], "LIMIT")?);
                }
                policy @ (b"keepref" | b"delref" | b"acked") if head.references.is_none() => {
                    head.references = References::named(policy);
                }
                b"idmp" if is_add && left > 1 => {
                    head.set_producer("IDMP", args.at(at + 1), Some(args.at(at + 2)))?;
                    at += 2;
                }
                b"idmpauto" if is_add && left > 0 => {
                    head.set_producer("IDMPAUTO", args.at(at + 1), None)?;
                    at += 1;
                }
                b"nomkstream" if is_add => head.needs_stream = true,
                _ if is_add => head.id = Some((NewId::parse(&args[at])?, at + 1)),
                _ => return Err(Error::SYNTAX),
            }
            at += 1;
        }
        let has_own_id = head.id.is_some_and(|(id, _)| id != NewId::Automatic);
        if head.producer.is_some() && has_own_id && !db.is_repeating() {
            return Err(syntax("IDMP/IDMPAUTO can be used only with auto-generated IDs"));
        } else if keep.is_none() && limit > Some(0) {
            return Err(syntax("LIMIT cannot be used without specifying a trimming strategy"));
        } else if keep.is_none() && !is_add {
            return Err(syntax("XTRIM must be called with a trimming strategy"));
        } else if limit.is_some() && !is_rough && !db.is_repeating() {
            // Redis passes a rough trim on as an exact one, and leaves its LIMIT in.
            return Err(syntax("LIMIT cannot be used without the special ~ option"));
        }
        let whole_nodes_up_to =
            is_rough.then(|| match (limit, db.settings().stream_node_max_entries) {
                (Some(0), _) => u64::MAX,
                (Some(limit), _) => limit,
                (None, 0) => 10_000,
                (None, per_node) => 100 * per_node.min(10_000) as u64,
            });
        Ok(Self { trim: keep.map(|keep| Trim { keep, whole_nodes_up_to }), ..head })
    }

    fn set_producer(&mut self, option: &str, name: &'a [u8], own_id: Option<&'a [u8]>) -> Result {
        if self.producer.replace((name, own_id)).is_some() {
            Err(syntax("IDMP/IDMPAUTO specified multiple times"))
        } else if name.is_empty() {
            Err(syntax(&format!("{option} requires a non-empty producer ID")))
        } else if own_id.is_some_and(<[u8]>::is_empty) {
            Err(syntax("IDMP requires a non-empty idempotent ID"))
        } else {
            Ok(())
        }
    }
}

fn syntax(cause: &str) -> Error {
    format!("ERR syntax error, {cause}").into()
}

fn not_negative(arg: &[u8], option: &str) -> Result<u64> {
    let number = parse::integer(arg)?.try_into();
    number.map_err(|_| format!("ERR The {option} argument must be >= 0.").into())
}

pub(super) fn xadd(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, settings, now_ms) = (&args[1], db.settings(), db.now_ms());
    let head = Head::parse(db, args, true)?;
    let has_pairs = |(_, at): &(_, usize)| *at < args.len() && (args.len() - at).is_multiple_of(2);
    let (new_id, fields_at) = head.id.filter(has_pairs).ok_or_else(|| Error::arity("xadd"))?;
    let fields: Words = args.from(fields_at).collect();
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    } else if fields.iter().map(|field| field.len()).sum::<usize>() > MAX_RECORD_BYTES {
        return Err(Error::new("ERR Elements are too large to be stored"));
    } else if head.needs_stream && db.peek(key).is_none() {
        out.null();
        return Ok(());
    }
    let receipt = head.producer.map(|(name, own_id)| Receipt::new(name, own_id, &fields));
    if let Some(receipt) = &receipt
        && let Some(earlier) = receipt.retried(db, key, new_id.given())?
    {
        out.bulk(id::text(earlier));
        return Ok(());
    }

    // A new stream takes any id that is left, so an error never leaves an empty one behind.
    let mut stream = db.edit_or_create::<StreamMut>(key)?;
    let before = stream.view().body.counters;
    let id = new_id.after(before.last_id, now_ms)?;
    let (records, bytes) = (settings.stream_node_max_entries, settings.stream_node_max_bytes);
    stream.append(id, &fields, NodeLimits { records, bytes });
    if let Some(retention) = stream.view().producers().map(|all| all.retention()) {
        stream.edit_producers(retention, |all| all.drop_expired(id, now_ms));
    }
    // Most trims are logged within the XADD. But XIDMPRECORD must still find its entry.
    let references = head.references.unwrap_or_default();
    let is_plain = receipt.is_none() && references == References::Keep;
    let mut trimmed = head.trim.filter(|_| is_plain).map_or(0, |trim| stream.trim(trim));

    db.changed(key, Class::STREAM, "xadd");
    let (text, mut digits) = (id::text(id), itoa::Buffer::new());
    let mut words = Words::from_slice(&[b"XADD", key]);
    if trimmed > 0 {
        words.extend([b"MAXLEN", digits.format(before.length + 1 - trimmed).as_bytes()]);
    }
    words.push(&text);
    words.extend_from_slice(&fields);
    db.log(key, &words);
    if let Some(receipt) = receipt {
        receipt.record(db, key, id)?;
    }
    if let Some(trim) = head.trim.filter(|_| !is_plain) {
        trimmed = trim::trim(db, key, trim, references)? as u64;
    }
    if trimmed > 0 {
        db.notify(key, Class::STREAM, "xtrim");
    }
    out.bulk(&text);
    Ok(())
}

pub(super) fn xtrim(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, head) = (&args[1], Head::parse(db, args, false)?);
    let references = head.references.unwrap_or_default();
    let removed = head.trim.map_or(Ok(0), |trim| trim::trim(db, key, trim, references))?;
    if removed > 0 {
        db.changed_by(key, Class::STREAM, "xtrim", removed);
    }
    out.count(removed);
    Ok(())
}

pub(super) fn xdel(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let removed = match db.edit::<StreamMut>(&args[1])? {
        Some(mut stream) => {
            id::all_exact(args.from(2))?.into_iter().filter(|id| stream.remove(*id)).count()
        }
        None => 0,
    };
    if removed > 0 {
        db.changed_by(&args[1], Class::STREAM, "xdel", removed);
    }
    out.count(removed);
    Ok(())
}

pub(super) fn xsetid(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let too_small =
        |than| Err(format!("ERR The ID specified in XSETID is smaller than {than}").into());
    let (key, last_id) = (&args[1], id::exact(&args[2])?);
    let (mut options, mut added, mut max_deleted_id) = (Options::new(args, 3), None, None);
    while let Some(keyword) = options.next_keyword() {
        match (keyword.get(), options.value()?) {
            (b"entriesadded", count) => {
                let count = u64::try_from(parse::integer(count)?);
                added = Some(count.map_err(|_| Error::new("ERR entries_added must be positive"))?);
            }
            (b"maxdeletedid", id::NONE_DELETED) => max_deleted_id = Some(StreamId::MIN),
            (b"maxdeletedid", id) => {
                max_deleted_id = Some(id::exact(id)?).filter(|id| *id > StreamId::MIN);
            }
            _ => return Err(Error::SYNTAX),
        }
        if Some(last_id) < max_deleted_id {
            return too_small("the provided max_deleted_entry_id");
        }
    }

    // Redis 7.0 lets an id go back behind a deleted entry's.
    let may_go_back = db.is_repeating();
    let mut stream = db.edit::<StreamMut>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let body = stream.view().body;
    let old = body.counters;
    if last_id < old.max_deleted_id && !may_go_back {
        return too_small("current max_deleted_entry_id");
    } else if Some(last_id) < body.top_id() {
        return too_small("the target stream top item");
    } else if added.is_some_and(|added| added < old.length) {
        return Err(Error::new(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    let max_deleted_id = max_deleted_id.unwrap_or(old.max_deleted_id);
    stream.set_history(last_id, max_deleted_id, added.unwrap_or(old.entries_added));
    log_unwatched_as_sent(db, key, 1, args);
    db.notify(key, Class::STREAM, "xsetid");
    out.ok();
    Ok(())
}
