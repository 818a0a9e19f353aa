//! Copies a log's tickets into an archive. It only reads the log, which may be in use.

use std::collections::HashMap;

use shardkeep_aof::{
    CLOCK_STEP_MS, Generation, GenerationEntry, GenerationReader, History, LogDir, LogError,
    Manifest, Provenance, Relation, SegmentReader, WriteTicket,
};

use crate::piece::Draft;
use crate::{Archive, Kind, Point, Result, Snapshot};

const PIECE_BYTES: usize = 16 << 20;

/// Remembers how far it has read. A new one finds that out again from the archive.
#[derive(Default)]
pub struct Harvester {
    /// The last ticket read of each generation, and where each segment goes on.
    read: HashMap<(History, Generation), (WriteTicket, Vec<u64>)>,
    waits_for_mark: bool,
}

fn base_point(dir: &LogDir, manifest: &Manifest) -> Point {
    let ticket = manifest.base.ticket;
    let provenance = dir.base_header(manifest).ok().and_then(|header| header.provenance);
    if let Some(Provenance { relation: Relation::At(history, _), .. }) = provenance {
        return Point { history, ticket };
    }
    // This guess changes as restarts go by.
    let parent = manifest.parent.filter(|(_, shared)| *shared == ticket).map(|(it, _)| it);
    let first = manifest.generations.first().map(|entry| entry.history);
    Point { history: parent.or(first).unwrap_or(manifest.history), ticket }
}

/// Tells a fault of the log's disk from one of the archive's.
fn copy_body(segment: &SegmentReader, draft: &mut Draft) -> Result<()> {
    let mut appended = Ok(());
    draft.begin_body(segment.body_len());
    segment.read_body(|bytes| {
        appended = std::mem::replace(&mut appended, Ok(())).and_then(|()| draft.append(bytes));
        Ok::<_, LogError>(())
    })?;
    Ok(appended?)
}

impl Harvester {
    /// Archives the whole tickets up to `limit` that `archive` lacks, and returns the point reached.
    pub fn harvest(
        &mut self,
        dir: &LogDir,
        manifest: &Manifest,
        limit: WriteTicket,
        archive: &mut Archive,
    ) -> Result<Point> {
        let mut point = base_point(dir, manifest);
        self.waits_for_mark = false;
        for entry in &manifest.generations {
            let reached = self.harvest_generation(dir, entry, point, limit, archive);
            point = reached.inspect_err(|_| archive.discard_unfinished())?;
        }
        self.read.retain(|(_, generation), _| *generation >= manifest.base.generation);
        Ok(point)
    }

    /// Whether the last harvest stopped a ticket short, so as not to part the two marks of a step.
    pub(crate) fn waits_for_mark(&self) -> bool {
        self.waits_for_mark
    }

    /// A step of the clock gets a piece of its own, and the times in any other piece only rise.
    fn harvest_generation(
        &mut self,
        dir: &LogDir,
        entry: &GenerationEntry,
        start: Point,
        limit: WriteTicket,
        archive: &mut Archive,
    ) -> Result<Point> {
        let (history, key) = (entry.history, (entry.history, entry.generation));
        let (mut point, mut reader) = match self.read.get(&key) {
            Some(&(ticket, ref offsets)) => {
                (Point { history, ticket }, GenerationReader::skim(dir, entry, ticket, offsets)?)
            }
            None => (start, GenerationReader::skim(dir, entry, start.ticket, &[])?),
        };
        let (mut draft, mut archived) = (None, WriteTicket::default());
        let next = |reader: &GenerationReader| reader.ticket().filter(|it| it.ticket <= limit);
        let is_mark =
            |reader: &GenerationReader| reader.frames().all(|(it, ..)| it.body_len() == 0);
        let mut is_in_step = false;
        while let Some(header) = next(&reader) {
            let is_marked = is_mark(&reader);
            is_in_step = is_marked && !is_in_step;
            if is_in_step && header.ticket == limit && entry.last != Some(limit) {
                self.waits_for_mark = true;
                break;
            }
            let to = Point { history, ticket: header.ticket };
            if draft.is_none() && to.ticket > archived {
                let holding = archive.catalogue().pieces.iter().find(|it| {
                    it.to.history == history && it.from.ticket < to.ticket && to <= it.to
                });
                match holding {
                    Some(piece) => archived = piece.to.ticket,
                    None => draft = Some(archive.begin_piece(point, header.time_ms)?),
                }
            }
            if let Some(draft) = &mut draft {
                draft.begin_ticket(to, header.time_ms, header.parts);
                reader.frames().try_for_each(|(segment, ..)| copy_body(segment, draft))?;
            }
            point = to;
            reader.advance().map_err(LogError::from)?;
            let is_last = next(&reader).is_none_or(|next| {
                let has_stepped_back = next.time_ms < header.time_ms - CLOCK_STEP_MS as i64;
                if is_in_step {
                    !is_mark(&reader)
                } else {
                    is_marked || is_mark(&reader) || has_stepped_back
                }
            });
            if is_last || draft.as_ref().is_some_and(|draft| draft.len() >= PIECE_BYTES) {
                draft.take().map_or(Ok(()), |draft| archive.add_piece(draft))?;
                self.read.insert(key, (point.ticket, reader.offsets()));
            }
        }
        Ok(point)
    }
}

impl Archive {
    /// Adds a log's base as a snapshot.
    pub fn add_base(&mut self, dir: &LogDir, manifest: &Manifest) -> Result<()> {
        let time_ms = match dir.base_header(manifest).ok().and_then(|header| header.provenance) {
            Some(provenance) => provenance.time_ms,
            // The manifest's clock and the next ticket's both come after all that the base holds.
            None => {
                let first = manifest.generations.first();
                let reader = first
                    .and_then(|it| GenerationReader::skim(dir, it, manifest.base.ticket, &[]).ok());
                let next_ms =
                    reader.and_then(|reader| reader.ticket()).map(|header| header.time_ms);
                manifest.clock_ms.min(next_ms.unwrap_or(i64::MAX))
            }
        };
        let snapshot =
            Snapshot { time_ms, kind: Kind::Base, point: Some(base_point(dir, manifest)) };
        self.add_snapshot(snapshot, &dir.base_path(manifest.base.generation))
    }

    /// Adds a log's base, unless the archive leads to that state or to `reached` already.
    pub fn anchor(&mut self, dir: &LogDir, manifest: &Manifest, reached: Point) -> Result<()> {
        let (lines, base) = (self.catalogue().lines(), base_point(dir, manifest));
        let is_anchored = lines.iter().any(|it| it.has(reached) || it.has(base));
        if is_anchored { Ok(()) } else { self.add_base(dir, manifest) }
    }
}
