//! How a command's run times are spread, to within an eighth.

/// Each doubling has `1 << STEP_BITS` buckets.
const STEP_BITS: u32 = 3;

/// It has buckets only up to its longest time, so a command that is not used costs nothing.
#[derive(Clone, Default)]
pub struct Histogram(Vec<u64>);

#[inline]
fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1 << STEP_BITS).ilog2() - STEP_BITS;
    (shift << STEP_BITS) as usize + (nanos >> shift) as usize
}

fn longest_nanos_in(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    ((bucket - (shift << STEP_BITS)) as u64) << shift | ((1 << shift) - 1)
}

impl Histogram {
    #[inline]
    pub fn add(&mut self, nanos: u64) {
        *self.bucket(bucket_of(nanos)) += 1;
    }

    #[inline]
    fn bucket(&mut self, index: usize) -> &mut u64 {
        if index >= self.0.len() {
            self.0.resize(index + 1, 0);
        }
        &mut self.0[index]
    }

    pub fn sum<'a>(parts: impl Iterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        for (index, count) in parts.flat_map(|part| part.0.iter().enumerate()) {
            *sum.bucket(index) += count;
        }
        sum
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// For each bucket that is not empty: its longest time, and how many took no longer.
    fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let used = self.0.iter().enumerate().filter(|(_, count)| **count > 0);
        used.scan(0, |total, (bucket, count)| {
            *total += count;
            Some((longest_nanos_in(bucket), *total))
        })
    }

    pub fn percentile_nanos(&self, percent: f64) -> u64 {
        let rank = (self.count() as f64 * percent / 100.0).ceil() as u64;
        self.cumulative().find(|(_, total)| *total >= rank).map_or(0, |(nanos, _)| nanos)
    }

    /// Entry `n` counts the times under `2^n` nanoseconds that are in no earlier entry.
    pub fn counts_by_bit_length(&self) -> Vec<u64> {
        let mut counts = Vec::new();
        for (bucket, count) in self.0.iter().enumerate() {
            let bits = (u64::BITS - longest_nanos_in(bucket).leading_zeros()) as usize;
            counts.resize(bits + 1, 0);
            counts[bits] += count;
        }
        counts
    }

    /// Microseconds at each doubling that has some times, and how many took no longer.
    pub fn by_doublings(&self) -> Vec<(u64, u64)> {
        let mut steps: Vec<(u64, u64)> = Vec::new();
        for (nanos, total) in self.cumulative() {
            let micros = nanos.next_power_of_two().max(1024) / 1000;
            steps.pop_if(|(last_micros, _)| *last_micros == micros);
            steps.push((micros, total));
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_of_two_is_the_first_time_of_its_doubling() {
        let mut times = Histogram::default();
        [0, 1, 7, 8, 1023, 1024, 2047].into_iter().for_each(|nanos| times.add(nanos));
        assert_eq!(times.counts_by_bit_length(), [1, 1, 0, 1, 1, 0, 0, 0, 0, 0, 1, 2]);
    }

    #[test]
    fn a_time_is_reported_at_most_an_eighth_too_long() {
        for nanos in (0..5000).chain((13..64).map(|bits| (1 << bits) + 12345)) {
            let reported = longest_nanos_in(bucket_of(nanos));
            assert!((nanos..=nanos + nanos / 8).contains(&reported), "{nanos}: {reported}");
        }
    }
}
