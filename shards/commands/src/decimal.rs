//! The arithmetic of INCRBYFLOAT. Redis does it in x87 extended precision, and the digits that it
//! stores show that: 0.1 plus 0.2 is 0.3.

use std::ops::{Add, Sub};

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use crate::{Error, Result};

const MAX_TEXT_BYTES: usize = 5 * 1024;
const FRACTION_DIGITS: usize = 17;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct Decimal(X87DoubleExtended);

impl Decimal {
    pub(crate) const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        // The standard parser is stricter about the spelling, and knows every name of infinity.
        let nearby: f64 = text.parse().ok().filter(|value: &f64| !value.is_nan())?;
        if !text.contains(|letter: char| letter.is_ascii_digit()) {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Self(if nearby < 0.0 { -infinity } else { infinity }));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (!vanished && parsed.value.is_finite()).then_some(Self(parsed.value))
    }

    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The lowest and the highest that are finite.
    pub(crate) fn extremes() -> [Self; 2] {
        [Self(-X87DoubleExtended::largest()), Self(X87DoubleExtended::largest())]
    }

    pub(crate) fn sum_text(self, other: Self) -> Result<String> {
        (self + other).text().ok_or(Error::new("ERR increment would produce NaN or Infinity"))
    }

    /// With up to 17 decimals and no exponent. `None` unless it is finite.
    pub(crate) fn text(self) -> Option<String> {
        let bits = self.is_finite().then(|| self.0.to_bits())?;
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) & 0x7fff) as i32 - 16383 - 63);
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => whole_digits(mantissa, doublings),
            Err(_) => fraction_digits(mantissa, exponent.unsigned_abs()),
        };
        Some(if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

impl Add for Decimal {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

impl Sub for Decimal {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self((self.0 - other.0).value)
    }
}

/// `mantissa * 2^doublings`.
fn whole_digits(mantissa: u64, mut doublings: u32) -> String {
    const LIMB: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while doublings > 0 {
        let (step, mut carry) = (doublings.min(50), 0);
        for limb in &mut limbs {
            let value = (*limb << step) + carry;
            (*limb, carry) = (value % LIMB, value / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        doublings -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    digits.trim_start_matches('0').to_owned()
}

/// `mantissa / 2^halvings`, rounded to even.
fn fraction_digits(mantissa: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(FRACTION_DIGITS as u32);
    let (exact, halvings) = (u128::from(mantissa) * SCALE, halvings.min(126));
    let (floor, rest, half) =
        (exact >> halvings, exact & ((1 << halvings) - 1), 1 << (halvings - 1));
    let scaled = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
    let text = format!("{}.{:0FRACTION_DIGITS$}", scaled / SCALE, scaled % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        let parse = |text: &str| Decimal::parse(text.as_bytes());
        for (first, second, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("-1", "1", "0"),
            ("-1e-30", "0", "0"),
            ("1e25", "-1", "10000000000000000000000000"),
            ("1000000.1", "0", "1000000.10000000000002274"),
        ] {
            assert_eq!(parse(first).unwrap().sum_text(parse(second).unwrap()).unwrap(), sum);
        }
        assert!(
            ["", " 1", "1 ", "nan", "1e99999", "1e", "."].iter().all(|text| parse(text).is_none())
        );
        assert!(parse("+inf").unwrap().sum_text(Decimal::ZERO).is_err());
    }
}
