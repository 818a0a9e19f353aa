//! Copies a log's tickets into an archive. It only reads the log, which may be in use.

use std::collections::HashMap;

use shardkeep_aof::{
    Generation, GenerationEntry, GenerationReader, History, LogDir, LogError, Manifest, WriteTicket,
};

use crate::piece::Draft;
use crate::{Archive, Kind, Point, Result, Snapshot};

const PIECE_BYTES: usize = 16 << 20;

/// Remembers how far it has read. A new one finds that out again from the archive.
#[derive(Default)]
pub struct Harvester {
    /// The last ticket read of each generation, and where each segment goes on.
    read: HashMap<(History, Generation), (WriteTicket, Vec<u64>)>,
}

fn base_point(manifest: &Manifest) -> Point {
    let ticket = manifest.base.ticket;
    let parent = manifest.parent.filter(|(_, shared)| *shared == ticket).map(|(it, _)| it);
    let first = manifest.generations.first().map(|entry| entry.history);
    Point { history: parent.or(first).unwrap_or(manifest.history), ticket }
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
        let mut point = base_point(manifest);
        for entry in &manifest.generations {
            point = self.harvest_generation(dir, entry, point, limit, archive)?;
        }
        self.read.retain(|(_, generation), _| *generation >= manifest.base.generation);
        Ok(point)
    }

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
                (Point { history, ticket }, GenerationReader::resume(dir, entry, ticket, offsets)?)
            }
            None => (start, GenerationReader::open(dir, entry, start.ticket)?),
        };
        let (mut draft, mut archived) = (None, WriteTicket::default());
        let next = |reader: &GenerationReader| reader.ticket().filter(|it| it.ticket <= limit);
        while let Some(header) = next(&reader) {
            let to = Point { history, ticket: header.ticket };
            if draft.is_none() && to.ticket > archived {
                let holding = archive.catalogue().pieces.iter().find(|it| {
                    it.to.history == history && it.from.ticket < to.ticket && to <= it.to
                });
                match holding {
                    Some(piece) => archived = piece.to.ticket,
                    None => draft = Some(Draft::new(point, header.time_ms)),
                }
            }
            if let Some(draft) = &mut draft {
                let bodies: Vec<_> = reader.frames().map(|(.., body)| body).collect();
                draft.push(to, header.time_ms, &bodies);
            }
            point = to;
            reader.advance().map_err(LogError::from)?;
            let is_last = next(&reader).is_none();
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
        // The manifest's clock and the next ticket's both come after all that the base holds.
        let mut time_ms = manifest.clock_ms;
        if let Some(entry) = manifest.generations.first()
            && let Ok(reader) = GenerationReader::open(dir, entry, manifest.base.ticket)
            && let Some(header) = reader.ticket()
        {
            time_ms = time_ms.min(header.time_ms);
        }
        let snapshot = Snapshot { time_ms, kind: Kind::Base, point: Some(base_point(manifest)) };
        self.add_snapshot(snapshot, &dir.base_path(manifest.base.generation))
    }

    /// Adds a log's base, unless the archive leads to that state or to `reached` already.
    pub fn anchor(&mut self, dir: &LogDir, manifest: &Manifest, reached: Point) -> Result<()> {
        let lines = self.catalogue().lines();
        let is_anchored = lines.iter().any(|it| it.has(reached) || it.has(base_point(manifest)));
        if is_anchored { Ok(()) } else { self.add_base(dir, manifest) }
    }
}
