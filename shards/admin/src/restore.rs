//! `restore`: loads a snapshot, replays the log up to a moment, and writes the result as a dump.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use shardkeep_aof::{Merger, Unit, WriteTicket};
use shardkeep_backup::{
    Line, Piece, Point, Record, Snapshot, load_piece, read_piece, verify_snapshot,
};
use shardkeep_disk::{Disk, OsDisk};

use super::data::Data;
use super::dump_writer::write_dump;
use super::moment::parse_moment;
use super::shelf::{Origin, Shelf, line_text};
use super::source::{Names, open};
use super::{Target, now_ms, time_text};

#[derive(clap::Args)]
pub struct Restore {
    /// The server's directory, which has the writes that are not backed up yet.
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    origin: Origin,
    /// Keep the writes up to this time: RFC 3339, a local time, or "15 minutes ago".
    #[arg(long, value_name = "TIME", conflicts_with = "before_last")]
    to: Option<String>,
    /// Stop before the last logged command of this name, or before its transaction.
    #[arg(long, value_name = "COMMAND")]
    before_last: Option<String>,
    /// The directory to make. It must be missing or empty.
    #[arg(long, value_name = "PATH")]
    into: PathBuf,
    #[command(flatten)]
    names: Names,
}

/// A unit's ticket, and how many units of that ticket precede it.
type Place = (WriteTicket, usize);

/// The first write to leave out.
#[derive(Clone, Copy)]
enum Stop {
    Never,
    After { time_ms: i64 },
    At(Place),
}

enum Failure {
    /// Another way may lead around the file.
    Snapshot(Snapshot, anyhow::Error),
    Piece(Piece, anyhow::Error),
    Fatal(anyhow::Error),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Fatal(error)
    }
}

pub fn read(piece: &Piece, path: &Path) -> anyhow::Result<Vec<u8>> {
    Ok(load_piece(piece, &*open(path)?)?)
}

pub fn for_each_unit(
    records: &[Record],
    mut visit: impl FnMut(Place, &Unit) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut merger = Merger::default();
    for record in records {
        record.bodies.iter().try_for_each(|body| merger.add_frame(body))?;
        let mut count = 0;
        merger.finish_ticket(record.time_ms, &mut |unit| {
            count += 1;
            visit((record.ticket, count - 1), unit)
        })?;
    }
    Ok(())
}

/// Visits a piece's units up to ticket `last`.
fn visit_piece(
    shelf: &Shelf,
    &(piece, last): &(Piece, WriteTicket),
    visit: impl FnMut(Place, &Unit) -> anyhow::Result<()>,
) -> Result<(), Failure> {
    let path = shelf.fetch(&piece.name())?;
    let bytes = read(&piece, &path).map_err(|error| Failure::Piece(piece, error))?;
    let mut records =
        read_piece(&piece, &path, &bytes).map_err(|error| Failure::Piece(piece, error.into()))?;
    records.retain(|record| record.ticket <= last);
    let result = for_each_unit(&records, visit);
    Ok(result.map_err(|error| anyhow!("{} cannot be replayed: {error}", piece.name()))?)
}

fn spans_text(lines: &[Line]) -> String {
    let spans: String = lines.iter().map(|line| format!("\n  {}", line_text(line))).collect();
    format!("What can be restored:{}", if spans.is_empty() { " nothing" } else { &spans })
}

impl Restore {
    pub fn run(self) -> anyhow::Result<()> {
        ensure!(
            self.dir.is_some() || self.origin.is_given(),
            "give --dir, --backup-dir or --remote"
        );
        let to = self.to.as_deref().map(|text| parse_moment(text, &jiff::ZonedDateTime::now()));
        let to_ms = to.transpose()?.map(|time| time.as_millisecond());
        let into = std::path::absolute(&self.into)?;
        ensure!(OsDisk.list(&into)?.is_empty(), "{} is not empty: choose another", into.display());
        let unwritable = |error| anyhow!("cannot write in {}: {error}", into.display());
        fs::create_dir_all(&into).map_err(unwritable)?;
        let mut shelf = self.origin.open(tempfile::tempdir_in(&into).map_err(unwritable)?)?;
        if let Some(dir) = &self.dir {
            ensure!(dir.exists(), "{} does not exist: leave out --dir", dir.display());
            if let Err(error) =
                self.names.find(dir).and_then(|place| shelf.add_server(&place, &self.names))
            {
                eprintln!("Not all of {} can be used: {error}", dir.display());
            }
        }
        let (data, reached_ms) = loop {
            let error = match self.attempt(&shelf, to_ms) {
                Ok(restored) => break restored,
                Err(Failure::Fatal(error)) => return Err(error),
                Err(Failure::Snapshot(snapshot, error)) => {
                    shelf.catalogue.snapshots.remove(&snapshot);
                    error
                }
                // The last such command may be in this very piece.
                Err(Failure::Piece(_, error)) if self.before_last.is_some() => {
                    bail!("{error}. Restore to a time instead")
                }
                Err(Failure::Piece(piece, error)) => {
                    shelf.catalogue.pieces.remove(&piece);
                    error
                }
            };
            eprintln!("Stepping over a damaged file: {error}");
        };
        eprintln!("Writing the dump");
        let unfinished = shelf.scratch().join("restored");
        let file = File::create_new(&unfinished).map_err(unwritable)?;
        let keys = write_dump(&data, Target::Redis, &file)?;
        // The process ends in a moment, and freeing every key would take a seventh of its time.
        std::mem::forget(data);
        file.sync_all().map_err(unwritable)?;
        OsDisk.rename(&unfinished, &into.join(&self.names.dbfilename))?;
        drop(shelf);
        OsDisk.sync_dir(&into)?;
        OsDisk.sync_parent(&into)?;
        let reached = time_text(reached_ms);
        println!("Restored {keys} keys as of {reached} into {}", into.display());
        Ok(())
    }

    fn attempt(&self, shelf: &Shelf, to_ms: Option<i64>) -> Result<(Data, i64), Failure> {
        let lines = shelf.catalogue.lines();
        let is_present = |line: &Line| shelf.present.is_some_and(|point| line.has(point));
        let (line, stop) = if let Some(time_ms) = to_ms {
            let covering = lines.iter().filter(|line| {
                let last_ms = if is_present(line) { now_ms() } else { i64::MIN };
                (line.first_ms()..=line.last_ms().max(last_ms)).contains(&time_ms)
            });
            let line = covering.max_by_key(|line| line.newest_ms(time_ms)).with_context(|| {
                format!("{} is not covered. {}", time_text(time_ms), spans_text(&lines))
            })?;
            (line, Stop::After { time_ms })
        } else if let Some(name) = &self.before_last {
            find_last(shelf, &lines, name)?
        } else {
            (lines.last().context("there is nothing to restore from")?, Stop::Never)
        };
        replay(shelf, line, stop)
    }
}

fn find_last<'a>(
    shelf: &Shelf,
    lines: &'a [Line],
    name: &str,
) -> Result<(&'a Line, Stop), Failure> {
    let on_lines =
        lines.iter().flat_map(|line| line.pieces.iter().map(move |it| (Some(line), *it)));
    // Passing over log that no snapshot leads to would undo an earlier command in place of the last.
    let all = shelf.catalogue.pieces.iter().map(|piece| (None, (*piece, piece.to.ticket)));
    let mut pieces: Vec<_> = all.chain(on_lines).collect();
    pieces.sort_by_key(|(_, (piece, last))| (piece.last_ms, *last));
    let mut visited = BTreeSet::new();
    for (line, piece) in pieces.iter().rev().filter(|(_, piece)| visited.insert(*piece)) {
        let mut found = None;
        visit_piece(shelf, piece, |place, unit| {
            if unit.commands().any(|(_, args)| args[0].eq_ignore_ascii_case(name.as_bytes())) {
                found = Some((place, unit.time_ms.unwrap_or_default()));
            }
            Ok(())
        })?;
        if let Some((place, time_ms)) = found {
            eprintln!("The last {name} was at {}", time_text(time_ms));
            let state = Point { history: piece.0.to.history, ticket: place.0 };
            let line = line.or_else(|| lines.iter().rfind(|line| line.has(state)));
            let line =
                line.with_context(|| format!("no snapshot leads to it. {}", spans_text(lines)))?;
            return Ok((line, Stop::At(place)));
        }
    }
    Err(anyhow!("the log that is kept has no {name}. {}", spans_text(lines)).into())
}

/// Returns the data, and the moment whose state it is.
fn replay(shelf: &Shelf, line: &Line, stop: Stop) -> Result<(Data, i64), Failure> {
    let precedes = |time_ms: i64, place: Place| match stop {
        Stop::Never => true,
        Stop::After { time_ms: last_ms } => time_ms <= last_ms,
        Stop::At(first_left_out) => place < first_left_out,
    };
    let usable = line.snapshots.iter().rfind(|it| precedes(it.time_ms, (it.ticket(), usize::MAX)));
    let snapshot =
        *usable.with_context(|| format!("no snapshot is that old: {}", line_text(line)))?;
    eprintln!("Loading {}", snapshot.name());
    let path = shelf.fetch(&snapshot.name())?;
    let load = || {
        verify_snapshot(open(&path)?)?;
        Ok(Data::load_for_replay(&path)?)
    };
    let mut data = load().map_err(|error| Failure::Snapshot(snapshot, error))?;

    let mut pieces = line.pieces_after(&snapshot).to_vec();
    pieces.retain(|(piece, _)| precedes(piece.first_ms, (piece.from.ticket.next(), 0)));
    let (mut applied, mut reached_ms) = (snapshot.ticket(), snapshot.time_ms);
    for (index, piece) in pieces.iter().enumerate() {
        if index % pieces.len().div_ceil(20) == 0 {
            eprintln!("Replaying the log: {}%", index * 100 / pieces.len());
        }
        visit_piece(shelf, piece, |place, unit| {
            let time_ms = unit.time_ms.unwrap_or_default();
            if place.0 > applied && precedes(time_ms, place) {
                data.apply(unit)?;
                reached_ms = reached_ms.max(time_ms);
            }
            Ok(())
        })?;
        applied = piece.1;
    }
    if let Stop::After { time_ms } = stop {
        reached_ms = time_ms;
    }
    data.horizon_ms = reached_ms;
    Ok((data, reached_ms))
}
