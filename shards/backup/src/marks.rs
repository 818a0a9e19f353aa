//! Notes in the archive that the server started without data, so that what it backs up from then on
//! does not pass for the newest state of the data before.

use std::collections::BTreeSet;
use std::fmt;

use shardkeep_aof::EmptyStart;

use crate::name::{parse_time, time_text};
use crate::{Catalogue, FORMAT_VERSION, Line, restore};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MarkKind {
    /// The server started without data at this time.
    Empty,
    /// It has been written to since that start.
    Written,
    /// The states from this time on are the wanted ones again.
    Accepted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub time_ms: i64,
    pub kind: MarkKind,
}

/// Oldest first.
#[derive(Debug, Clone, Default)]
pub struct Marks(pub BTreeSet<Mark>);

/// The newest states follow a start without data, and there are states from before it.
#[derive(Debug, Clone, Copy)]
pub struct Doubt<'a> {
    pub empty_start_ms: i64,
    /// The newest line from before.
    pub before: &'a Line,
    /// The newest line since, if it has writes of its own.
    pub rival: Option<&'a Line>,
}

impl Mark {
    /// What each such file holds.
    pub const CONTENTS: &[u8] = b"shardkeep-backup-mark 1\n";

    pub fn name(&self) -> String {
        let word = match self.kind {
            MarkKind::Empty => "empty",
            MarkKind::Written => "written",
            MarkKind::Accepted => "accepted",
        };
        format!("{}_v{FORMAT_VERSION}_{word}.mark", time_text(self.time_ms))
    }

    fn parse(name: &str) -> Option<Self> {
        let time_ms = parse_time(name.strip_suffix(".mark")?.split_once('_')?.0)?;
        let kinds = [MarkKind::Empty, MarkKind::Written, MarkKind::Accepted];
        kinds.into_iter().map(|kind| Self { time_ms, kind }).find(|mark| mark.name() == name)
    }
}

impl fmt::Display for Doubt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the server started without data at {}, and the backups hold its data up to {}. \
             Restore that, or run `shardkeep-admin backup accept` if the empty start was meant",
            restore::time_text(self.empty_start_ms),
            restore::time_text(self.before.last_ms())
        )
    }
}

impl From<EmptyStart> for Mark {
    fn from(EmptyStart { time_ms, has_writes }: EmptyStart) -> Self {
        Self { time_ms, kind: if has_writes { MarkKind::Written } else { MarkKind::Empty } }
    }
}

impl Marks {
    /// Other names are left out.
    pub fn of<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> Self {
        Self(names.into_iter().filter_map(|name| Mark::parse(name.as_ref())).collect())
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(Mark::name)
    }

    pub fn newest(&self) -> Option<Mark> {
        self.0.last().copied()
    }

    /// Whether the start without data at this time is known to have been meant.
    pub fn has_accepted(&self, empty_start_ms: i64) -> bool {
        self.0.contains(&Mark { time_ms: empty_start_ms, kind: MarkKind::Accepted })
    }

    /// `lines` are ordered by their ends.
    pub fn doubt<'a>(&self, mut lines: &'a [Line]) -> Option<Doubt<'a>> {
        let (mut doubt, mut handled_ms) = (None::<Doubt>, None);
        for mark in self.0.iter().rev() {
            let (before, since) =
                lines.split_at(lines.partition_point(|line| line.last_ms() < mark.time_ms));
            if mark.kind == MarkKind::Accepted {
                if since.is_empty() {
                    continue;
                }
                break;
            }
            // `Written` has said all about its start, whose `Empty` comes next.
            if handled_ms.replace(mark.time_ms) == Some(mark.time_ms) {
                continue;
            }
            let goes_through = since.last().is_some_and(|line| line.first_ms() < mark.time_ms);
            let Some(newest_before) = before.last().filter(|_| !goes_through) else { break };
            let has_writes = mark.kind == MarkKind::Written || since.iter().any(Line::has_writes);
            let rival = doubt.and_then(|it| it.rival).or(since.last().filter(|_| has_writes));
            doubt = Some(Doubt { empty_start_ms: mark.time_ms, before: newest_before, rival });
            lines = before;
        }
        doubt
    }

    /// Adds to `kept` the newest state from before a doubtful start, however old it is. Returns the
    /// marks that still say something.
    pub fn keep(&self, all: &Catalogue, kept: &mut Catalogue) -> Self {
        if !self.0.is_empty()
            && let Some(Doubt { before, .. }) = self.doubt(&all.lines())
        {
            let snapshot = before.snapshots.last().expect("a line has one");
            kept.snapshots.insert(*snapshot);
            kept.pieces.extend(before.pieces_after(snapshot).iter().map(|(piece, _)| piece));
        }
        let oldest_ms = kept.snapshots.first().map(|snapshot| snapshot.time_ms);
        let needed = self.0.iter().copied().filter(|mark| Some(mark.time_ms) >= oldest_ms);
        Self(needed.chain(self.newest()).collect())
    }
}
