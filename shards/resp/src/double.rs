//! Floating-point numbers with the digits and the layout that Redis gives them.
//!
//! The digits come from Loitsch's Grisu2. They always read back as the same number, but now and
//! then are not the shortest that do, so the standard library's would differ.

use crate::Reply;

/// Whole numbers up to this size are written out in full.
const MAX_PLAIN_INTEGER: f64 = (1u64 << 62) as f64;

/// The text of a double.
#[derive(Clone, Copy, Default)]
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl Reply<'_> {
    #[inline]
    pub fn double(&mut self, value: f64) {
        self.double_text(DoubleText::of(value));
    }

    /// A double whose digits the caller has chosen.
    #[inline]
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.raw(b",");
        self.raw(text.as_ref());
        self.raw(b"\r\n");
    }
}

impl AsRef<[u8]> for DoubleText {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DoubleText {
    #[inline]
    pub fn of(value: f64) -> Self {
        let (mut text, size) = (Self::default(), value.abs());
        if value.is_nan() {
            text.push(b"nan");
            return text;
        }
        if value.is_sign_negative() {
            text.push(b"-");
        }
        if size <= MAX_PLAIN_INTEGER && size as i64 as f64 == size {
            text.push(itoa::Buffer::new().format(size as i64).as_bytes());
        } else if size.is_infinite() {
            text.push(b"inf");
        } else {
            let (digits, exponent) = grisu2(size);
            text.push_decimal(itoa::Buffer::new().format(digits).as_bytes(), exponent);
        }
        text
    }

    #[inline]
    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }

    /// Writes `digits * 10^exponent`.
    fn push_decimal(&mut self, digits: &[u8], exponent: i32) {
        let whole_digits = digits.len() as i32 + exponent;
        let magnitude = whole_digits - 1;
        if (0..8).contains(&exponent) {
            self.push(digits);
            self.push_zeros(exponent);
        } else if exponent < 0 && (exponent > -7 || magnitude.abs() < 4) {
            let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push_zeros(-whole_digits);
            self.push(fraction);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if magnitude < 0 { b"e-" } else { b"e+" });
            self.push(itoa::Buffer::new().format(magnitude.abs()).as_bytes());
        }
    }
}

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;

/// Every eighth power of ten, as a 64-bit mantissa and a binary exponent.
static POWERS: [(u64, i32); 87] = {
    let (mut powers, mut at) = ([(0, 0); 87], 0);
    while at < powers.len() {
        powers[at] = power_of_ten(FIRST_POWER + at as i32 * POWER_STEP);
        at += 1;
    }
    powers
};

/// Works with 124 bits, so that the errors of all steps stay far below the 64 that are kept.
const fn power_of_ten(mut power: i32) -> (u64, i32) {
    let (mut mantissa, mut exponent) = (1u128 << 123, -123);
    while power != 0 {
        mantissa = if power > 0 { mantissa * 10 } else { (mantissa << 4) / 10 };
        exponent -= if power > 0 { 0 } else { 4 };
        let excess = 4 - mantissa.leading_zeros();
        (mantissa, exponent) = (mantissa >> excess, exponent + excess as i32);
        power -= power.signum();
    }
    (((mantissa + (1 << 59)) >> 60) as u64, exponent + 60)
}

/// The power of ten that leaves 32 to 60 fraction bits in a 64-bit number with this binary
/// exponent, as its decimal exponent, its mantissa, and that count of bits.
fn scale_for(exponent: i32) -> (i32, u64, u32) {
    // Where two powers fit, this first guess decides between them, and so decides the last digit.
    let guess = (f64::from(-exponent - 87) * std::f64::consts::LOG10_2) as i32;
    let mut at = (guess - FIRST_POWER) / POWER_STEP;
    loop {
        let (mantissa, power_exponent) = POWERS[at as usize];
        match -(exponent + power_exponent + 64) {
            61.. => at += 1,
            ..32 => at -= 1,
            bits => return (FIRST_POWER + at * POWER_STEP, mantissa, bits as u32),
        }
    }
}

/// Decimal digits and a power of ten for a finite number above zero.
fn grisu2(value: f64) -> (u64, i32) {
    const IMPLIED_BIT: u64 = 1 << 52;
    let (fraction, biased) = (value.to_bits() % IMPLIED_BIT, (value.to_bits() >> 52) as i32);
    let mantissa = if biased == 0 { fraction } else { fraction | IMPLIED_BIT };
    let shift = mantissa.leading_zeros();
    let (power, factor, fraction_bits) = scale_for(biased.max(1) - 1075 - shift as i32);
    let scaled = |number: u64| (u128::from(number) * u128::from(factor) + (1 << 63)) >> 64;

    // All between the midpoints to the two neighbouring doubles reads back as `value`.
    let (exact, half_gap) = (mantissa << shift, 1 << (shift - 1));
    let high = scaled(exact + half_gap) - 1;
    let low = scaled(exact - if mantissa == IMPLIED_BIT { half_gap / 2 } else { half_gap }) + 1;
    let (mut width, mut above_exact) = (high - low, high - scaled(exact));

    // Cut `high` down to as few digits as stay in that interval. `rest` is what was cut off.
    let one = 1u128 << fraction_bits;
    let (mut digits, mut rest) = ((high >> fraction_bits) as u64, high & (one - 1));
    let (mut unit, mut exponent) = (one, -power);
    if rest <= width {
        while rest + u128::from(digits % 10) * unit <= width {
            rest += u128::from(digits % 10) * unit;
            (digits, unit, exponent) = (digits / 10, unit * 10, exponent + 1);
        }
    } else {
        while rest >= width {
            digits = digits * 10 + ((rest * 10) >> fraction_bits) as u64;
            rest = (rest * 10) & (one - 1);
            (width, above_exact, exponent) = (width * 10, above_exact * 10, exponent - 1);
        }
    }
    while rest + unit <= width && 2 * rest + unit < 2 * above_exact {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits, exponent)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(value: f64) -> String {
        String::from_utf8(DoubleText::of(value).as_ref().to_vec()).unwrap()
    }

    #[test]
    fn the_layout_depends_on_the_size_and_the_digits() {
        for expected in [
            "0",
            "-0",
            "-inf",
            "nan",
            "-17",
            "0.1",
            "1234.5678",
            "0.000001",
            "1e-7",
            "1.2345678e-4",
            "1000000000000000000",
            "1e+19",
            "12345678901234567000",
            "5e-324",
            "1.7976931348623157e+308",
        ] {
            assert_eq!(text(expected.parse().unwrap()), expected);
        }
    }

    #[test]
    fn every_text_reads_back_as_the_same_number() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (0..2047u64).flat_map(|biased| [0, 1, (1 << 52) - 1].map(|m| biased << 52 | m));
        let subnormal = (0..52).map(|bit| 1 << bit);
        let all = edges.chain(subnormal).chain((0..50_000).map(|_| random.u64(..)));
        for value in all.map(f64::from_bits).filter(|value| !value.is_nan()) {
            assert_eq!(text(value).parse::<f64>().unwrap().to_bits(), value.to_bits());
        }
    }
}
