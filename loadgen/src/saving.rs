//! How long requests take while the server saves.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::figures::{Figures, MIB, metric};
use crate::mix::{self, Driver, Pace};
use crate::target::Target;
use crate::{progress, strings3m, usage};

pub const KEYS: u32 = 2_000_000;
const REQUESTS_PER_SECOND: u64 = 2_000;

/// One BGSAVE follows another until `length` is over.
pub fn run(keys: u32, operation: &str, length: Duration, target: &Target) -> Result<Figures> {
    let requests =
        mix::Options::from_flags(&format!("--op {operation} --no-pin -c 10 --keys {keys}"));
    let mut control = target.connect()?;
    mix::prefill(&mix::Options::from_flags(&format!("--op get --keys {keys}")), target.endpoint())?;
    control.settle()?;

    let _note = progress::note("saving");
    let mut driver = Driver::connect(&requests, requests.workload(), target.endpoint())?;
    let (started, mut saves) = (Instant::now(), 0);
    let before = usage::page_cache_bytes()?;
    let mut peak = before;
    let outcome = driver.run(Pace { rate: Some(REQUESTS_PER_SECOND), requests: None }, |_| {
        while saves == 0 || started.elapsed() < length {
            strings3m::save_in_background(&mut control, Duration::from_millis(10), |_| {
                usage::page_cache_bytes().map(|bytes| peak = peak.max(bytes))
            })?;
            saves += 1;
        }
        Ok(())
    })?;
    let mut figures = Figures::default();
    figures.add(&metric::BGSAVE, started.elapsed().as_secs_f64() / f64::from(saves));
    figures.add(&metric::BGSAVE_CACHE, (peak - before) / MIB);
    figures.add(&metric::P50, outcome.latency_ms(0.5));
    figures.add(&metric::P99, outcome.latency_ms(0.99));
    figures.add(&metric::MAX, outcome.latency_ms(1.0));
    Ok(figures)
}
