//! The 32 bits in which an entry records its use, for eviction and OBJECT.
//!
//! They are the time of the last use, in ticks that wrap. A small cache can fill many times in a second,
//! so the ticks are short. Under an LFU policy the low byte is a logarithmic counter instead, and the
//! ticks are longer. Under a policy that needs no time it is rounded to the second, which spares most
//! reads of a hot key a write. Under an LRM policy only a change counts as a use.

use crate::{Ranking, Settings};

/// New keys start above zero, so that they get a chance to be used before they are evicted.
const INITIAL_FREQUENCY: u8 = 5;

#[derive(Clone, Copy)]
struct Dial {
    tick_ms: i64,
    bits: u32,
}

/// It wraps after 497 days.
const RECENCY: Dial = Dial { tick_ms: 10, bits: 32 };
/// It wraps after 19 days, long after any counter has decayed.
const FREQUENCY: Dial = Dial { tick_ms: 100, bits: 24 };

impl Dial {
    #[inline]
    fn mask(self) -> i64 {
        (1 << self.bits) - 1
    }

    #[inline]
    fn reading(self, time_ms: i64) -> u32 {
        ((time_ms / self.tick_ms) & self.mask()) as u32
    }

    /// A sixteenth of the dial is taken to lie ahead, for a clock that has stepped back.
    #[inline]
    fn time_ms(self, reading: u32, now_ms: i64) -> i64 {
        let latest = now_ms / self.tick_ms + self.mask() / 16;
        (latest - ((latest - i64::from(reading)) & self.mask())) * self.tick_ms
    }

    /// Well short of the wrap.
    fn most_idle_ms(self) -> i64 {
        self.mask() / 4 * 3 * self.tick_ms
    }
}

#[inline]
fn with_recency(settings: &Settings, time_ms: i64) -> u32 {
    let is_exact = settings.eviction.is_some_and(|it| {
        matches!(it.ranking, Ranking::LeastRecent | Ranking::LeastRecentlyModified)
    });
    RECENCY.reading(if is_exact { time_ms } else { time_ms / 1000 * 1000 })
}

#[inline]
fn with_frequency(frequency: u8, now_ms: i64) -> u32 {
    FREQUENCY.reading(now_ms) << 8 | u32::from(frequency)
}

/// For a key that is new, or was loaded with one of these figures.
#[inline]
pub fn initial_usage(
    settings: &Settings,
    now_ms: i64,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
) -> u32 {
    if settings.counts_frequency() {
        with_frequency(frequency.unwrap_or(INITIAL_FREQUENCY), now_ms)
    } else {
        let idle_ms = idle_seconds.unwrap_or(0).saturating_mul(1000);
        with_recency(settings, now_ms - idle_ms.min(RECENCY.most_idle_ms() as u64) as i64)
    }
}

#[inline]
pub(crate) fn ranks_by_change(settings: &Settings) -> bool {
    settings.eviction.is_some_and(|it| it.ranking == Ranking::LeastRecentlyModified)
}

/// After a change, where the policy [ranks by that](ranks_by_change).
pub(crate) fn after_change(now_ms: i64) -> u32 {
    RECENCY.reading(now_ms)
}

/// After one more lookup. `chance` is a random number from 0 to 1.
#[inline]
pub(crate) fn after_use(usage: u32, settings: &Settings, now_ms: i64, chance: f64) -> u32 {
    match settings.eviction.map(|it| it.ranking) {
        Some(Ranking::LeastFrequent) => {}
        Some(Ranking::LeastRecentlyModified) => return usage,
        _ => return with_recency(settings, now_ms),
    }
    let frequency = frequency(usage, settings, now_ms);
    let odds =
        f64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * f64::from(settings.lfu_log_factor);
    with_frequency(frequency.saturating_add(u8::from(chance * (odds + 1.0) < 1.0)), now_ms)
}

#[inline]
pub(crate) fn last_use_ms(usage: u32, now_ms: i64) -> i64 {
    RECENCY.time_ms(usage, now_ms)
}

pub(crate) fn idle_seconds(usage: u32, now_ms: i64) -> u32 {
    (now_ms / 1000 - last_use_ms(usage, now_ms) / 1000).max(0) as u32
}

/// A number that sorts keys by [`frequency`], and then by their last use.
#[inline]
pub(crate) fn frequency_then_recency(usage: u32, settings: &Settings, now_ms: i64) -> i64 {
    (i64::from(frequency(usage, settings, now_ms)) << 54) + FREQUENCY.time_ms(usage >> 8, now_ms)
}

/// The counter, less one for each decay period without a use.
#[inline]
pub(crate) fn frequency(usage: u32, settings: &Settings, now_ms: i64) -> u8 {
    let idle_minutes = (now_ms / 60_000 - FREQUENCY.time_ms(usage >> 8, now_ms) / 60_000).max(0);
    let periods = idle_minutes.checked_div(settings.lfu_decay_minutes.into()).unwrap_or(0);
    (usage as u8).saturating_sub(periods.try_into().unwrap_or(u8::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_gives_its_time_back_across_the_wrap_and_after_a_step_back() {
        for dial in [RECENCY, FREQUENCY] {
            let wrap_ms = 1000 * (dial.mask() + 1) * dial.tick_ms;
            let time_ms = wrap_ms - 3 * dial.tick_ms;
            for now_ms in [time_ms, wrap_ms, time_ms + dial.most_idle_ms(), time_ms - 3_600_000] {
                assert_eq!(dial.time_ms(dial.reading(time_ms), now_ms), time_ms);
            }
        }
    }
}
