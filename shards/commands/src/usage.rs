//! The 32 bits in which an entry records its use, for eviction and OBJECT.
//!
//! Under an LFU policy they are the minute of the last use and a logarithmic counter in the low
//! byte. Otherwise they are the second of the last use.

use crate::Settings;

/// New keys start above zero, so that they get a chance to be used before they are evicted.
const INITIAL_FREQUENCY: u8 = 5;

fn second(now_ms: i64) -> u32 {
    (now_ms / 1000) as u32
}

fn with_frequency(frequency: u8, now_ms: i64) -> u32 {
    (second(now_ms) / 60) << 8 | u32::from(frequency)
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
        second(now_ms).saturating_sub(idle_seconds.unwrap_or(0).try_into().unwrap_or(u32::MAX))
    }
}

/// After one more use. `chance` is a random number from 0 to 1.
#[inline]
pub(crate) fn after_use(usage: u32, settings: &Settings, now_ms: i64, chance: f64) -> u32 {
    if !settings.counts_frequency() {
        return second(now_ms);
    }
    let frequency = frequency(usage, settings, now_ms);
    let odds =
        f64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * f64::from(settings.lfu_log_factor);
    with_frequency(frequency.saturating_add(u8::from(chance * (odds + 1.0) < 1.0)), now_ms)
}

pub(crate) fn idle_seconds(usage: u32, now_ms: i64) -> u32 {
    second(now_ms).saturating_sub(usage)
}

/// The counter, less one for each decay period without a use.
pub(crate) fn frequency(usage: u32, settings: &Settings, now_ms: i64) -> u8 {
    let idle_minutes = (with_frequency(0, now_ms).wrapping_sub(usage & !0xff)) >> 8;
    let periods = idle_minutes.checked_div(settings.lfu_decay_minutes).unwrap_or(0);
    (usage as u8).saturating_sub(periods.try_into().unwrap_or(u8::MAX))
}
