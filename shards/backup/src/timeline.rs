//! The times of a line's states, where the machine's clock has stepped on the way.
//!
//! The steps cut a line into *stretches*, in each of which the clock's readings only rise. A step
//! that the next one undoes was a mistake of the clock, so the stretch between them is shifted back
//! to where it belongs:
//!
//! ```text
//! read   12:00 .. 12:10 | next year .. and 2 min | 12:12 .. 12:30
//! true   12:00 .. 12:10 | 12:10 .. 12:12         | 12:12 .. 12:30
//! ```
//!
//! After any other step the later clock is believed. A time that has come twice means the second.

use shardkeep_aof::{CLOCK_STEP_MS, WriteTicket};

use crate::{Line, Snapshot};

const STEP_MS: i64 = CLOCK_STEP_MS as i64;

#[derive(Debug, Clone, Copy)]
struct Stretch {
    first_ticket: WriteTicket,
    /// As the clock read.
    first_ms: i64,
    last_ms: i64,
    /// The log marks the step before it, so both of that step's times are known.
    follows_mark: bool,
    /// What to add to its readings.
    shift_ms: i64,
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
    fn true_first_ms(&self) -> i64 {
        self.first_ms + self.shift_ms
    }

    fn true_last_ms(&self) -> i64 {
        self.last_ms + self.shift_ms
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

impl Timeline {
    /// A last stretch that lies beyond `now_ms` counts as a mistake of the clock.
    pub(crate) fn of(line: &Line, now_ms: i64) -> Self {
        let start = &line.snapshots[0];
        let begin = |first_ticket, first_ms, follows_mark| Stretch {
            first_ticket,
            first_ms,
            last_ms: first_ms,
            follows_mark,
            shift_ms: 0,
        };
        let mut stretches = vec![begin(WriteTicket::default(), start.time_ms, false)];
        for (piece, last) in &line.pieces {
            let current = stretches.last_mut().expect("there is one");
            let is_whole = piece.from.ticket >= start.ticket();
            if piece.is_clock_step() {
                if is_whole && *last == piece.to.ticket {
                    current.last_ms = current.last_ms.max(piece.first_ms);
                    stretches.push(begin(*last, piece.last_ms, true));
                }
            } else if is_whole && piece.first_ms < current.last_ms - STEP_MS {
                let next = begin(piece.from.ticket.next(), piece.first_ms, false);
                stretches.push(Stretch { last_ms: piece.last_ms, ..next });
            } else {
                current.last_ms = current.last_ms.max(piece.last_ms);
            }
        }
        let mut timeline = Self { stretches };
        for snapshot in &line.snapshots {
            let index = timeline.index_of(snapshot.ticket());
            let stretch = &mut timeline.stretches[index];
            stretch.last_ms = stretch.last_ms.max(snapshot.time_ms);
        }
        timeline.shift_mistakes(now_ms);
        timeline
    }

    fn shift_mistakes(&mut self, now_ms: i64) {
        for index in 1..self.stretches.len() {
            let (before, this) = (self.stretches[index - 1], self.stretches[index]);
            if !this.follows_mark || before.shift_ms != 0 {
                continue;
            }
            let shift_ms = before.last_ms - this.first_ms;
            // The server may have been down when the clock came back, so the steps need not match.
            let has_returned_to = |ms| before.last_ms <= ms && ms < this.first_ms - STEP_MS;
            let is_mistake = match self.stretches.get(index + 1) {
                Some(after) => {
                    (after.first_ms - this.last_ms - shift_ms).abs() <= STEP_MS
                        || has_returned_to(after.first_ms)
                }
                None => has_returned_to(now_ms),
            };
            if is_mistake {
                self.stretches[index].shift_ms = shift_ms;
            }
        }
    }

    fn index_of(&self, ticket: WriteTicket) -> usize {
        self.stretches.partition_point(|stretch| stretch.first_ticket <= ticket) - 1
    }

    fn last(&self) -> &Stretch {
        self.stretches.last().expect("there is one")
    }

    /// The true time of a reading that was taken at `ticket`.
    pub(crate) fn true_ms(&self, ticket: WriteTicket, reading_ms: i64) -> i64 {
        reading_ms.saturating_add(self.stretches[self.index_of(ticket)].shift_ms)
    }

    pub(crate) fn snapshot_ms(&self, snapshot: &Snapshot) -> i64 {
        self.true_ms(snapshot.ticket(), snapshot.time_ms)
    }

    pub(crate) fn first_ms(&self) -> i64 {
        self.stretches.iter().map(Stretch::true_first_ms).min().expect("there is one")
    }

    /// When its newest state was the server's.
    pub(crate) fn last_ms(&self) -> i64 {
        if self.has_lost_the_date() {
            self.stretches.iter().map(Stretch::true_last_ms).max().expect("there is one")
        } else {
            self.last().true_last_ms()
        }
    }

    /// A clock that has gone back to before the whole line may be the wrong one.
    fn has_lost_the_date(&self) -> bool {
        self.last().true_first_ms() < self.stretches[0].first_ms
    }

    /// `None` unless the line is known to have been the server's at `time_ms`. Its last state is
    /// known to have lasted until `end_ms`.
    pub(crate) fn moment(&self, time_ms: i64, end_ms: Option<i64>, now_ms: i64) -> Option<Moment> {
        let stretches = &self.stretches;
        let index = stretches.iter().rposition(|it| it.true_first_ms() <= time_ms);
        let is_known = |index: &usize| {
            index + 1 < stretches.len()
                || Some(time_ms) <= end_ms.max(Some(self.last().true_last_ms()))
        };
        let was_read_in = |it: &Stretch| (it.first_ms..=it.last_ms).contains(&time_ms);
        let (index, reading_ms) = match index.filter(is_known) {
            Some(index) => (index, time_ms - stretches[index].shift_ms),
            // No right clock has shown this time since, so it can only be what a wrong one read.
            None if time_ms > now_ms || self.has_lost_the_date() => {
                (stretches.iter().rposition(was_read_in)?, time_ms)
            }
            None => return None,
        };
        let later = stretches[index + 1..].iter().map(Stretch::true_first_ms);
        let true_before_ms = later.fold(now_ms, i64::min).saturating_sub(stretches[index].shift_ms);
        let holds =
            |it: &Stretch| (it.true_first_ms()..it.true_last_ms() - STEP_MS).contains(&time_ms);
        Some(Moment {
            first_ticket: stretches[index].first_ticket,
            next_stretch: stretches.get(index + 1).map(|next| next.first_ticket),
            reading_ms,
            true_before_ms,
            is_repeated: stretches[..index].iter().any(holds),
        })
    }
}
