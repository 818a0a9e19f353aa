//! The command line of `mix`, in which `compare` also states its cases.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};

use super::template::MAX_KEYS;
use super::workload::{Operation, Workload};

#[derive(Clone, Parser)]
#[group(skip)]
pub struct Options {
    /// What to send
    #[arg(long, value_enum, default_value_t = Operation::GetSet)]
    pub op: Operation,
    /// GETs to SETs, for get-set
    #[arg(long, value_name = "GET:SET", default_value = "1:1", value_parser = get_share)]
    pub ratio: f64,
    /// Connections in all
    #[arg(long, short, default_value_t = 50, value_parser = value_parser!(u32).range(1..))]
    pub connections: u32,
    /// Requests in flight on each connection
    #[arg(long, short, default_value_t = 1, value_parser = value_parser!(u32).range(1..=1 << 20))]
    pub depth: u32,
    /// How many keys to choose from, at random
    #[arg(long, short, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..=MAX_KEYS))]
    pub keys: u32,
    /// Bytes in a value
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(..=512 << 20))]
    pub value_size: u32,
    /// Threads, which share the connections
    #[arg(long, short, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    pub threads: u32,
    /// Do not pin the threads to cores
    #[arg(long)]
    pub no_pin: bool,
    /// Send this many requests a second in all, instead of as many as the server takes
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    pub rate: Option<u64>,
    /// How long to measure
    #[arg(long, short, default_value = "5", value_parser = seconds)]
    pub seconds: Duration,
    /// Measure this many requests instead
    #[arg(long, short = 'n', conflicts_with = "seconds", value_parser = value_parser!(u64).range(1..))]
    pub requests: Option<u64>,
    /// Seconds of load before measuring
    #[arg(long, default_value = "1", value_parser = seconds)]
    pub warmup: Duration,
    /// Do not write the keys first: an earlier run with this value size left them
    #[arg(long)]
    pub no_prefill: bool,
}

impl Options {
    /// Options that are written in this program's source.
    pub fn from_flags(flags: &str) -> Self {
        Self::parse_from(["mix"].into_iter().chain(flags.split_whitespace()))
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(self.threads <= self.connections, "each thread needs a connection of its own");
        ensure!(
            self.op != Operation::Rename || self.keys >= self.connections,
            "for rename each connection needs a key of its own"
        );
        ensure!(!self.op.blocks() || self.rate.is_none(), "blocking pops take no --rate");
        Ok(())
    }

    pub fn workload(&self) -> Workload {
        Workload::new(self.op, self.ratio, self.keys, self.value_size as usize)
    }

    pub(super) fn filling(&self) -> Option<Workload> {
        Workload::filling(self.op, self.keys, self.value_size as usize)
    }
}

pub fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

fn get_share(ratio: &str) -> Result<f64> {
    let (gets, sets) = ratio.split_once(':').context("write it as, for example, 9:1")?;
    let [gets, sets] = [gets.parse::<u32>()?, sets.parse()?].map(f64::from);
    ensure!(gets + sets > 0.0, "one side must be above zero");
    Ok(gets / (gets + sets))
}
