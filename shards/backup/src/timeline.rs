//! The times of a line's states, where the machine's clock has stepped on the way.
//!
//! Steps and restarts cut a line into *stretches*, in each of which the clock's readings only rise.
//! Stretches that are out of order with both their neighbours were read off a wrong clock:
//!
//! ```text
//! read   12:00 .. 12:10 | next year .. and 2 min | 12:12 .. 12:30
//! true   12:00 .. 12:10 | 12:10 .. 12:12         | 12:12 .. 12:30
//! ```
//!
//! | The clock                                              | Its stretch                             |
//! |--------------------------------------------------------|-----------------------------------------|
//! | stepped away and back by as much, while the server ran | is shifted to where it belongs          |
//! | was wrong across a restart                             | has no time, so none in its gap is covered |
//! | stepped and stayed there                               | is believed; a repeated time is the second |

use std::ops::Range;

use shardkeep_aof::{CLOCK_STEP_MS, WriteTicket};

use crate::{Line, Snapshot};

const STEP_MS: i64 = CLOCK_STEP_MS as i64;
/// A smaller step back is a correction, unless a step forward undoes it exactly.
const LEAST_MISTAKE_MS: i64 = 3_600_000;

#[derive(Debug, Clone, Copy)]
struct Stretch {
    first_ticket: WriteTicket,
    /// As the clock read.
    first_ms: i64,
    last_ms: i64,
    /// No time passed between the last reading of the stretch before, and its first.
    follows_step: bool,
    has_writes: bool,
    dating: Dating,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Dating {
    AsRead,
    ShiftedBy(i64),
    /// Some time after this, and before the next stretch that is dated.
    After(i64),
}

pub(crate) struct Timeline {
    /// Never empty.
    stretches: Vec<Stretch>,
}

/// A place on a line: after the tickets of earlier stretches, and those of one stretch up to a reading.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    first_ticket: WriteTicket,
    next_stretch: Option<WriteTicket>,
    reading_ms: i64,
    /// The clock is known to have been no later than this, afterwards.
    true_before_ms: i64,
    /// Whether the clock showed this time more than once.
    pub(crate) is_repeated: bool,
}

impl Stretch {
    fn new(first_ticket: WriteTicket, first_ms: i64, follows_step: bool) -> Self {
        let (last_ms, dating) = (first_ms, Dating::AsRead);
        Self { first_ticket, first_ms, last_ms, follows_step, has_writes: false, dating }
    }

    fn true_ms(&self, reading_ms: i64) -> i64 {
        match self.dating {
            Dating::AsRead => reading_ms,
            Dating::ShiftedBy(shift_ms) => reading_ms.saturating_add(shift_ms),
            Dating::After(time_ms) => time_ms + 1,
        }
    }

    fn true_span(&self) -> (i64, i64) {
        (self.true_ms(self.first_ms), self.true_ms(self.last_ms))
    }
}

impl Moment {
    pub(crate) fn includes(&self, ticket: WriteTicket, reading_ms: i64) -> bool {
        ticket < self.first_ticket || (self.is_in_stretch(ticket) && reading_ms <= self.reading_ms)
    }

    fn is_in_stretch(&self, ticket: WriteTicket) -> bool {
        self.next_stretch.is_none_or(|next| ticket < next)
    }

    /// For the first write that is left out: whether its reading is known to be wrong, so that it
    /// may in truth have come before.
    pub(crate) fn may_include(&self, ticket: WriteTicket, reading_ms: i64) -> bool {
        self.is_in_stretch(ticket)
            && self.reading_ms < self.true_before_ms
            && reading_ms > self.true_before_ms.saturating_add(STEP_MS)
    }
}

fn stretches_of(line: &Line) -> Vec<Stretch> {
    let start = &line.snapshots[0];
    let mut stretches = vec![Stretch::new(WriteTicket::default(), start.time_ms, false)];
    for (piece, last) in &line.pieces {
        let is_whole = piece.from.ticket >= start.ticket();
        let follows_restart = piece.from.history != piece.to.history;
        let before_ms = stretches.last().expect("there is one").last_ms;
        if is_whole && (follows_restart || piece.first_ms < before_ms - STEP_MS) {
            stretches.push(Stretch::new(piece.from.ticket.next(), piece.first_ms, false));
        }
        let current = stretches.last_mut().expect("there is one");
        if !piece.is_clock_step() {
            (current.last_ms, current.has_writes) = (current.last_ms.max(piece.last_ms), true);
        } else if is_whole && *last == piece.to.ticket {
            current.last_ms = current.last_ms.max(piece.first_ms);
            // A start marks a step back from the log's last time, however long ago that was.
            let may_span_downtime = follows_restart && piece.last_ms < piece.first_ms;
            stretches.push(Stretch::new(*last, piece.last_ms, !may_span_downtime));
        }
    }
    stretches
}

impl Timeline {
    /// `now_ms` is a reading of a clock that is trusted, which comes after all of the line.
    pub(crate) fn of(line: &Line, now_ms: Option<i64>) -> Self {
        let mut timeline = Self { stretches: stretches_of(line) };
        // An idle server's snapshots show how long its last state has lasted.
        let last_ticket = line.last_ticket();
        let first_ticket = timeline.stretches.last().expect("there is one").first_ticket;
        for snapshot in line.snapshots.iter().filter(|it| it.ticket() >= first_ticket) {
            let last = timeline.stretches.last_mut().expect("there is one");
            if snapshot.time_ms - last.last_ms < LEAST_MISTAKE_MS {
                last.last_ms = last.last_ms.max(snapshot.time_ms);
            } else if snapshot.ticket() == last_ticket {
                // There may have been a restart, on another clock.
                timeline.stretches.push(Stretch::new(
                    snapshot.ticket().next(),
                    snapshot.time_ms,
                    false,
                ));
            }
        }
        timeline.shift_undone_steps();
        now_ms.inspect(|now_ms| timeline.date_future(*now_ms));
        timeline.date_mistakes(now_ms);
        timeline
    }

    fn shift_undone_steps(&mut self) {
        for index in 1..self.stretches.len().saturating_sub(1) {
            let [before, this, after] = [index - 1, index, index + 1].map(|it| self.stretches[it]);
            let shift_ms = before.last_ms - this.first_ms;
            let is_undone = (after.first_ms - this.last_ms - shift_ms).abs() <= STEP_MS;
            if before.dating == Dating::AsRead
                && this.follows_step
                && after.follows_step
                && is_undone
            {
                self.stretches[index].dating = Dating::ShiftedBy(shift_ms);
            }
        }
    }

    /// Whatever comes after them, stretches that lie beyond the present were ahead.
    fn date_future(&mut self, now_ms: i64) {
        let (count, limit_ms) = (self.stretches.len(), now_ms.saturating_add(STEP_MS));
        for start in 1..count {
            let is_future = |index: &usize| self.stretches[*index].true_span().0 > limit_ms;
            if is_future(&start) && self.stretches[start - 1].true_span().1 <= limit_ms {
                self.date_run(start..(start..count).find(|it| !is_future(it)).unwrap_or(count));
            }
        }
    }

    /// At each step back that is left, either the stretches before it were ahead, or those after it
    /// are behind, or it is a correction.
    fn date_mistakes(&mut self, now_ms: Option<i64>) {
        let count = self.stretches.len();
        for index in 1..count {
            let span = |index: usize| self.stretches[index].true_span();
            let first_ms = |index| if index < count { Some(span(index).0) } else { now_ms };
            let (from_ms, to_ms) = (span(index - 1).1, span(index).0);
            if to_ms >= from_ms - STEP_MS {
                continue;
            }
            let ahead = (0..index).rfind(|it| span(*it).0 <= to_ms + STEP_MS);
            let ahead = ahead.filter(|it| span(*it).1 <= to_ms + STEP_MS).map(|it| it + 1..index);
            let end = (index..count).find(|it| span(*it).1 >= from_ms - STEP_MS).unwrap_or(count);
            let has_come_back = first_ms(end).is_some_and(|ms| ms >= from_ms - STEP_MS);
            let behind =
                (has_come_back && from_ms - to_ms >= LEAST_MISTAKE_MS).then_some(index..end);
            let runs = [ahead, behind].into_iter().flatten().filter(|run| !run.is_empty());
            let doubt = |run: &Range<usize>| {
                (self.leaves_a_jump(run.clone()), span(run.end - 1).1 - span(run.start).0)
            };
            if let Some(run) = runs.min_by_key(doubt) {
                self.date_run(run);
            }
        }
    }

    /// Whether the clock stepped into `run` and out of it, and came out far from where it went in.
    /// Blaming just these stretches would then not explain the readings.
    fn leaves_a_jump(&self, run: Range<usize>) -> bool {
        let Some(after) = self.stretches.get(run.end) else { return false };
        let [before, first, last] =
            [run.start - 1, run.start, run.end - 1].map(|it| self.stretches[it]);
        let step_ms = |from: &Stretch, to: &Stretch| to.true_span().0 - from.true_span().1;
        let jump_ms = step_ms(&before, &first) + step_ms(&last, after);
        first.follows_step && after.follows_step && jump_ms.abs() >= LEAST_MISTAKE_MS
    }

    fn date_run(&mut self, mut run: Range<usize>) {
        // The clock may have gone from one mistake to the next.
        while let Dating::After(_) = self.stretches[run.start - 1].dating {
            run.start -= 1;
        }
        let (_, before_ms) = self.stretches[run.start - 1].true_span();
        let is_last = run.end == self.stretches.len();
        match &mut self.stretches[run] {
            [only] if is_last && only.follows_step => {
                only.dating = Dating::ShiftedBy(before_ms - only.first_ms)
            }
            run => {
                let has_writes = run.iter().any(|stretch| stretch.has_writes);
                let dating = Dating::After(before_ms);
                run.iter_mut().for_each(|it| *it = Stretch { has_writes, dating, ..*it });
            }
        }
    }

    fn index_of(&self, ticket: WriteTicket) -> usize {
        self.stretches.partition_point(|stretch| stretch.first_ticket <= ticket) - 1
    }

    /// The true time of a reading that was taken at `ticket`.
    pub(crate) fn true_ms(&self, ticket: WriteTicket, reading_ms: i64) -> i64 {
        self.stretches[self.index_of(ticket)].true_ms(reading_ms)
    }

    pub(crate) fn snapshot_ms(&self, snapshot: &Snapshot) -> i64 {
        let stretch = &self.stretches[self.index_of(snapshot.ticket())];
        stretch.true_ms(snapshot.time_ms.max(stretch.first_ms))
    }

    pub(crate) fn first_ms(&self) -> i64 {
        self.stretches.iter().map(|stretch| stretch.true_span().0).min().expect("there is one")
    }

    /// When its newest state was the server's.
    pub(crate) fn last_ms(&self) -> i64 {
        self.stretches.last().expect("there is one").true_span().1
    }

    /// `None` unless the line is known to have been the server's at `time_ms`. Its last state is
    /// known to have lasted until `end_ms`.
    pub(crate) fn moment(&self, time_ms: i64, end_ms: Option<i64>, now_ms: i64) -> Option<Moment> {
        let stretches = &self.stretches;
        let is_known = |index: &usize| match stretches.get(index + 1) {
            None => Some(time_ms) <= end_ms.max(Some(self.last_ms())),
            // The line may have begun on a clock that was far behind, and so after this time.
            Some(next) if *index == 0 && next.follows_step => {
                let last_ms = stretches[0].last_ms;
                time_ms <= last_ms || next.true_span().0 - last_ms < 24 * LEAST_MISTAKE_MS
            }
            Some(_) => true,
        };
        let index = stretches.iter().rposition(|it| it.true_span().0 <= time_ms).filter(is_known);
        let (index, shift_ms) = match index.map(|index| (index, stretches[index])) {
            // No right clock has shown this time yet, so it can only be what a wrong one read.
            _ if time_ms > now_ms => {
                let last_read_ms = |index: usize| match stretches.get(index + 1) {
                    Some(next) => stretches[index].last_ms.max(next.first_ms - 1),
                    None => stretches[index].last_ms,
                };
                let has_read =
                    |it: &usize| (stretches[*it].first_ms..=last_read_ms(*it)).contains(&time_ms);
                ((0..stretches.len()).rfind(has_read)?, 0)
            }
            Some((index, Stretch { dating: Dating::AsRead, .. })) => (index, 0),
            Some((index, Stretch { dating: Dating::ShiftedBy(ms), .. })) => (index, ms),
            Some((index, it)) if !it.has_writes => (index, time_ms - it.last_ms),
            _ => return None,
        };
        let later = stretches[index + 1..].iter().map(|stretch| stretch.true_span().0);
        let holds =
            |it: &Stretch| (it.true_span().0..it.true_span().1 - STEP_MS).contains(&time_ms);
        Some(Moment {
            first_ticket: stretches[index].first_ticket,
            next_stretch: stretches.get(index + 1).map(|next| next.first_ticket),
            reading_ms: time_ms - shift_ms,
            true_before_ms: later.fold(now_ms, i64::min) - shift_ms,
            is_repeated: stretches[..index].iter().any(holds),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_right_stretch_between_two_wrong_clocks_is_not_taken_for_the_mistake() {
        const DAY_MS: i64 = 24 * LEAST_MISTAKE_MS;
        let (right_ms, behind_ms) = (900 * DAY_MS, 800 * DAY_MS);
        let stretches = (0..).zip([
            (700 * DAY_MS, 0, false),
            (right_ms, 1_000, true),
            (right_ms + 2_000, 1_000, false),
            (behind_ms, 30_000, true),
            (right_ms + 35_000, 1_000, false),
        ]);
        let stretches = stretches.map(|(ticket, (first_ms, length_ms, follows_step))| Stretch {
            last_ms: first_ms + length_ms,
            has_writes: true,
            ..Stretch::new(WriteTicket(10 * ticket), first_ms, follows_step)
        });
        let (mut timeline, now_ms) =
            (Timeline { stretches: stretches.collect() }, right_ms + DAY_MS);
        timeline.date_mistakes(Some(now_ms));
        let first_ticket_at = |ms| timeline.moment(ms, None, now_ms).map(|it| it.first_ticket);
        assert_eq!(first_ticket_at(right_ms + 500), Some(WriteTicket(10)));
        assert_eq!(first_ticket_at(right_ms + 20_000), None);
    }
}
