//! Whether a core's clients send calls that are slow enough to be worth waking other cores for.

/// About what it costs to wake a core and to hear back from it.
const SLOW_CALL_NANOS: u64 = 30_000;
/// Run times are wall times, so one slow batch may only have lost its CPU for a while.
const SLOW_BATCHES: u8 = 4;

#[derive(Default)]
pub struct Pace {
    calls: u64,
    nanos: u64,
    slow_batches: u8,
}

impl Pace {
    #[inline]
    pub fn count_call(&mut self, nanos: u64) {
        self.calls += 1;
        self.nanos += nanos;
    }

    pub fn end_batch(&mut self) {
        let (calls, nanos) = (std::mem::take(&mut self.calls), std::mem::take(&mut self.nanos));
        if calls > 0 {
            let is_slow = nanos >= calls * SLOW_CALL_NANOS;
            self.slow_batches = if is_slow { self.slow_batches.saturating_add(1) } else { 0 };
        }
    }

    pub fn is_slow(&self) -> bool {
        self.slow_batches >= SLOW_BATCHES
    }
}
