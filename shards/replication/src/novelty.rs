//! The commands of the stream that some replicas do not know, and what they get instead.
//!
//! All replicas count the same offsets, so a stand-in has exactly the length of its command. It is
//! padded with empty lines, which every server passes over.

use std::ops::Range;

use shardkeep_rdb::{Dialect, Flavour, Kind, ValueType, dump, write};
use shardkeep_resp::{Args, Limits, RequestParser, put_command};

/// What a replica must have to take a command as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Need {
    FieldExpiry,
    /// The stream state that came with this RDB version. A server without it loses no entry.
    StreamState(u16),
    /// With its RDB version, and whether it is a stream long enough to depend on the flavour.
    Payload(u16, bool),
}

/// One such command.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Novelty {
    /// Where it is in the stream.
    pub place: Range<u64>,
    need: Need,
}

impl Novelty {
    /// For a command that starts at `offset`.
    #[inline]
    pub fn of(args: Args, offset: usize) -> Option<Self> {
        let name = args.get(0).filter(|name| name.len() >= "xnack".len())?;
        let is = |other: &str| name.eq_ignore_ascii_case(other.as_bytes());
        let need = if is("hpexpireat") || is("hpersist") || is("hsetex") {
            Need::FieldExpiry
        } else if is("xidmprecord") || is("xcfgset") {
            Need::StreamState(ValueType::Stream4.oldest_version())
        } else if is("xnack") {
            Need::StreamState(ValueType::Stream5.oldest_version())
        } else if is("restore") {
            let payload = args.get(3)?;
            let (version, is_long_stream) = (dump::version(payload)?, is_long_stream(payload));
            let is_common = Dialect::REDIS_7_0.reads(version) && !is_long_stream;
            (!is_common).then_some(Need::Payload(version, is_long_stream))?
        } else {
            return None;
        };
        Some(Self { place: offset as u64..(offset + args.encoded().len()) as u64, need })
    }

    /// Those among whole commands that came from a primary.
    pub fn all_in(stream: &[u8], found: &mut Vec<Self>) {
        let (mut parser, mut offset) = (RequestParser::default(), 0);
        while let Ok(Some(request)) = parser.parse(&stream[offset..], Limits::NONE) {
            found.extend(Self::of(request.args, offset));
            offset += request.consumed;
        }
    }

    pub fn shifted_by(self, offset: u64) -> Self {
        Self { place: self.place.start + offset..self.place.end + offset, ..self }
    }

    pub fn is_known_to(&self, dialect: Dialect) -> bool {
        match self.need {
            Need::FieldExpiry => dialect.has_field_expiry(),
            Need::StreamState(version) | Need::Payload(version, false) => dialect.reads(version),
            Need::Payload(version, true) => dialect.reads(version) && dialect.reads_all_streams(),
        }
    }

    /// What a replica that does not know `command` gets. `None` if nothing will do.
    pub fn stand_in(&self, command: &[u8], dialect: Dialect) -> Option<Vec<u8>> {
        let mut shorter = Vec::new();
        match self.need {
            Need::FieldExpiry => return None,
            Need::StreamState(_) => put_command(&mut shorter, &[b"PING"]),
            Need::Payload(..) => {
                let mut parser = RequestParser::default();
                let args = parser.parse(command, Limits::NONE).ok()??.args;
                let payload = translated_payload(&args[3], dialect)?;
                let mut words: Vec<_> = args.from(0).collect();
                words[3] = &payload;
                put_command(&mut shorter, &words);
            }
        }
        let padding = vec![b'\n'; command.len().checked_sub(shorter.len())?];
        Some([padding, shorter].concat())
    }
}

fn is_long_stream(payload: &[u8]) -> bool {
    const SHORTEST_STRING_IN_DOUBT: usize = 16_378;
    payload.len() > SHORTEST_STRING_IN_DOUBT
        && ValueType::from_byte(payload[0], Flavour::Redis)
            .is_some_and(|it| it.kind() == Kind::Stream)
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
