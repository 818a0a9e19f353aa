//! What the archive's files are, as their names say it.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use shardkeep_aof::{History, WriteTicket};

use crate::{BackupError, FORMAT_VERSION, Result};

const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.3fZ";

/// The state of the data after one ticket.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Point {
    pub history: History,
    pub ticket: WriteTicket,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// The first of a day is also that day's.
    Hourly,
    Manual,
    /// It is there only for pieces to build on.
    Base,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Snapshot {
    /// No write in it is later than this.
    pub time_ms: i64,
    pub kind: Kind,
    /// `None` if the log was off.
    pub point: Option<Point>,
}

/// The tickets after `from` up to `to`, all written in the history of `to`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    pub first_ms: i64,
    pub last_ms: i64,
    pub from: Point,
    pub to: Point,
    pub size: u64,
}

pub(crate) enum Name {
    Snapshot(Snapshot),
    Piece(Piece),
}

impl Kind {
    fn word(self) -> &'static str {
        match self {
            Self::Hourly => "hourly",
            Self::Manual => "manual",
            Self::Base => "base",
        }
    }
}

pub(crate) fn time_text(unix_ms: i64) -> impl fmt::Display {
    Timestamp::from_millisecond(unix_ms).unwrap_or(Timestamp::MAX).strftime(TIME_FORMAT)
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.history, self.ticket)
    }
}

impl Snapshot {
    pub fn name(&self) -> String {
        let point = self.point.map(|point| format!("_{point}")).unwrap_or_default();
        format!("{}_v{FORMAT_VERSION}_{}{point}.rdb", time_text(self.time_ms), self.kind.word())
    }
}

impl Piece {
    pub fn name(&self) -> String {
        let (first, last) = (time_text(self.first_ms), time_text(self.last_ms));
        format!("{first}_v{FORMAT_VERSION}_{last}_{}_{}_{}.log", self.from, self.to, self.size)
    }
}

pub(crate) fn parse_time(text: &str) -> Option<i64> {
    let time = DateTime::strptime("%Y%m%dT%H%M%S%.fZ", text).ok()?;
    Some(Offset::UTC.to_timestamp(time).ok()?.as_millisecond())
}

/// A number that is small enough to count on from.
fn parse_number(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number| *number < 1 << 62)
}

fn parse_point(text: &str) -> Option<Point> {
    let (history, ticket) = text.split_once('-')?;
    let history = History(u64::from_str_radix(history, 16).ok()?);
    Some(Point { history, ticket: WriteTicket(parse_number(ticket)?) })
}

impl Name {
    /// `None` for a name that an archive would not have given.
    pub(crate) fn parse(name: &str) -> Result<Option<Self>> {
        let Some((stem, "rdb" | "log")) = name.rsplit_once('.') else { return Ok(None) };
        let words: Vec<_> = stem.split('_').collect();
        let [time, version, rest @ ..] = &words[..] else { return Ok(None) };
        match (parse_time(time), version.strip_prefix('v').and_then(parse_number)) {
            (Some(_), Some(version)) if version > FORMAT_VERSION => {
                Err(BackupError::NewerFormat { name: name.to_owned(), version })
            }
            (Some(time_ms), _) => Ok(Self::of(time_ms, rest).filter(|it| it.text() == name)),
            _ => Ok(None),
        }
    }

    fn of(time_ms: i64, words: &[&str]) -> Option<Self> {
        if let [last, from, to, size] = words {
            let (from, to, size) = (parse_point(from)?, parse_point(to)?, parse_number(size)?);
            let piece = Piece { first_ms: time_ms, last_ms: parse_time(last)?, from, to, size };
            return (from.ticket < to.ticket).then_some(Self::Piece(piece));
        }
        let kinds = [Kind::Hourly, Kind::Manual, Kind::Base];
        let kind = kinds.into_iter().find(|kind| words.first() == Some(&kind.word()))?;
        let point = words.get(1).and_then(|word| parse_point(word));
        Some(Self::Snapshot(Snapshot { time_ms, kind, point }))
    }

    fn text(&self) -> String {
        match self {
            Self::Snapshot(snapshot) => snapshot.name(),
            Self::Piece(piece) => piece.name(),
        }
    }
}
