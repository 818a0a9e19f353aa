//! Lets a survey verify a generation's segments side by side.
//!
//! Whether a ticket is whole depends on all segments. So each is summed up by itself, in *runs* of tickets: a
//! frame counts as one part in `parts` of its ticket. A run is whole if its sums from all segments add up to
//! its length. The survey skips the runs that are whole and synced, and walks only through the rest.

use crate::reader::BLOCK_BYTES;
use crate::{GenerationEntry, LogDir, LogError, SegmentReader, ShardId, WriteTicket};

/// A run has this many tickets for each shard, so a digest is far shorter than its segment.
const TICKETS_A_SHARD: u64 = 8;
/// What a whole ticket adds at least. Rounding up a run's shares adds less than one share.
const WHOLE: u64 = 1 << 40;

/// The valid frames at the start of one segment.
pub struct SegmentDigest {
    /// Those in which it has frames.
    runs: Vec<Run>,
    end: u64,
}

struct Run {
    number: u64,
    offset: u64,
    shares: u64,
    /// The newest ticket that its frames say was synced.
    synced: WriteTicket,
}

fn run_len(entry: &GenerationEntry) -> u64 {
    TICKETS_A_SHARD * entry.shards as u64
}

impl SegmentDigest {
    /// For a generation that follows the ticket `after`.
    pub fn of(
        dir: &LogDir,
        entry: &GenerationEntry,
        after: WriteTicket,
        shard: ShardId,
    ) -> Result<Self, LogError> {
        let mut segment = SegmentReader::open_at(dir, entry, shard, 0, BLOCK_BYTES)?;
        let (mut runs, mut previous) = (Vec::<Run>::new(), after);
        while let Some((header, _)) = segment.frame()
            && header.ticket > previous
            && entry.last.is_none_or(|last| header.ticket <= last)
        {
            let (number, offset) =
                ((header.ticket.0 - after.0 - 1) / run_len(entry), segment.offset());
            if runs.last().is_none_or(|run| run.number < number) {
                runs.push(Run { number, offset, shares: 0, synced: after });
            }
            let run = runs.last_mut().expect("it has one now");
            run.shares += WHOLE.div_ceil(header.parts.max(1).into());
            (run.synced, previous) = (run.synced.max(header.synced), header.ticket);
            segment.advance()?;
        }
        Ok(Self { runs, end: segment.offset() })
    }
}

/// A ticket up to which all are whole and synced, with at least one whole ticket after it, and where each
/// segment goes on from there. `synced` is known to be so from elsewhere.
pub(crate) fn skip(
    entry: &GenerationEntry,
    after: WriteTicket,
    mut synced: WriteTicket,
    digests: &[SegmentDigest],
) -> (WriteTicket, Vec<u64>) {
    let mut rests: Vec<_> = digests.iter().map(|digest| &digest.runs[..]).collect();
    let (len, mut whole_runs) = (run_len(entry), 0);
    loop {
        let (mut shares, mut said_synced) = (0, synced);
        for rest in &mut rests {
            if let Some(run) = rest.first().filter(|run| run.number == whole_runs) {
                (shares, said_synced) = (shares + run.shares, said_synced.max(run.synced));
                *rest = &rest[1..];
            }
        }
        if shares / WHOLE != len {
            break;
        }
        (whole_runs, synced) = (whole_runs + 1, said_synced);
    }
    let skipped = whole_runs.saturating_sub(1).min(synced.0.saturating_sub(after.0) / len);
    let offset = |SegmentDigest { runs, end }: &SegmentDigest| {
        runs.get(runs.partition_point(|run| run.number < skipped)).map_or(*end, |run| run.offset)
    };
    (WriteTicket(after.0 + skipped * len), digests.iter().map(offset).collect())
}
