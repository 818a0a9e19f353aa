//! The server's clock, which gives each ticket its time.
//!
//! It follows the machine's clock, and stands still rather than go back by a little. When the
//! machine's clock *steps*, either way, the server's steps with it, and the log gets a *mark*: two
//! neighbouring tickets with empty frames, the first with the time before the step and the second
//! with the time after it. Without marks a restore could not tell a step from a quiet hour.

use std::sync::atomic::Ordering::{Acquire, Release};

use shardkeep_aof::{CLOCK_STEP_MS, ShardId, WriteTicket};

use crate::batch::Chore;
use crate::hub::places_for;
use crate::ledger::Ledger;
use crate::{Environment, Hub};

/// How long a step forward is doubted, where believing it would delete something.
const DOUBT_MS: u64 = 600_000;

/// The ledger's share.
#[derive(Default)]
pub(crate) struct Clock {
    pub(crate) now_ms: i64,
    /// The machine's clock less the monotonic one. Only a step changes it.
    offset_ms: i64,
    /// When the last step was, on the monotonic clock, and the lowest offset that is still doubted.
    last_step: Option<(u64, i64)>,
    are_marks_held: bool,
    /// How far the clock has stepped in all while the log could take no mark.
    unmarked_ms: i64,
}

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    wall_ms: i64,
    offset_ms: i64,
}

impl Reading {
    /// The monotonic clock is read on both sides, so that a descheduled thread sees no step.
    pub(crate) fn exact(environment: &dyn Environment) -> Self {
        loop {
            let (before_ms, wall_ms) = (environment.monotonic_ms(), environment.wall_ms());
            if environment.monotonic_ms().abs_diff(before_ms) < CLOCK_STEP_MS / 10 {
                return Self { wall_ms, offset_ms: wall_ms - before_ms as i64 };
            }
        }
    }

    pub(crate) fn offset_ms(self) -> i64 {
        self.offset_ms
    }
}

impl Clock {
    pub(crate) fn new(Reading { wall_ms, offset_ms }: Reading) -> Self {
        Self { now_ms: wall_ms, offset_ms, ..Self::default() }
    }

    /// A reading from before the last step is passed over.
    #[inline]
    pub(crate) fn advance(&mut self, reading: Reading) {
        if reading.offset_ms == self.offset_ms {
            self.now_ms = self.now_ms.max(reading.wall_ms);
        }
    }

    fn is_step_behind(&self, time_ms: i64) -> bool {
        time_ms.saturating_sub(self.now_ms) > CLOCK_STEP_MS as i64
    }

    fn doubted_offset_ms(&self, monotonic_ms: u64) -> i64 {
        let recent = self.last_step.filter(|(at_ms, _)| monotonic_ms < at_ms + DOUBT_MS);
        recent.map_or(self.offset_ms, |(_, offset_ms)| offset_ms.min(self.offset_ms))
    }
}

impl Hub {
    /// Reads the machine's clock for [`Clock::advance`], and follows a step first.
    #[inline]
    pub(crate) fn read_clock(&self) -> Reading {
        let offset_ms = self.clock_offset_ms.load(Acquire);
        let (wall_ms, monotonic_ms) = (self.environment.wall_ms(), self.environment.monotonic_ms());
        if wall_ms.abs_diff(monotonic_ms as i64 + offset_ms) > CLOCK_STEP_MS {
            return self.follow_step();
        }
        Reading { wall_ms, offset_ms }
    }

    #[cold]
    fn follow_step(&self) -> Reading {
        let mut reading = None;
        self.mark_step(false, |clock| {
            let Reading { wall_ms, offset_ms } = Reading::exact(&*self.environment);
            let monotonic_ms = wall_ms - offset_ms;
            let is_step = offset_ms.abs_diff(clock.offset_ms) > CLOCK_STEP_MS;
            let from_ms = clock.now_ms.max(monotonic_ms + clock.offset_ms);
            if is_step {
                let at_ms = monotonic_ms as u64;
                clock.last_step = Some((at_ms, clock.doubted_offset_ms(at_ms)));
                (clock.now_ms, clock.offset_ms) = (wall_ms, offset_ms);
                self.clock_offset_ms.store(offset_ms, Release);
            }
            reading = Some(Reading { wall_ms, offset_ms: clock.offset_ms });
            is_step.then_some(from_ms)
        });
        reading.expect("it was read")
    }

    /// Call it when the log's last fault ends, before writes are let in.
    pub(crate) fn mark_missed_steps(&self) {
        let reading = self.read_clock();
        self.mark_step(true, |clock| {
            clock.advance(reading);
            let step_ms = std::mem::take(&mut clock.unmarked_ms);
            (step_ms.unsigned_abs() > CLOCK_STEP_MS).then_some(clock.now_ms - step_ms)
        });
    }

    /// `step` returns the time before a step, if there is one to mark.
    fn mark_step(&self, is_log_mended: bool, step: impl FnOnce(&mut Clock) -> Option<i64>) {
        let batches = [(); 2].map(|()| self.chore_batch([(ShardId(0), Chore::MarkClock)]));
        let placed = self.update(|ledger| {
            let times_ms = [step(&mut ledger.clock)?, ledger.clock.now_ms];
            if ledger.clock.are_marks_held {
                return None;
            } else if self.has_log_fault() && !is_log_mended {
                // A frame that cannot be written would hold up the reads behind it.
                ledger.clock.unmarked_ms += times_ms[1] - times_ms[0];
                return None;
            }
            Some([0, 1].map(|index| {
                ledger.clock.now_ms = times_ms[index];
                ledger.open_mark();
                let mut places = places_for(&batches[index].plan);
                (ledger.place(&mut places, true), places)
            }))
        });
        for (batch, (stamp, places)) in batches.iter().zip(placed.into_iter().flatten()) {
            self.deliver(batch, stamp, places);
        }
    }

    /// For the cut of a new log, which no earlier step concerns.
    pub fn forget_missed_steps(&self) {
        self.ledger.lock().clock.unmarked_ms = 0;
    }

    /// Unix time. It goes back only when the machine's clock steps back.
    pub fn clock_ms(&self) -> i64 {
        let reading = self.read_clock();
        let mut ledger = self.ledger.lock();
        ledger.clock.advance(reading);
        ledger.clock.now_ms
    }

    /// [`Self::clock_ms`] without the steps forward of the last minutes, which may yet be undone.
    pub fn cautious_clock_ms(&self) -> i64 {
        let (now_ms, monotonic_ms) = (self.clock_ms(), self.environment.monotonic_ms());
        let Ledger { clock, .. } = &*self.ledger.lock();
        now_ms - (clock.offset_ms - clock.doubted_offset_ms(monotonic_ms))
    }

    /// How long ago the machine's clock last stepped.
    pub fn clock_step_age_ms(&self) -> Option<u64> {
        let (at_ms, _) = self.ledger.lock().clock.last_step?;
        Some(self.environment.monotonic_ms().saturating_sub(at_ms))
    }

    /// Continues the numbering of a log that was loaded, and its clock unless that is a step ahead.
    pub fn resume_log(&self, last: WriteTicket, clock_ms: i64) {
        let reading = self.read_clock();
        self.update(|ledger| {
            ledger.clock.advance(reading);
            ledger.resume(last);
            if !ledger.clock.is_step_behind(clock_ms) {
                ledger.clock.now_ms = ledger.clock.now_ms.max(clock_ms);
            }
        });
    }

    /// Marks a step back that fell while the server was down, and returns whether there was one.
    /// The log, which ends at `log_ms`, must be open again.
    pub fn mark_step_back_from(&self, log_ms: i64) -> bool {
        let mut is_step = false;
        self.mark_step(false, |clock| {
            is_step = clock.is_step_behind(log_ms);
            is_step.then_some(log_ms)
        });
        is_step
    }

    /// Runs `work` with the last write ticket that an open log will have, if nobody else writes.
    pub fn without_clock_marks<T>(&self, work: impl FnOnce(WriteTicket) -> T) -> T {
        let last = self.update(|ledger| {
            ledger.clock.are_marks_held = true;
            WriteTicket(ledger.points.issued.0 + ledger.unsealed_marks())
        });
        let result = work(last);
        self.update(|ledger| ledger.clock.are_marks_held = false);
        result
    }
}
