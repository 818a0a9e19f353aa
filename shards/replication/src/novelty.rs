//! The commands of the stream that some replicas do not know, and what they get instead.
//!
//! All replicas count the same offsets, so a stand-in takes exactly the place of its command. Both may
//! be padded with empty lines, which every server passes over: the command where its stand-in may be
//! longer, and the stand-in where it is shorter.

use std::ops::Range;

use shardkeep_rdb::stream::Group;
use shardkeep_rdb::{Dialect, Flavour, Kind, ValueType, dump, write};
use shardkeep_resp::{Args, Limits, RequestParser, parse_i64, put_command};

/// What XCLAIM may take beyond the XNACK that it stands in for.
const CLAIM_ROOM_BYTES: usize = 112;
/// For the consumers that a stream's released entries get.
const HEIRS_ROOM_BYTES: usize = 512;

/// What a replica must have to take a command as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Need {
    FieldExpiry,
    Idempotency,
    Release,
    /// With its RDB version.
    Payload(u16),
    StreamPayload(u16),
}

/// One such command.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Novelty {
    /// Where it is in the stream, with its padding.
    pub place: Range<u64>,
    need: Need,
}

impl Novelty {
    /// For a command that starts at `offset`, without padding.
    #[inline]
    pub fn of(args: Args, offset: usize) -> Option<Self> {
        let name = args.get(0).filter(|name| name.len() >= "xnack".len())?;
        let is = |other: &str| name.eq_ignore_ascii_case(other.as_bytes());
        let need = if is("hpexpireat") || is("hpersist") || is("hsetex") {
            Need::FieldExpiry
        } else if is("xidmprecord") || is("xcfgset") {
            Need::Idempotency
        } else if is("xnack") {
            Need::Release
        } else if is("restore") {
            need_of_payload(args.get(3)?)?
        } else {
            return None;
        };
        Some(Self { place: offset as u64..(offset + args.encoded().len()) as u64, need })
    }

    /// Appends the padding that goes before the command.
    pub(crate) fn padded(mut self, out: &mut Vec<u8>) -> Self {
        let room_bytes = match self.need {
            Need::Release => CLAIM_ROOM_BYTES,
            Need::StreamPayload(version) if !Dialect::REDIS_8_6.reads(version) => HEIRS_ROOM_BYTES,
            _ => 0,
        };
        out.resize(out.len() + room_bytes, b'\n');
        self.place.end += room_bytes as u64;
        self
    }

    /// Those among whole commands that came from a primary.
    pub fn all_in(stream: &[u8], found: &mut Vec<Self>) {
        let (mut parser, mut start, mut offset) = (RequestParser::default(), 0, 0);
        while let Ok(Some(request)) = parser.parse(&stream[offset..], Limits::NONE) {
            offset += request.consumed;
            if !request.args.is_empty() {
                let place = std::mem::replace(&mut start, offset) as u64..offset as u64;
                found.extend(Self::of(request.args, 0).map(|novelty| Self { place, ..novelty }));
            }
        }
    }

    pub fn shifted_by(self, offset: u64) -> Self {
        Self { place: self.place.start + offset..self.place.end + offset, ..self }
    }

    pub fn is_known_to(&self, dialect: Dialect) -> bool {
        match self.need {
            Need::FieldExpiry => dialect.has_field_expiry(),
            Need::Idempotency => dialect.reads(ValueType::Stream4.oldest_version()),
            Need::Release => dialect.reads(ValueType::Stream5.oldest_version()),
            Need::Payload(version) => dialect.reads(version),
            Need::StreamPayload(version) => dialect.reads(version) && dialect.reads_all_streams(),
        }
    }

    /// What a server that does not know the command gets. `None` if nothing will do.
    pub fn substitute(&self, args: Args, dialect: Dialect) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        match self.need {
            Need::FieldExpiry => return None,
            Need::Idempotency => put_command(&mut out, &[b"PING"]),
            Need::Release => put_command(&mut out, &claim_for_heir(args)?),
            Need::Payload(_) | Need::StreamPayload(_) => {
                let payload = translated_payload(&args[3], dialect)?;
                let mut words: Vec<_> = args.from(0).collect();
                words[3] = &payload;
                put_command(&mut out, &words);
            }
        }
        Some(out)
    }

    /// The substitute for the bytes at its place, and as long as those.
    pub fn stand_in(&self, bytes: &[u8], dialect: Dialect) -> Option<Vec<u8>> {
        let mut parser = RequestParser::default();
        let args = parser.parse(bytes.trim_ascii_start(), Limits::NONE).ok()??.args;
        let substitute = self.substitute(args, dialect)?;
        Some([vec![b'\n'; bytes.len().checked_sub(substitute.len())?], substitute].concat())
    }
}

fn need_of_payload(payload: &[u8]) -> Option<Need> {
    let version = dump::version(payload)?;
    match ValueType::from_byte(payload[0], Flavour::of_version(version)).map(ValueType::kind) {
        Some(Kind::Stream) => Some(Need::StreamPayload(version)),
        _ => (!Dialect::REDIS_7_0.reads(version)).then_some(Need::Payload(version)),
    }
}

/// Gives an XNACK's entries to [`Group::HEIR`], idle for so long that any claim takes them.
fn claim_for_heir<'a>(args: Args<'a>) -> Option<Vec<&'a [u8]>> {
    const MOST_DELIVERIES: &[u8] = b"9223372036854775807";
    let is = |at: usize, word: &str| args.at(at).eq_ignore_ascii_case(word.as_bytes());
    let mut words = vec![b"XCLAIM", args.get(1)?, args.get(2)?, Group::HEIR, b"0"];
    let (mut at, mut is_forced) = (4, false);
    let mut count = args.get(3)?.eq_ignore_ascii_case(b"fatal").then_some(MOST_DELIVERIES);
    while at < args.len() {
        if is(at, "ids") {
            let ids = usize::try_from(parse_i64(args.get(at + 1)?)?).ok()?;
            words.truncate(5);
            words.extend(args.from(at + 2).take(ids));
            at = at.checked_add(ids)? + 2;
        } else if is(at, "retrycount") {
            (count, at) = (Some(args.get(at + 1)?), at + 2);
        } else {
            (is_forced, at) = (true, at + 1);
        }
    }
    words.extend([&b"TIME"[..], b"0", b"JUSTID"]);
    words.extend(count.into_iter().flat_map(|count| [b"RETRYCOUNT", count]));
    words.extend(is_forced.then_some(&b"FORCE"[..]));
    Some(words)
}

fn translated_payload(payload: &[u8], dialect: Dialect) -> Option<Vec<u8>> {
    let (value_type, raw) = dump::open(payload).ok()?;
    if dialect.reads(dump::version(payload)?) && dialect.takes(value_type, raw) {
        return Some(payload.to_vec());
    }
    let (mut value, mut out) = (Vec::new(), Vec::new());
    write::value_type(&mut out, dialect.translate(value_type, raw, &mut value).ok()?);
    out.extend_from_slice(&value);
    dump::seal(&mut out, 0, dialect.version());
    Some(out)
}

#[cfg(test)]
mod tests {
    use shardkeep_resp::CommandList;

    use super::*;

    #[test]
    fn every_xnack_has_room_for_its_claim_here_and_further_down_a_chain() {
        for options in ["SILENT IDS 1 1", "FATAL IDS 2 1 2 FORCE", "FAIL RETRYCOUNT 7 IDS 1 1"] {
            let line = format!("XNACK s g {options}");
            let (command, mut stream) =
                (CommandList::of(&Vec::from_iter(line.split(' '))), Vec::new());
            let novelty = Novelty::of(command.get(0), 0).unwrap().padded(&mut stream);
            stream.extend_from_slice(command.get(0).encoded());
            let stand_in = novelty.stand_in(&stream, Dialect::REDIS_8_6).unwrap();
            assert_eq!(stand_in.len(), stream.len());

            let mut relayed = Vec::new();
            Novelty::all_in(&stream, &mut relayed);
            assert_eq!(relayed, [novelty]);
        }
    }
}
