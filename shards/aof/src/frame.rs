//! The header lines of segments and frames.

use crate::{Generation, History, ShardId, WriteTicket};

/// The version of the manifest and the segments.
pub const FORMAT_VERSION: u64 = 1;

pub(crate) const FRAME_MARK: &[u8] = b"#F ";
/// What may fill the end of a segment. It is not zero, since a power cut leaves zeros.
pub(crate) const PADDING: u8 = b' ';
/// No header line is longer.
pub(crate) const MAX_LINE_BYTES: usize = 160;
const CHECKSUM_DIGITS: usize = 16;

/// Says which segment a file is. Checksums include it, so a frame is valid nowhere else.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SegmentId {
    pub history: History,
    pub generation: Generation,
    pub shard: ShardId,
}

impl SegmentId {
    pub(crate) fn header_line(&self) -> String {
        let Self { history, generation, shard } = self;
        format!(
            "#shardkeep-aof {FORMAT_VERSION} history {history} generation {generation} \
             shard {shard}\r\n"
        )
    }

    fn checksum(&self, offset: u64, fields: &[u8], body: &[u8]) -> [u8; CHECKSUM_DIGITS] {
        let binding = [self.history.0, self.generation.0, u64::from(self.shard.0), offset];
        let mut digest = crc64fast::Digest::new();
        digest.write(binding.map(u64::to_le_bytes).as_flattened());
        digest.write(fields);
        digest.write(body);
        let sum = digest.sum64();
        std::array::from_fn(|digit| b"0123456789abcdef"[(sum >> (60 - 4 * digit)) as usize & 15])
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameHeader {
    pub ticket: WriteTicket,
    /// The ticket's clock reading, in Unix time.
    pub time_ms: i64,
    /// How many shards have a frame for this ticket.
    pub parts: u16,
    /// The newest ticket known to be synced on all shards.
    pub synced: WriteTicket,
}

/// A header line as read, before its checksum is tested.
pub(crate) struct ParsedHeader {
    pub(crate) header: FrameHeader,
    pub(crate) line_len: usize,
    pub(crate) body_len: u64,
}

impl FrameHeader {
    /// Appends the header line of the frame that will lie at `offset` of segment `id`.
    pub(crate) fn encode(&self, out: &mut Vec<u8>, id: &SegmentId, offset: u64, body: &[u8]) {
        let start = out.len();
        out.extend_from_slice(FRAME_MARK);
        let Self { ticket, time_ms, parts, synced } = *self;
        for field in [ticket.0, time_ms as u64, u64::from(parts), synced.0, body.len() as u64] {
            out.extend_from_slice(itoa::Buffer::new().format(field).as_bytes());
            out.push(b' ');
        }
        let checksum = id.checksum(offset, &out[start..], body);
        out.extend_from_slice(&checksum);
        out.extend_from_slice(b"\r\n");
    }

    pub(crate) fn parse(bytes: &[u8]) -> Option<ParsedHeader> {
        let mut rest = bytes[..bytes.len().min(MAX_LINE_BYTES)].strip_prefix(FRAME_MARK)?;
        let mut line_len = FRAME_MARK.len() + CHECKSUM_DIGITS + 2;
        let mut field = || {
            let end = rest.iter().position(|byte| *byte == b' ')?;
            let number = u64::try_from(shardkeep_resp::parse_i64(&rest[..end])?).ok();
            rest = &rest[end + 1..];
            line_len += end + 1;
            number
        };
        let header = Self {
            ticket: WriteTicket(field()?),
            time_ms: field()? as i64,
            parts: u16::try_from(field()?).ok()?,
            synced: WriteTicket(field()?),
        };
        let body_len = field()?;
        let ends_well = rest.get(CHECKSUM_DIGITS..)?.starts_with(b"\r\n");
        ends_well.then_some(ParsedHeader { header, line_len, body_len })
    }
}

impl ParsedHeader {
    /// Whether `frame`, which this header starts, is what was written at `offset` of segment `id`.
    pub(crate) fn verify(&self, frame: &[u8], id: &SegmentId, offset: u64) -> bool {
        let (line, body) = frame.split_at(self.line_len);
        let (fields, checksum) = line.split_at(self.line_len - CHECKSUM_DIGITS - 2);
        checksum.starts_with(&id.checksum(offset, fields, body))
    }
}
