//! Notes in the archive that the server started without data, so that what it backs up from then on
//! does not pass for the newest state of the data before.

use std::collections::BTreeSet;
use std::fmt;

use shardkeep_aof::EmptyStart;

use crate::name::{parse_time, time_text};
use crate::{Catalogue, FORMAT_VERSION, Line, restore};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MarkKind {
    /// The server started without data.
    Empty,
    /// It has been written to since.
    Written,
    /// The newest states are the wanted ones.
    Accepted,
}

/// A mark names what it is about, since a machine that has lost its data may have a wrong clock too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    /// When it was made, or just after the mark before if that is later.
    pub time_ms: i64,
    pub kind: MarkKind,
    /// The start without data from which the server's data has grown.
    pub start_ms: Option<i64>,
    /// The end of the newest line from before that start, if this archive had one.
    pub before_ms: Option<i64>,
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
    /// Whether the server has been written to since.
    pub has_writes: bool,
}

/// What is known of whether an archive has seen a start without data before.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Novelty {
    New,
    Seen,
    Unknown,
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
        let [start, before] = [self.start_ms, self.before_ms]
            .map(|ms| ms.map_or("none".to_owned(), |ms| time_text(ms).to_string()));
        format!("{}_v{FORMAT_VERSION}_{word}_{start}_{before}.mark", time_text(self.time_ms))
    }

    fn parse(name: &str) -> Option<Self> {
        let words: Vec<_> = name.strip_suffix(".mark")?.split('_').collect();
        let [time, _, _, start, before] = words[..] else { return None };
        let (time_ms, start_ms, before_ms) =
            (parse_time(time)?, parse_time(start), parse_time(before));
        let kinds = [MarkKind::Empty, MarkKind::Written, MarkKind::Accepted];
        let mut marks = kinds.into_iter().map(|kind| Self { time_ms, kind, start_ms, before_ms });
        marks.find(|mark| mark.name() == name)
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
        self.newest()
            .is_some_and(|it| (it.kind, it.start_ms) == (MarkKind::Accepted, Some(empty_start_ms)))
    }

    /// A mark that sorts after all of these.
    pub fn next(
        &self,
        kind: MarkKind,
        start_ms: Option<i64>,
        before_ms: Option<i64>,
        now_ms: i64,
    ) -> Mark {
        let time_ms = self.newest().map_or(now_ms, |newest| now_ms.max(newest.time_ms + 1));
        Mark { time_ms, kind, start_ms, before_ms }
    }

    /// The mark that is missing for a server whose data has grown from `own`, or came from elsewhere.
    /// With `has_copies`, there may be more lines and marks than these.
    pub(crate) fn missing(
        &self,
        (own, novelty): (Option<EmptyStart>, Novelty),
        lines: &[Line],
        has_copies: bool,
        now_ms: i64,
    ) -> Option<Mark> {
        let (newest, start_ms) = (self.newest(), own.map(|own| own.time_ms));
        if let Some(own) = own {
            if let Some(mark) = newest.filter(|mark| mark.start_ms == start_ms) {
                let is_outdated = mark.kind == MarkKind::Empty && own.has_writes;
                return is_outdated
                    .then(|| self.next(MarkKind::Written, start_ms, mark.before_ms, now_ms));
            }
            // A start's mark comes before its first snapshot, so one with snapshots needed none.
            let has_snapshots = || {
                (own.has_writes && own.time_ms > now_ms)
                    || lines.iter().any(|it| it.last_ms() >= own.time_ms)
            };
            let is_new =
                novelty == Novelty::New || (novelty == Novelty::Unknown && !has_snapshots());
            if is_new && (has_copies || !lines.is_empty()) {
                let doubt = self.doubt(lines);
                let before_ms = doubt.map(|it| it.before).or(lines.last()).map(Line::last_ms);
                let has_writes = own.has_writes || doubt.is_some_and(|it| it.has_writes);
                let kind = if has_writes { MarkKind::Written } else { MarkKind::Empty };
                return Some(self.next(kind, start_ms, before_ms, now_ms));
            } else if !own.has_writes {
                return None;
            }
        }
        let is_open =
            newest.map_or(has_copies && own.is_none(), |it| it.kind != MarkKind::Accepted);
        is_open.then(|| self.next(MarkKind::Accepted, start_ms, None, now_ms))
    }

    /// `lines` are ordered by their ends.
    pub fn doubt<'a>(&self, lines: &'a [Line]) -> Option<Doubt<'a>> {
        let open = self.0.iter().rev().take_while(|mark| mark.kind != MarkKind::Accepted);
        let mut doubt = None::<Doubt>;
        for mark in open.collect::<Vec<_>>().into_iter().rev() {
            let empty_start_ms = mark.start_ms?;
            let ending_by = |ms| lines.iter().rfind(|line| line.last_ms() <= ms);
            // A machine that was lost as a whole could not name the line before.
            let (before, had_writes) = match (mark.before_ms, doubt) {
                (Some(ms), _) => (ending_by(ms), false),
                (None, Some(earlier)) => (Some(earlier.before), earlier.has_writes),
                (None, None) => (ending_by(empty_start_ms - 1), false),
            };
            doubt = before.map(|before| {
                let mut since = lines.iter().filter(|it| it.last_ms() > before.last_ms());
                let has_writes =
                    had_writes || mark.kind == MarkKind::Written || since.any(Line::has_writes);
                Doubt { empty_start_ms, before, has_writes }
            });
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
