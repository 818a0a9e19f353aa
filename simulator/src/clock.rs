//! The true time, and what the machine's clock makes of it.

use fastrand::Rng;

use crate::features::Features;

const DAY_MS: i64 = 86_400_000;

pub struct Clock {
    /// When the present life began, or the last one ended.
    pub true_ms: i64,
    /// How far the machine's clock is off. It comes back after a while.
    pub error_ms: i64,
    /// The latest that the server's clock has read.
    pub peak_ms: i64,
    /// The true time of the first error.
    pub first_error_ms: Option<i64>,
}

impl Default for Clock {
    fn default() -> Self {
        let true_ms = 1000 * DAY_MS;
        Self { true_ms, error_ms: 0, peak_ms: true_ms, first_error_ms: None }
    }
}

impl Clock {
    pub fn wall_ms(&self) -> i64 {
        self.true_ms + self.error_ms
    }

    pub fn pass_downtime(&mut self, features: &Features, random: &mut Rng) {
        self.true_ms += random.i64(1..2_000);
        if features.has_clock_steps && random.u8(..4) == 0 {
            self.step(self.true_ms, features, random);
        }
    }

    /// Returns how far the machine's clock moves.
    pub fn step(&mut self, true_ms: i64, features: &Features, random: &mut Rng) -> i64 {
        let before_ms = self.error_ms;
        // No restore can undo an error that stays, and the replica's clock follows the primary's.
        if !features.has_backups && (features.has_replica || random.bool()) {
            self.error_ms -= random.i64(0..2_000);
        } else if self.error_ms != 0 {
            self.error_ms = 0;
        } else if !features.has_replica && random.bool() {
            self.error_ms =
                random.i64(DAY_MS..400 * DAY_MS) * if random.u8(..3) == 0 { -1 } else { 1 };
            self.first_error_ms.get_or_insert(true_ms);
        }
        self.error_ms - before_ms
    }
}
