use std::process::ExitCode;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use clap::Parser;
use shardkeep_process::Allocator;
use shardkeep_simulator::{Tally, run};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

static SEED: AtomicU64 = AtomicU64::new(0);

/// Crashes the engine on a simulated disk, seed after seed, until one breaks a guarantee.
#[derive(Parser)]
struct Options {
    /// Stop after this many crashes.
    #[arg(long, default_value_t = 1_000_000)]
    crashes: u64,
    /// The first seed. A failure's seed replays it.
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

fn main() -> ExitCode {
    let (options, mut tally) = (Options::parse(), Tally::default());
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        eprintln!("seed {}:", SEED.load(Relaxed));
        report(panic);
    }));
    for seed in options.seed.. {
        SEED.store(seed, Relaxed);
        if let Err(failure) = run(seed, &mut tally) {
            eprintln!("seed {seed}: {failure}");
            return ExitCode::FAILURE;
        } else if tally.crashes >= options.crashes {
            break;
        }
    }
    println!("{tally:#?}");
    ExitCode::SUCCESS
}
