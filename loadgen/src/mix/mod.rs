//! Throughput and latency of one kind of request, from many connections.
//!
//! A [`Driver`] has a worker a thread, each with an epoll loop over its share of the connections.
//! The workload says what they send and what must come back.

mod connection;
mod driver;
mod options;
mod schedule;
mod template;
mod worker;
mod workload;

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::driver::Outcome;
pub use self::driver::{Driver, Pace, Watch};
pub use self::options::{Options, seconds};
use crate::control::{Endpoint, Info};
use crate::figures::{Figures, metric};
use crate::target::Target;
use crate::{progress, usage};

pub fn run(options: &Options, target: &Target) -> Result<Figures> {
    options.validate()?;
    let mut control = target.connect()?;
    if let Some(script) = options.op.script() {
        control.call(&["SCRIPT", "LOAD", script])?;
    }
    if !options.no_prefill {
        prefill(options, target.endpoint())?;
        control.settle()?;
    }
    let mut driver = Driver::connect(options, options.workload(), target.endpoint())?;
    if !options.warmup.is_zero() {
        run_for(&mut driver, "warming up", options.rate, options.warmup)?;
    }

    let traffic = control.info("shards")?;
    let server_cpu = target.cpu_seconds(&mut control)?;
    let own_cpu = usage::own_cpu_seconds();
    let outcome = match options.requests {
        Some(requests) => run_requests(&mut driver, "measuring", options.rate, requests)?,
        None => run_for(&mut driver, "measuring", options.rate, options.seconds)?,
    };
    let own_cpu = usage::own_cpu_seconds() - own_cpu;
    let server_cpu =
        target.cpu_seconds(&mut control)?.zip(server_cpu).map(|(end, start)| end - start);

    let operations = outcome.latencies_ns.len() as f64;
    let mut figures = Figures::default();
    figures.add(&metric::THROUGHPUT, operations / outcome.elapsed.as_secs_f64());
    figures.add(&metric::EFFICIENCY, server_cpu.map(|seconds| operations / seconds));
    figures.add(&metric::P50, outcome.latency_ms(0.5));
    figures.add(&metric::P99, outcome.latency_ms(0.99));
    figures.add(&metric::P999, outcome.latency_ms(0.999));
    figures.add(&metric::MAX, outcome.latency_ms(1.0));
    figures.add(&metric::OPERATIONS, operations);
    figures.add(&metric::SERVER_CPU, server_cpu);
    figures.add(&metric::CLIENT_CPU, own_cpu);
    add_core_traffic(&mut figures, &traffic, &control.info("shards")?, operations);
    Ok(figures)
}

/// Only shardkeep has these.
fn add_core_traffic(figures: &mut Figures, before: &Info, after: &Info, operations: f64) {
    let growth = |field| Some(after.number(field)? - before.number(field)?);
    let Some(batches) = growth("batches") else { return };
    figures.add(&metric::BATCH_SIZE, operations / batches);
    figures.add(&metric::HOLDS, growth("ledger_holds").map(|holds| holds / batches));
    figures.add(&metric::HELD, growth("ledger_held_usec").map(|usec| usec * 1e3 / batches));
    figures.add(&metric::TURNS, growth("shard_turns").map(|count| count / operations));
    figures.add(&metric::MESSAGES, growth("core_messages").map(|count| count / operations));
    figures.add(&metric::WAKEUPS, growth("core_wakeups").map(|count| count / operations));
}

/// Writes every key that the workload reads or overwrites, so that a GET has one right answer and
/// a SET does not grow the keyspace.
pub fn prefill(options: &Options, endpoint: &Endpoint) -> Result<()> {
    const BATCH_BYTES: u32 = 64 * 1024;
    let Some(workload) = options.filling() else { return Ok(()) };
    let depth = (BATCH_BYTES / (options.value_size + 64)).max(1);
    let shape = Options { connections: 4, threads: 1, depth, ..options.clone() };
    let mut driver = Driver::connect(&shape, workload, endpoint)?;
    run_requests(&mut driver, "prefilling", None, options.keys.into()).context("prefilling")?;
    Ok(())
}

const REDRAW: Duration = Duration::from_millis(200);

fn run_requests(
    driver: &mut Driver,
    step: &'static str,
    rate: Option<u64>,
    requests: u64,
) -> Result<Outcome> {
    let bar = progress::bar(step, requests);
    driver.run(Pace { rate, requests: Some(requests) }, |watch| {
        while watch.sleep(REDRAW) {
            bar.set_position(watch.completed());
        }
        Ok(())
    })
}

fn run_for(
    driver: &mut Driver,
    step: &'static str,
    rate: Option<u64>,
    length: Duration,
) -> Result<Outcome> {
    if let Some(per_second) = rate {
        // Stopping on time would drop the requests that are overdue, which are the slowest ones.
        let requests = (per_second as f64 * length.as_secs_f64()).ceil() as u64;
        return run_requests(driver, step, rate, requests);
    }
    let bar = progress::bar(step, length.as_millis() as u64);
    driver.run(Pace::default(), |watch| {
        let started = Instant::now();
        while let Some(left) = length.checked_sub(started.elapsed())
            && watch.sleep(left.min(REDRAW))
        {
            let elapsed = started.elapsed();
            bar.set_position(elapsed.as_millis() as u64);
            bar.set_message(format!("{:.0}/s", watch.completed() as f64 / elapsed.as_secs_f64()));
        }
        Ok(())
    })
}
