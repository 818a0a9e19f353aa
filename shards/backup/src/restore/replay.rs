//! Loads a line's snapshot, and replays its pieces up to a stop.

use std::sync::Arc;

use shardkeep_aof::{Merger, Unit, WriteTicket};
use shardkeep_commands::{Db, Settings, Shard};
use shardkeep_disk::File;
use shardkeep_keeper::load::{DumpOptions, Loader, Progress};

use super::{Attempt, Failure, RestoreError, Restored, spans_text};
use crate::timeline::{Moment, Timeline};
use crate::{Line, Piece, Record, Snapshot, load_piece, read_piece, verify_snapshot};

/// More than any server is given, and few enough that a damaged number costs little memory.
const DATABASES: u32 = 1 << 16;
const SHARDS: usize = 4;

/// A unit's ticket, and how many units of that ticket precede it.
type Place = (WriteTicket, usize);

/// The first write to leave out.
#[derive(Clone, Copy)]
pub(super) enum Stop {
    Never,
    After { moment: Moment, time_ms: i64 },
    At(Place),
}

impl Stop {
    fn follows(self, reading_ms: i64, place: Place) -> bool {
        match self {
            Self::Never => true,
            Self::After { moment, .. } => moment.includes(place.0, reading_ms),
            Self::At(first_left_out) => place < first_left_out,
        }
    }
}

/// Visits the commands of some tickets in the order in which they took effect.
pub fn for_each_unit(
    records: &[Record],
    mut visit: impl FnMut(Place, &Unit) -> Result<(), String>,
) -> Result<(), String> {
    let mut merger = Merger::default();
    for record in records {
        record
            .bodies
            .iter()
            .try_for_each(|it| merger.add_frame(it))
            .map_err(|it| it.to_string())?;
        let mut count = 0;
        merger.finish_ticket(record.time_ms, &mut |unit| {
            count += 1;
            visit((record.ticket, count - 1), unit)
        })?;
    }
    Ok(())
}

fn apply(shards: &mut [Shard], settings: &Settings, unit: &Unit) -> Result<(), String> {
    let mut db = Db::new(shards, SHARDS, settings, unit.time_ms.unwrap_or_default()).replaying();
    let mut reply = Vec::new();
    for (number, args) in unit.commands() {
        db.replay(number, args, &mut reply).map_err(|error| error.to_string())?;
    }
    drop(db);
    shards.iter_mut().for_each(|shard| drop(shard.keyspace.take_garbage()));
    Ok(())
}

impl Attempt<'_> {
    /// The inner error is for a file that has gone.
    fn open(&self, name: &str) -> Result<Result<Arc<dyn File>, String>, RestoreError> {
        let file = self.surroundings.open(name).map_err(RestoreError::Fetch)?;
        Ok(file.ok_or_else(|| format!("{name} is missing")))
    }

    /// Visits a piece's units up to ticket `last`.
    pub(super) fn visit_piece(
        &self,
        &(piece, last): &(Piece, WriteTicket),
        visit: impl FnMut(Place, &Unit) -> Result<(), String>,
    ) -> Result<(), Failure> {
        let damaged = |cause| Failure::Piece(piece, cause);
        let file = self.open(&piece.name())?.map_err(damaged)?;
        let bytes = load_piece(&piece, &*file).map_err(|error| damaged(error.to_string()))?;
        let mut records =
            read_piece(&piece, file.path(), &bytes).map_err(|error| damaged(error.to_string()))?;
        records.retain(|record| record.ticket <= last);
        let result = for_each_unit(&records, visit);
        Ok(result.map_err(|cause| RestoreError::Replay { name: piece.name(), cause })?)
    }

    fn load(&self, snapshot: Snapshot, settings: &Settings) -> Result<Vec<Shard>, Failure> {
        self.surroundings.say(&format!("Loading {}", snapshot.name()));
        let damaged = |cause| Failure::Snapshot(snapshot, cause);
        let file = self.open(&snapshot.name())?.map_err(damaged)?;
        verify_snapshot(file.clone()).map_err(|error| damaged(error.to_string()))?;
        let progress = Progress::default();
        let mut loader =
            Loader::new(self.workers, &progress, settings, self.sources.now_ms, SHARDS);
        let options =
            DumpOptions { keep_expired: true, verify_checksum: true, skip_module_data: false };
        loader.load_dump(file, options).map_err(|error| damaged(error.to_string()))?;
        Ok(loader.finish(SHARDS))
    }

    pub(super) fn replay(&self, line: &Line, stop: Stop) -> Result<Restored, Failure> {
        // A snapshot's own time may be wrong, so the pieces before it must agree.
        let usable = |snapshot: &&Snapshot| {
            let mut begun = line.pieces.iter().filter(|(it, _)| it.from.ticket < snapshot.ticket());
            let newest = begun.next_back().filter(|(it, _)| !it.is_clock_step());
            let is_whole = |last: WriteTicket| last <= snapshot.ticket();
            let known_ms = newest.map(|(it, last)| {
                if it.to.ticket == *last && is_whole(*last) { it.last_ms } else { it.first_ms }
            });
            let time_ms = snapshot.time_ms.max(known_ms.unwrap_or(i64::MIN));
            stop.follows(time_ms, (snapshot.ticket(), usize::MAX))
        };
        let snapshot = *line
            .snapshots
            .iter()
            .rfind(usable)
            .ok_or_else(|| RestoreError::NoSnapshot { spans: spans_text(self.lines) })?;
        let settings = Settings { databases: DATABASES, ..Settings::default() };
        let (mut shards, settings) = (self.load(snapshot, &settings)?, settings.for_replay());

        let mut pieces = line.pieces_after(&snapshot).to_vec();
        pieces.retain(|(piece, _)| !piece.is_clock_step());
        let begins = |piece: &Piece| (piece.from.ticket.next(), piece.first_ms);
        let count = pieces.partition_point(|(piece, _)| {
            piece.from.ticket < snapshot.ticket()
                || stop.follows(piece.first_ms, (begins(piece).0, 0))
        });
        let mut left_out = None;
        let (mut applied, mut reached) = (snapshot.ticket(), (snapshot.ticket(), snapshot.time_ms));
        for (index, piece) in pieces[..count].iter().enumerate() {
            if index % count.div_ceil(20) == 0 {
                self.surroundings.say(&format!("Replaying the log: {}%", index * 100 / count));
            }
            self.visit_piece(piece, |place, unit| {
                let this = (place.0, unit.time_ms.unwrap_or_default());
                if place.0 <= applied {
                } else if left_out.is_none() && stop.follows(this.1, place) {
                    apply(&mut shards, &settings, unit)?;
                    reached = this;
                } else {
                    left_out.get_or_insert(this);
                }
                Ok(())
            })?;
            applied = piece.1;
        }

        let time_ms = match stop {
            Stop::After { moment, time_ms } => {
                let left_out = left_out.or(pieces.get(count).map(|(piece, _)| begins(piece)));
                if left_out.is_some_and(|(ticket, ms)| moment.may_include(ticket, ms)) {
                    let (reason, spans) =
                        (": the clock was wrong around then", spans_text(self.lines));
                    return Err(RestoreError::NotCovered { time_ms, reason, spans }.into());
                }
                time_ms
            }
            _ => Timeline::of(line, Some(self.sources.now_ms)).true_ms(reached.0, reached.1),
        };
        Ok(Restored { shards, time_ms })
    }
}
