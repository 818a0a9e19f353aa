//! From elements to registers, and from registers to a count. Both must give exactly what Redis
//! gives, or counters could not move between the two.

use multiversion::multiversion;

pub(super) const REGISTERS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
/// The bits of a hash that are left for the rank.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// How many registers have each value.
pub(super) type Histogram = [u32; 64];

/// The register that an element falls in, and the value that it raises that register to.
pub(super) fn register_of(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element, 0xadc8_3b19);
    let rank = (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() + 1;
    (hash as usize % REGISTERS, rank as u8)
}

fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    let spread = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, rest) = bytes.as_chunks::<8>();
    let mut hash = words.iter().fold(seed ^ spread(bytes.len() as u64), |hash, word| {
        spread(hash ^ spread(fold(spread(u64::from_le_bytes(*word)))))
    });
    if !rest.is_empty() {
        hash = spread(hash ^ rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    }
    fold(spread(fold(hash)))
}

/// Few values occur, and a vector's worth of registers is compared with one of them at once.
#[multiversion(targets("x86_64+avx512bw+avx512vbmi+avx512vpopcntdq+popcnt", "x86_64+avx2+popcnt"))]
pub(super) fn histogram(registers: &[u8; REGISTERS]) -> Histogram {
    let mut histogram = [0; 64];
    // The highest values are rare, and differ from one part to the next.
    for part in registers.chunks(1024) {
        let bounds = |(lowest, highest): (u8, u8), register: &u8| {
            (lowest.min(*register), highest.max(*register))
        };
        let (lowest, highest) = part.iter().fold((u8::MAX, 0), bounds);
        for value in lowest..=highest.min(63) {
            let count =
                part.iter().fold(0u16, |count, register| count + u16::from(*register == value));
            histogram[usize::from(value)] += u32::from(count);
        }
    }
    histogram
}

/// Otmar Ertl's improved estimator, which needs no table of corrections.
pub(super) fn cardinality(histogram: &Histogram) -> u64 {
    let m = REGISTERS as f64;
    let saturated = m * tau((m - f64::from(histogram[RANK_BITS + 1])) / m);
    let ranks = histogram[1..=RANK_BITS].iter().rev();
    let sum = ranks.fold(saturated, |sum, count| (sum + f64::from(*count)) * 0.5);
    let sum = sum + m * sigma(f64::from(histogram[0]) / m);
    let estimate = (0.5 / std::f64::consts::LN_2 * m * m / sum).round();
    // Only forged registers get this far. Redis's answer is then the lowest signed integer.
    (estimate as u64).min(1 << 63)
}

/// The correction for registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for registers that are at their highest.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = converge(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Adds terms until one makes no difference.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
