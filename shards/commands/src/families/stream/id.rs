//! Stream ids as text.

use std::ops::{Deref, RangeInclusive};

use shardkeep_store::value::StreamId;
use smallvec::SmallVec;

use crate::{Error, Result};

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");
const LONGEST_BYTES: usize = 127;

pub(super) type Ids = SmallVec<[StreamId; 8]>;

/// `ms-sequence`, or `ms` for its first id.
pub(super) fn exact(arg: &[u8]) -> Result<StreamId> {
    with_default(arg, 0)
}

pub(super) fn all_exact<'a>(args: impl Iterator<Item = &'a [u8]>) -> Result<Ids> {
    args.map(exact).collect()
}

/// Also takes `-` and `+`.
pub(super) fn or_extreme(arg: &[u8], default_sequence: u64) -> Result<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(arg, default_sequence),
    }
}

/// The first id of an interval. After `(` the id itself is left out.
pub(super) fn start(arg: &[u8]) -> Result<StreamId> {
    let Some(excluded) = arg.strip_prefix(b"(") else { return or_extreme(arg, 0) };
    exact(excluded)?.successor().ok_or(Error::new("ERR invalid start ID for the interval"))
}

pub(super) fn interval(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>> {
    let first = start(first)?;
    let last = match last.strip_prefix(b"(") {
        Some(excluded) => with_default(excluded, u64::MAX)?.predecessor(),
        None => Some(or_extreme(last, u64::MAX)?),
    };
    Ok(first..=last.ok_or(Error::new("ERR invalid end ID for the interval"))?)
}

fn with_default(arg: &[u8], sequence: u64) -> Result<StreamId> {
    if arg.len() > LONGEST_BYTES {
        return Err(INVALID);
    }
    match arg.iter().position(|byte| *byte == b'-') {
        Some(at) => Ok(StreamId { ms: number(&arg[..at])?, sequence: number(&arg[at + 1..])? }),
        None => Ok(StreamId { ms: number(arg)?, sequence }),
    }
}

/// Unlike other integers, these may have leading space, a plus sign and leading zeros.
pub(super) fn number(text: &[u8]) -> Result<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

/// XSETID takes a MAXDELETEDID of 0-0 for no change, but the log must be able to undo what an XDEL
/// did to that id. So it has this spelling, which other servers read as any 0-0.
pub(super) const NONE_DELETED: &[u8] = b"00-00";

/// For a logged XSETID.
pub(crate) fn max_deleted_text(id: StreamId) -> Vec<u8> {
    if id == StreamId::MIN { NONE_DELETED.to_vec() } else { text(id).to_vec() }
}

pub(crate) struct IdText {
    bytes: [u8; 41],
    len: usize,
}

#[inline]
pub(crate) fn text(id: StreamId) -> IdText {
    let mut text = IdText { bytes: [b'-'; 41], len: 0 };
    let mut put = |at: usize, number: u64| {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        text.bytes[at..at + digits.len()].copy_from_slice(digits);
        at + digits.len()
    };
    let dash = put(0, id.ms);
    text.len = put(dash + 1, id.sequence);
    text
}

impl Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}
