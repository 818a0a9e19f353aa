//! A cache that is too small for its keys: how many reads it answers, when some keys are far more
//! popular than others.

use std::time::Instant;

use anyhow::{Result, bail, ensure};

use crate::control::Control;
use crate::figures::{Figures, metric};
use crate::progress;
use crate::target::Target;
use crate::wire::{Reply, put_command};

pub const KEYS: u32 = 1_000_000;
/// A key is read in proportion to its rank to the power of minus this.
const ZIPF_EXPONENT: f64 = 0.99;
const VALUE_BYTES: usize = 100;
const READS_A_ROUND: usize = 200;

#[derive(Clone, Copy)]
pub struct Cache {
    pub policy: &'static str,
    /// The most popular tenth of the keys have one hash tag, and all others another.
    pub has_tags: bool,
}

struct Reader {
    control: Control,
    random: fastrand::Rng,
    /// For each rank, the sum of the weights up to it.
    weights: Vec<f64>,
    has_tags: bool,
}

impl Reader {
    fn next_key(&mut self) -> String {
        let point = self.random.f64() * self.weights[self.weights.len() - 1];
        let rank = self.weights.partition_point(|sum| *sum < point);
        let tag = if rank < self.weights.len() / 10 { "{a}" } else { "{b}" };
        format!("{}:{rank:08}", if self.has_tags { tag } else { "key" })
    }

    /// Reads some keys, and writes those that were missing. Returns how many were there.
    fn round(&mut self) -> Result<usize> {
        let keys: Vec<_> = (0..READS_A_ROUND).map(|_| self.next_key()).collect();
        let value = |key: &str| format!("{key:v<VALUE_BYTES$}");
        let mut missed = Vec::new();
        let get = |number: usize, out: &mut _| put_command(out, &["GET", &keys[number]]);
        self.control.pipeline(keys.len(), get, |number, reply| {
            match reply {
                Reply::Nil => missed.push(&keys[number]),
                Reply::Bulk(bytes) if bytes == value(&keys[number]).as_bytes() => {}
                other => bail!("GET {} was answered {other}", keys[number]),
            }
            Ok(())
        })?;
        let set =
            |at: usize, out: &mut _| put_command(out, &["SET", missed[at], &value(missed[at])]);
        self.control.pipeline(missed.len(), set, |_, reply| {
            ensure!(reply == Reply::Simple(b"OK"), "SET was answered {reply}");
            Ok(())
        })?;
        Ok(keys.len() - missed.len())
    }
}

impl Cache {
    pub fn config(self) -> String {
        format!("save \"\"\nmaxmemory 24mb\nmaxmemory-policy {}\n", self.policy)
    }

    /// Every server gets the same reads: two for each key to warm it up, and then two that count.
    pub fn run(self, keys: u32, target: &Target) -> Result<Figures> {
        let weights = (1..=keys).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        let mut reader = Reader {
            control: target.connect()?,
            random: fastrand::Rng::with_seed(1),
            weights: weights.collect(),
            has_tags: self.has_tags,
        };
        let (_note, rounds) =
            (progress::note("reading"), (2 * keys as usize).div_ceil(READS_A_ROUND));
        (0..rounds).try_for_each(|_| reader.round().map(drop))?;
        let (started, reads) = (Instant::now(), (rounds * READS_A_ROUND) as f64);
        let hits = (0..rounds).map(|_| reader.round()).sum::<Result<usize>>()?;
        let mut figures = Figures::default();
        figures.add(&metric::HIT_RATE, 100.0 * hits as f64 / reads);
        figures.add(&metric::THROUGHPUT, reads / started.elapsed().as_secs_f64());
        figures.add(&metric::KEYS_HELD, reader.control.key_count()? as f64);
        figures.add(&metric::PEAK, target.peak_resident_mib()?);
        Ok(figures)
    }
}
