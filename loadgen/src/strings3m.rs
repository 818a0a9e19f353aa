//! Three million strings: their memory, and what a BGSAVE of them costs under full write load.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::control::{Control, PATIENCE};
use crate::figures::{Figures, metric};
use crate::mix::{self, Driver, Pace, Watch};
use crate::progress;
use crate::target::Target;

pub const KEYS: u32 = 3_000_000;
const PROBES_PER_SECOND: u64 = 1000;

pub fn run(keys: u32, target: &Target) -> Result<Figures> {
    let writes = mix::Options::from_flags(&format!("--op set --depth 32 --keys {keys}"));
    // Deep enough that a probe never queues behind earlier ones, whose waits would then add up.
    let probes = mix::Options::from_flags(&format!("--op get -c 1 -d 65536 --no-pin -k {keys}"));
    let mut control = target.connect()?;
    let mut figures = Figures::default();
    mix::prefill(&writes, target.endpoint())?;
    control.settle()?;
    figures.add(&metric::RESIDENT, target.resident_mib(&mut control)?);

    let _note = progress::note("saving");
    let mut writer = Driver::connect(&writes, writes.workload(), target.endpoint())?;
    let mut prober = Driver::connect(&probes, probes.workload(), target.endpoint())?;
    let mut worst_wait_ms = None;
    writer.run(Pace::default(), |writing| {
        // The load gets to its stride first, so that its buffers are not counted against the save.
        writing.sleep(Duration::from_millis(500));
        let pace = Pace { rate: Some(PROBES_PER_SECOND), requests: None };
        let probed = prober.run(pace, |_| save(target, &mut control, writing, &mut figures))?;
        worst_wait_ms = probed.latency_ms(1.0);
        Ok(())
    })?;
    figures.add(&metric::BGSAVE_WAIT, worst_wait_ms);
    Ok(figures)
}

fn save(
    target: &Target,
    control: &mut Control,
    writing: &Watch,
    figures: &mut Figures,
) -> Result<()> {
    let before_mib = target.resident_mib(control)?;
    let mut peak_mib = before_mib;
    let (started, writes_before) = (Instant::now(), writing.completed());
    // Not more often: to sum a child's private pages the kernel walks all its page tables.
    save_in_background(control, Duration::from_millis(100), |control| {
        peak_mib = peak_mib.max(target.resident_mib(control)?);
        Ok(())
    })?;
    let seconds = started.elapsed().as_secs_f64();
    figures.add(&metric::BGSAVE, seconds);
    figures.add(&metric::BGSAVE_WRITES, (writing.completed() - writes_before) as f64 / seconds);
    figures.add(&metric::BGSAVE_MEMORY, peak_mib - before_mib);
    Ok(())
}

/// Runs a BGSAVE to its end, and calls `look` at each `interval` meanwhile.
pub fn save_in_background(
    control: &mut Control,
    interval: Duration,
    mut look: impl FnMut(&mut Control) -> Result<()>,
) -> Result<()> {
    let started = Instant::now();
    control.call(&["BGSAVE"])?;
    loop {
        thread::sleep(interval);
        look(control)?;
        let info = control.info("persistence")?;
        if !info.is_set("rdb_bgsave_in_progress") {
            ensure!(info.text("rdb_last_bgsave_status") == Some("ok"), "BGSAVE failed");
            return Ok(());
        }
        ensure!(started.elapsed() < PATIENCE, "BGSAVE does not end");
    }
}
