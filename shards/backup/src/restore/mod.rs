//! Brings back one state of the data: loads a snapshot, and replays the log up to a target.

mod choice;
mod replay;
mod sources;

use std::error::Error;
use std::sync::Arc;

use jiff::Timestamp;
pub use replay::for_each_unit;
use shardkeep_commands::Shard;
use shardkeep_disk::File;
use shardkeep_keeper::Workers;
pub use sources::Sources;

use crate::{Line, Piece, Snapshot};

pub type FetchError = Box<dyn Error + Send + Sync>;

/// Where the files of [`Sources`] are, and who is told how the restore goes.
pub trait Surroundings {
    /// `None` if the file has gone. The last one need not stay readable.
    fn open(&self, name: &str) -> Result<Option<Arc<dyn File>>, FetchError>;
    fn say(&self, message: &str);
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    Newest,
    /// All writes up to this Unix time.
    Time(i64),
    /// All before the last command of this name, or before its transaction.
    BeforeLast(String),
}

pub struct Restored {
    /// With the keys that have expired but were not deleted yet.
    pub shards: Vec<Shard>,
    /// The moment whose state it is.
    pub time_ms: i64,
}

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error("there is nothing to restore from")]
    Nothing,
    #[error("{} is not covered{reason}. {spans}", time_text(*time_ms))]
    NotCovered { time_ms: i64, reason: &'static str, spans: String },
    #[error("{reason}. Choose a state with --to, such as the end of a span. {spans}")]
    NeedsTarget { reason: String, spans: String },
    #[error("the log that is kept has no {name}. {spans}")]
    NoSuchCommand { name: String, spans: String },
    #[error("no snapshot leads to it. {spans}")]
    NoSnapshot { spans: String },
    #[error("{cause}. Restore to a time instead")]
    DamagedLog { cause: String },
    #[error("{name} cannot be replayed: {cause}")]
    Replay { name: String, cause: String },
    #[error("{0}")]
    Fetch(FetchError),
}

enum Failure {
    /// Another way may lead around the file.
    Snapshot(Snapshot, String),
    Piece(Piece, String),
    Fatal(RestoreError),
}

impl From<RestoreError> for Failure {
    fn from(error: RestoreError) -> Self {
        Self::Fatal(error)
    }
}

/// RFC 3339, to the millisecond.
pub fn time_text(unix_ms: i64) -> String {
    let time = Timestamp::from_millisecond(unix_ms);
    time.map_or_else(|_| format!("{unix_ms} ms"), |time| format!("{time:.3}"))
}

pub fn span_text((first_ms, last_ms): (i64, i64)) -> String {
    let seconds = last_ms.saturating_sub(first_ms) as f64 / 1000.0;
    format!("from {} to {} ({seconds:.3} s)", time_text(first_ms), time_text(last_ms))
}

pub fn line_text(line: &Line) -> String {
    span_text((line.first_ms(), line.last_ms()))
}

fn spans_text(lines: &[Line]) -> String {
    let spans: String = lines.iter().map(|line| format!("\n  {}", line_text(line))).collect();
    format!("What can be restored:{}", if spans.is_empty() { " nothing" } else { &spans })
}

/// One try at a restore, from the files that are not known to be damaged.
struct Attempt<'a> {
    sources: &'a Sources,
    lines: &'a [Line],
    surroundings: &'a dyn Surroundings,
    workers: &'a dyn Workers,
}

impl Sources {
    /// Damaged files are stepped over where another way leads to the target.
    pub fn restore(
        mut self,
        target: &Target,
        surroundings: &dyn Surroundings,
        workers: &dyn Workers,
    ) -> Result<Restored, RestoreError> {
        loop {
            let lines = &self.catalogue.lines();
            let attempt = Attempt { sources: &self, lines, surroundings, workers };
            let cause =
                match attempt.choose(target).and_then(|(line, stop)| attempt.replay(line, stop)) {
                    Ok(restored) => return Ok(restored),
                    Err(Failure::Fatal(error)) => return Err(error),
                    Err(Failure::Snapshot(snapshot, cause)) => {
                        self.catalogue.snapshots.remove(&snapshot);
                        cause
                    }
                    // The last such command may be in this very piece.
                    Err(Failure::Piece(_, cause)) if matches!(target, Target::BeforeLast(_)) => {
                        return Err(RestoreError::DamagedLog { cause });
                    }
                    Err(Failure::Piece(piece, cause)) => {
                        self.catalogue.pieces.remove(&piece);
                        cause
                    }
                };
            surroundings.say(&format!("Stepping over a damaged file: {cause}"));
        }
    }
}
