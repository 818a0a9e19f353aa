//! Puts an archive's files in order, by their names alone.

use std::collections::{BTreeMap, BTreeSet};

use shardkeep_aof::WriteTicket;

use crate::name::Name;
use crate::timeline::Timeline;
use crate::{Kind, Piece, Point, Result, Snapshot};

const HOUR_MS: i64 = 3_600_000;
/// Machines' clocks may differ by this much without one of them being wrong.
const SKEW_MS: i64 = 5000;

/// Both sets are oldest first.
#[derive(Debug, Clone, Default)]
pub struct Catalogue {
    pub snapshots: BTreeSet<Snapshot>,
    pub pieces: BTreeSet<Piece>,
}

/// An unbroken run of states, any of which can be restored.
#[derive(Debug, Clone)]
pub struct Line {
    /// Oldest first, and never empty.
    pub snapshots: Vec<Snapshot>,
    /// From the first snapshot on, each with the last of its tickets that is on this line.
    pub pieces: Vec<(Piece, WriteTicket)>,
}

impl Snapshot {
    pub fn ticket(&self) -> WriteTicket {
        self.point.map(|point| point.ticket).unwrap_or_default()
    }
}

impl Line {
    pub fn first_ms(&self) -> i64 {
        self.timeline().first_ms()
    }

    pub fn last_ms(&self) -> i64 {
        self.timeline().last_ms()
    }

    pub fn last_ticket(&self) -> WriteTicket {
        let snapshots = self.snapshots.iter().map(Snapshot::ticket);
        snapshots.chain(self.pieces.last().map(|(_, last)| *last)).max().unwrap_or_default()
    }

    pub fn has_writes(&self) -> bool {
        self.pieces.iter().any(|(piece, _)| !piece.is_clock_step())
    }

    /// Whether only a wrong clock explains its end.
    pub fn ends_after(&self, now_ms: i64) -> bool {
        Timeline::of(self, Some(now_ms)).last_ms() > now_ms.saturating_add(SKEW_MS)
    }

    fn timeline(&self) -> Timeline {
        Timeline::of(self, None)
    }

    /// The last moment up to `limit_ms` at which this line is known to have been the server's.
    pub fn newest_ms(&self, limit_ms: i64) -> i64 {
        self.last_seen(&self.timeline(), limit_ms).0
    }

    /// [`Self::newest_ms`], and whether the line has all of the file that says so.
    pub(crate) fn last_seen(&self, timeline: &Timeline, limit_ms: i64) -> (i64, bool) {
        let pieces = self.pieces.iter().filter_map(|(piece, last)| {
            let first_ms = timeline.true_ms(piece.from.ticket.next(), piece.first_ms);
            let last_ms = timeline.true_ms(*last, piece.last_ms);
            // Nothing is known of the times that a step skips, but for its two ends.
            let seen_ms = if piece.is_clock_step() && last_ms > limit_ms {
                first_ms
            } else {
                last_ms.min(limit_ms)
            };
            (first_ms.min(last_ms) <= limit_ms).then_some((seen_ms, *last == piece.to.ticket))
        });
        let snapshots = self.snapshots.iter().map(|snapshot| timeline.snapshot_ms(snapshot));
        let snapshots = snapshots.filter(|ms| *ms <= limit_ms).map(|ms| (ms, true));
        pieces.chain(snapshots).max().unwrap_or((i64::MIN, false))
    }

    /// The pieces that lead on from one of its snapshots.
    pub fn pieces_after(&self, snapshot: &Snapshot) -> &[(Piece, WriteTicket)] {
        &self.pieces[self.pieces.partition_point(|(_, last)| *last <= snapshot.ticket())..]
    }

    /// Whether it passes through `point`.
    pub fn has(&self, point: Point) -> bool {
        passes(&self.pieces, point) || self.snapshots.iter().any(|it| it.point == Some(point))
    }
}

fn passes(pieces: &[(Piece, WriteTicket)], point: Point) -> bool {
    let first = pieces.partition_point(|(_, last)| *last < point.ticket);
    let mut around = pieces[first..].iter().take_while(|(it, _)| it.from.ticket <= point.ticket);
    around.any(|(piece, _)| piece.from == point || piece.to.history == point.history)
}

impl Catalogue {
    /// Names that are not an archive's are left out.
    pub fn of<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> Result<Self> {
        let mut catalogue = Self::default();
        for name in names {
            match Name::parse(name.as_ref())? {
                Some(Name::Snapshot(snapshot)) => _ = catalogue.snapshots.insert(snapshot),
                Some(Name::Piece(piece)) => _ = catalogue.pieces.insert(piece),
                None => {}
            }
        }
        Ok(catalogue)
    }

    /// Oldest first.
    pub fn names(&self) -> BTreeSet<String> {
        self.snapshots
            .iter()
            .map(Snapshot::name)
            .chain(self.pieces.iter().map(Piece::name))
            .collect()
    }

    pub fn add(&mut self, other: &Self) {
        self.snapshots.extend(&other.snapshots);
        self.pieces.extend(&other.pieces);
    }

    pub fn without(&self, other: &Self) -> Self {
        Self { snapshots: &self.snapshots - &other.snapshots, pieces: &self.pieces - &other.pieces }
    }

    pub fn log_bytes(&self) -> u64 {
        self.pieces.iter().fold(0, |sum, piece| sum.saturating_add(piece.size))
    }

    /// Whether the hour of `now_ms` still lacks its snapshot.
    pub fn is_hourly_due(&self, now_ms: i64) -> bool {
        let is_of_this_hour = |it: &Snapshot| it.time_ms / HOUR_MS == now_ms / HOUR_MS;
        !self.snapshots.iter().any(|it| it.kind == Kind::Hourly && is_of_this_hour(it))
    }

    /// Whether the newest log is of no use, since no snapshot leads to it or follows it.
    pub fn has_stranded_log(&self) -> bool {
        self.stranded_ms(&self.lines()).is_some()
    }

    /// The end of that log.
    pub fn stranded_ms(&self, lines: &[Line]) -> Option<i64> {
        let newest_ms = self.stranded(lines).iter().map(|piece| piece.last_ms).max();
        newest_ms.filter(|_| newest_ms > lines.last().map(Line::last_ms))
    }

    /// The pieces with writes that are on none of `lines`, or only in part.
    pub(crate) fn stranded(&self, lines: &[Line]) -> Vec<Piece> {
        let whole =
            lines.iter().flat_map(|line| &line.pieces).filter(|(it, last)| it.to.ticket == *last);
        let whole: BTreeSet<_> = whole.map(|(piece, _)| *piece).collect();
        self.pieces.difference(&whole).copied().filter(|piece| !piece.is_clock_step()).collect()
    }

    /// All that can be restored, ordered by its end.
    ///
    /// A state has one past but may have several futures, so lines are traced backwards.
    pub fn lines(&self) -> Vec<Line> {
        let by_end: BTreeMap<_, _> = self.pieces.iter().map(|it| ((it.to, it.from), *it)).collect();
        let leading_to = |point: Point| {
            let lowest = Point { history: Default::default(), ticket: Default::default() };
            let later = by_end.range((point, lowest)..).map(|(_, piece)| *piece);
            let mut of_history = later.take_while(|piece| piece.to.history == point.history);
            of_history.find(|piece| piece.from.ticket < point.ticket)
        };
        let mut ends: Vec<_> = self.pieces.iter().collect();
        // By ticket, since a piece may be dated later than those that follow it.
        ends.sort_by_key(|piece| (piece.to.ticket, piece.last_ms));
        let (mut lines, mut traced) = (Vec::<Line>::new(), BTreeSet::new());
        for end in ends.into_iter().rev() {
            if traced.contains(&end.to) {
                continue;
            }
            let (mut pieces, mut point) = (Vec::new(), end.to);
            while let Some(piece) = leading_to(point) {
                traced.insert(point);
                pieces.push((piece, point.ticket));
                point = piece.from;
            }
            pieces.reverse();
            let is_on_it = |it: &Snapshot| it.point.is_some_and(|point| passes(&pieces, point));
            let mut snapshots: Vec<_> = self.snapshots.iter().copied().filter(is_on_it).collect();
            // Of two with one ticket, that from before a restart is the older, whatever their times.
            let starts: BTreeSet<_> = pieces.iter().map(|(piece, _)| Some(piece.from)).collect();
            snapshots.sort_by_key(|it| (it.ticket(), !starts.contains(&it.point)));
            if let Some(first) = snapshots.first() {
                pieces.retain(|(_, last)| *last > first.ticket());
                if !pieces.is_empty() {
                    lines.push(Line { snapshots, pieces });
                }
            }
        }
        for snapshot in &self.snapshots {
            if lines.iter().any(|line| line.snapshots.contains(snapshot)) {
                continue;
            }
            match lines.iter_mut().find(|line| snapshot.point.is_some_and(|it| line.has(it))) {
                Some(line) => line.snapshots.push(*snapshot),
                None => lines.push(Line { snapshots: vec![*snapshot], pieces: Vec::new() }),
            }
        }
        lines.sort_by_cached_key(|line| (line.last_ms(), line.last_ticket()));
        lines
    }
}
