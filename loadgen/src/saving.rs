//! How long reads take while the server saves.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::figures::{Figures, metric};
use crate::mix::{self, Driver, Pace};
use crate::target::Target;
use crate::{progress, strings3m};

pub const KEYS: u32 = 2_000_000;
const READS_PER_SECOND: u64 = 2_000;

/// One BGSAVE follows another until `length` is over.
pub fn run(keys: u32, length: Duration, target: &Target) -> Result<Figures> {
    let reads = mix::Options::from_flags(&format!("--op get --no-pin -c 10 --keys {keys}"));
    let mut control = target.connect()?;
    mix::prefill(&reads, target.endpoint())?;
    control.settle()?;

    let _note = progress::note("saving");
    let mut reader = Driver::connect(&reads, reads.workload(), target.endpoint())?;
    let (started, mut saves) = (Instant::now(), 0);
    let read = reader.run(Pace { rate: Some(READS_PER_SECOND), requests: None }, |_| {
        while saves == 0 || started.elapsed() < length {
            strings3m::save_in_background(&mut control, Duration::from_millis(10), |_| Ok(()))?;
            saves += 1;
        }
        Ok(())
    })?;
    let mut figures = Figures::default();
    figures.add(&metric::BGSAVE, started.elapsed().as_secs_f64() / f64::from(saves));
    figures.add(&metric::P50, read.latency_ms(0.5));
    figures.add(&metric::P99, read.latency_ms(0.99));
    Ok(figures)
}
