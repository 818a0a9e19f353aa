//! How long reads take beside a steady stream of writes to other keys.

use std::time::Duration;

use anyhow::Result;

use crate::figures::{Figures, metric};
use crate::mix::{self, Driver, Pace};
use crate::progress;
use crate::target::Target;

/// So many that a read seldom meets a write that is under way.
pub const KEYS: u32 = 100_000;
const WRITES_PER_SECOND: u64 = 10_000;
const READS_PER_SECOND: u64 = 2_000;

pub fn run(keys: u32, length: Duration, target: &Target) -> Result<Figures> {
    let writes = mix::Options::from_flags(&format!("--op set --no-pin --keys {keys}"));
    let reads = mix::Options::from_flags(&format!("--op get --no-pin -c 10 --keys {keys}"));
    mix::prefill(&writes, target.endpoint())?;
    target.connect()?.settle()?;

    let _note = progress::note("reading");
    let mut writer = Driver::connect(&writes, writes.workload(), target.endpoint())?;
    let mut reader = Driver::connect(&reads, reads.workload(), target.endpoint())?;
    let mut figures = Figures::default();
    writer.run(Pace { rate: Some(WRITES_PER_SECOND), requests: None }, |writing| {
        writing.sleep(Duration::from_millis(200));
        let requests = (READS_PER_SECOND as f64 * length.as_secs_f64()).ceil() as u64;
        let pace = Pace { rate: Some(READS_PER_SECOND), requests: Some(requests) };
        let read = reader.run(pace, |reading| {
            while reading.sleep(length) {}
            Ok(())
        })?;
        figures.add(&metric::P50, read.latency_ms(0.5));
        figures.add(&metric::P99, read.latency_ms(0.99));
        Ok(())
    })?;
    Ok(figures)
}
