//! The header lines of segments and frames.

use shardkeep_resp::Stretch;

use crate::{Body, Generation, History, ShardId, WriteTicket};

/// The version of the manifest and the segments. Format 1 has no meetings, and formats 1 and 2 have
/// another [`Placement`].
pub const FORMAT_VERSION: u64 = 3;

/// How the slots of Redis Cluster are spread over the shards that wrote a segment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Placement {
    /// Each shard has one range of slots.
    Ranges,
    /// The slots are dealt out one by one, so any range of them is spread evenly.
    #[default]
    Dealt,
}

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
        self.header_line_of(FORMAT_VERSION)
    }

    fn header_line_of(&self, version: u64) -> String {
        let Self { history, generation, shard } = self;
        format!(
            "#shardkeep-aof {version} history {history} generation {generation} shard {shard}\r\n"
        )
    }

    /// The segment's placement, if `bytes` start with its header line in any format. Those are all
    /// equally long.
    pub(crate) fn heads(&self, bytes: &[u8]) -> Option<Placement> {
        let is_in = |version: &u64| bytes.starts_with(self.header_line_of(*version).as_bytes());
        let version = (1..=FORMAT_VERSION).find(is_in)?;
        Some(if version < 3 { Placement::Ranges } else { Placement::Dealt })
    }
}

/// The checksum of a frame, whose body may come in pieces.
pub(crate) struct FrameSum(crc64fast::Digest);

impl FrameSum {
    fn new(id: &SegmentId, placement: Placement, offset: u64, fields: &[u8]) -> Self {
        // A header line whose version is damaged must not send keys to the wrong shards.
        let shard = u64::from(id.shard.0) | u64::from(placement == Placement::Dealt) << 32;
        let binding = [id.history.0, id.generation.0, shard, offset];
        let mut digest = crc64fast::Digest::new();
        digest.write(binding.map(u64::to_le_bytes).as_flattened());
        digest.write(fields);
        Self(digest)
    }

    #[inline]
    pub(crate) fn add(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    fn digits(&self) -> [u8; CHECKSUM_DIGITS] {
        let sum = self.0.sum64();
        std::array::from_fn(|digit| b"0123456789abcdef"[(sum >> (60 - 4 * digit)) as usize & 15])
    }

    /// Whether it is the one in the frame's header `line`.
    pub(crate) fn is_in(&self, line: &[u8]) -> bool {
        line[..line.len() - 2].ends_with(&self.digits())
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
    /// Appends all that precedes the body of the frame that will lie at `offset` of segment `id`.
    pub(crate) fn encode(&self, out: &mut Vec<u8>, id: &SegmentId, offset: u64, body: &Body) {
        let (start, len) = (out.len(), body.meetings.len() + body.len_bytes());
        out.extend_from_slice(FRAME_MARK);
        let Self { ticket, time_ms, parts, synced } = *self;
        for field in [ticket.0, time_ms as u64, u64::from(parts), synced.0, len as u64] {
            out.extend_from_slice(itoa::Buffer::new().format(field).as_bytes());
            out.push(b' ');
        }
        let mut sum = FrameSum::new(id, Placement::default(), offset, &out[start..]);
        sum.add(&body.meetings);
        body.splices.stretches(&body.bytes).map(Stretch::bytes).for_each(|bytes| sum.add(bytes));
        out.extend_from_slice(&sum.digits());
        out.extend_from_slice(b"\r\n");
        out.extend_from_slice(&body.meetings);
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
    /// Starts the checksum of the `frame` that this header starts, at `offset` of segment `id`.
    pub(crate) fn begin_sum(
        &self,
        frame: &[u8],
        id: &SegmentId,
        placement: Placement,
        offset: u64,
    ) -> FrameSum {
        FrameSum::new(id, placement, offset, &frame[..self.line_len - CHECKSUM_DIGITS - 2])
    }
}
