//! What a server costs while it is idle, and how much memory it gives back after a mass delete.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::figures::{Figures, metric};
use crate::target::Target;
use crate::{mix, progress};

pub const KEYS: u32 = 1_000_000;
const KEYS_A_DELETE: usize = 1000;

/// Each figure is taken after a `pause` in which nothing is sent.
pub fn run(keys: u32, pause: Duration, target: &Target) -> Result<Figures> {
    let (mut control, mut figures) = (target.connect()?, Figures::default());
    mix::prefill(&mix::Options::from_flags(&format!("--keys {keys}")), target.endpoint())?;
    control.settle()?;

    let _note = progress::note("waiting");
    // The last sync of the log is not idleness.
    sleep(pause.min(Duration::from_secs(2)));
    let before = target.cpu_seconds(&mut control)?;
    sleep(pause);
    let spent = target.cpu_seconds(&mut control)?.zip(before).map(|(end, start)| end - start);
    figures.add(&metric::IDLE_CPU, spent.map(|seconds| 100.0 * seconds / pause.as_secs_f64()));
    figures.add(&metric::RESIDENT, target.resident_mib(&mut control)?);

    // The keys that stay lie all over the memory, so that no page is freed just by the deletes.
    let (kept, thinned): (Vec<_>, Vec<_>) = (0..keys).partition(|number| number % 10 == 0);
    for (numbers, left, figure) in
        [(&thinned, kept.len(), &metric::RESIDENT_THINNED), (&kept, 0, &metric::RESIDENT_EMPTIED)]
    {
        for numbers in numbers.chunks(KEYS_A_DELETE) {
            let names: Vec<_> = numbers.iter().map(|number| format!("key:{number:08}")).collect();
            control
                .call(&Vec::from_iter(["DEL"].into_iter().chain(names.iter().map(|it| &**it))))?;
        }
        let present = control.key_count()?;
        ensure!(present == left as u64, "the server holds {present} keys instead of {left}");
        sleep(pause);
        figures.add(figure, target.resident_mib(&mut control)?);
    }
    Ok(figures)
}
