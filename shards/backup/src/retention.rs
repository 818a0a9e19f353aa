//! Chooses what to keep.
//!
//! Snapshots are counted, not aged, so downtime costs none of them. The log is cut only at a
//! snapshot, which then stays for as long as the pieces after it do.

use std::collections::BTreeMap;

use crate::timeline::Timeline;
use crate::{Catalogue, Kind};

const HOUR_MS: i64 = 3_600_000;

#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub hourly: usize,
    pub daily: usize,
    pub manual: usize,
    pub log_hours: u32,
    pub log_bytes: u64,
}

impl Retention {
    /// The part of `all` that stays. The newest state always does.
    pub fn keep(&self, all: &Catalogue, now_ms: i64) -> Catalogue {
        let mut kept = Catalogue::default();
        let of_kind = |kind| all.snapshots.iter().rev().filter(move |it| it.kind == kind);
        for (period_ms, count) in [(HOUR_MS, self.hourly), (24 * HOUR_MS, self.daily)] {
            let firsts: BTreeMap<_, _> =
                of_kind(Kind::Hourly).map(|it| (it.time_ms / period_ms, *it)).collect();
            kept.snapshots.extend(firsts.into_values().rev().take(count));
        }
        kept.snapshots.extend(of_kind(Kind::Manual).take(self.manual));
        kept.snapshots.extend(all.snapshots.last());

        let horizon_ms = now_ms - i64::from(self.log_hours) * HOUR_MS;
        let mut room_bytes = self.log_bytes;
        for (age, line) in all.lines().iter().rev().enumerate() {
            if age > 0 && (line.last_ms() < horizon_ms || line.snapshots[0].point.is_none()) {
                continue;
            }
            let timeline = Timeline::of(line, Some(now_ms));
            let is_old = |snapshot| timeline.snapshot_ms(snapshot) <= horizon_ms;
            let first = line.snapshots.iter().rposition(is_old).unwrap_or(0);
            let bytes_after = |snapshot| {
                let pieces = line.pieces_after(snapshot).iter().map(|(piece, _)| piece);
                let added = pieces.filter(|piece| !kept.pieces.contains(piece));
                added.fold(0, |sum: u64, piece| sum.saturating_add(piece.size))
            };
            let fitting = line.snapshots[first..].iter().find(|it| bytes_after(it) <= room_bytes);
            if let Some(start) = fitting.or(line.snapshots.last().filter(|_| age == 0)) {
                room_bytes = room_bytes.saturating_sub(bytes_after(start));
                kept.snapshots.insert(*start);
                kept.pieces.extend(line.pieces_after(start).iter().map(|(piece, _)| piece));
            }
        }
        kept
    }
}
