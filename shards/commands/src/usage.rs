//! The 32 bits in which an entry records its use, for eviction and OBJECT.
//!
//! Under an LFU policy they are the minute of the last use and a logarithmic counter in the low
//! byte. Otherwise they are the time of the last use. Under an LRU policy that is exact to a tick, since
//! a small cache can fill many times in a second. Elsewhere it is rounded to the second, which spares
//! most reads of a hot key a write.

use crate::{Ranking, Settings};

/// New keys start above zero, so that they get a chance to be used before they are evicted.
const INITIAL_FREQUENCY: u8 = 5;

const TICK_MS: i64 = 10;
/// The ticks wrap after 497 days. This many of them are taken to lie ahead, for a clock that has
/// stepped back.
const TICKS_AHEAD: u32 = u32::MAX / 8;

#[inline]
fn tick(settings: &Settings, now_ms: i64) -> u32 {
    let is_exact = settings.eviction.is_some_and(|it| it.ranking == Ranking::LeastRecent);
    (if is_exact { now_ms / TICK_MS } else { now_ms / 1000 * (1000 / TICK_MS) }) as u32
}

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
        let idle_ticks = idle_seconds.unwrap_or(0).saturating_mul(1000 / TICK_MS as u64);
        let most_ticks = u32::MAX - TICKS_AHEAD - u32::MAX / 16;
        tick(settings, now_ms).wrapping_sub(idle_ticks.min(most_ticks.into()) as u32)
    }
}

/// After one more use. `chance` is a random number from 0 to 1.
#[inline]
pub(crate) fn after_use(usage: u32, settings: &Settings, now_ms: i64, chance: f64) -> u32 {
    if !settings.counts_frequency() {
        return tick(settings, now_ms);
    }
    let frequency = frequency(usage, settings, now_ms);
    let odds =
        f64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * f64::from(settings.lfu_log_factor);
    with_frequency(frequency.saturating_add(u8::from(chance * (odds + 1.0) < 1.0)), now_ms)
}

#[inline]
pub(crate) fn last_use_ms(usage: u32, now_ms: i64) -> i64 {
    let latest = now_ms / TICK_MS + i64::from(TICKS_AHEAD);
    (latest - i64::from((latest as u32).wrapping_sub(usage))) * TICK_MS
}

pub(crate) fn idle_seconds(usage: u32, now_ms: i64) -> u32 {
    (now_ms / 1000 - last_use_ms(usage, now_ms) / 1000).max(0) as u32
}

/// A number that sorts keys by [`frequency`], and then by the minute of their last use.
#[inline]
pub(crate) fn frequency_then_recency(usage: u32, settings: &Settings, now_ms: i64) -> i64 {
    let minute = now_ms / 60_000 - i64::from(idle_minutes(usage, now_ms));
    (i64::from(frequency(usage, settings, now_ms)) << 40) + minute
}

fn idle_minutes(usage: u32, now_ms: i64) -> u32 {
    with_frequency(0, now_ms).wrapping_sub(usage & !0xff) >> 8
}

/// The counter, less one for each decay period without a use.
pub(crate) fn frequency(usage: u32, settings: &Settings, now_ms: i64) -> u8 {
    let periods = idle_minutes(usage, now_ms).checked_div(settings.lfu_decay_minutes).unwrap_or(0);
    (usage as u8).saturating_sub(periods.try_into().unwrap_or(u8::MAX))
}
