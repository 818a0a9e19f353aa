//! Reads arguments as numbers and options, with Redis's errors.

use std::borrow::Cow;
use std::ffi::CString;
use std::ops::RangeInclusive;

use shardkeep_resp::{Args, parse_i64};

use crate::{Error, Result};

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

/// The size that an argument asks for, before its command has checked it.
pub(crate) fn size_hint(arg: &[u8]) -> usize {
    integer(arg).ok().and_then(|size| usize::try_from(size).ok()).unwrap_or(0)
}

pub(crate) fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    Some(integer(arg)?).filter(|value| range.contains(value)).ok_or_else(|| {
        let (min, max) = range.into_inner();
        format!("ERR value is out of range, value must between {min} and {max}").into()
    })
}

/// A count of at least `least`. Anything else, number or not, gets `error`.
pub(crate) fn count(arg: &[u8], least: usize, error: Error) -> Result<usize> {
    parse_i64(arg).and_then(|n| usize::try_from(n).ok()).filter(|n| *n >= least).ok_or(error)
}

/// A positive count that Redis keeps in 32 bits, so that it can be multiplied.
pub(crate) fn small_count(arg: &[u8], error: Error) -> Result<usize> {
    let count = parse_i64(arg).filter(|count| (1..=i32::MAX.into()).contains(count));
    count.map(|count| count as usize).ok_or(error)
}

/// A floating-point number. Infinities are, NaN and what overflows or vanishes are not.
pub(crate) fn double(arg: &[u8]) -> Option<f64> {
    let Ok(value) = str::from_utf8(arg).ok()?.parse::<f64>() else {
        return hex_double(arg).filter(|value| value.is_finite());
    };
    let mut mantissa = arg.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let is_out_of_range =
        (value.is_infinite() || value == 0.0) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !is_out_of_range).then_some(value)
}

/// As C writes one, such as `-0x1.8p3`.
#[cold]
pub(crate) fn hex_double(arg: &[u8]) -> Option<f64> {
    let ([b'+' | b'-', b'0', b'x' | b'X', ..] | [b'0', b'x' | b'X', ..]) = arg else { return None };
    let (text, mut end) = (CString::new(arg).ok()?, std::ptr::null_mut());
    // SAFETY: the text ends with a zero byte, and `end` is only compared.
    let value = unsafe { libc::strtod(text.as_ptr(), &mut end) };
    (end.addr() == text.as_ptr().addr() + arg.len()).then_some(value)
}

/// A blocking command's timeout in seconds, as milliseconds. `None` waits for ever.
pub(crate) fn timeout(arg: &[u8], now_ms: i64) -> Result<Option<u64>> {
    let seconds = double(arg).ok_or(Error::new("ERR timeout is not a float or out of range"))?;
    match (seconds * 1000.0).ceil() {
        ms if ms < 0.0 => Err(Error::new("ERR timeout is negative")),
        ms if ms >= (i64::MAX - now_ms) as f64 => Err(Error::new("ERR timeout is out of range")),
        ms => Ok((ms > 0.0).then_some(ms as u64)),
    }
}

/// The places from `first` to `last` of `len` elements. Negative ones count from the end.
pub(crate) fn rank_range(first: i64, last: i64, len: usize) -> std::ops::Range<usize> {
    let place = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = place(last).saturating_add(1).clamp(0, len as i64) as usize;
    (place(first).max(0) as usize).min(end)..end
}

/// Client text for an error message, cut to a length that is safe to echo.
pub fn quoted(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&arg[..arg.len().min(128)])
}

/// An argument in lower case, to match against option names.
pub(crate) struct Keyword {
    bytes: [u8; 24],
    len: usize,
}

impl Keyword {
    /// What is too long to be a keyword comes out empty.
    #[inline]
    pub(crate) fn of(arg: &[u8]) -> Self {
        let mut keyword = Self { bytes: [0; 24], len: 0 };
        if let Some(bytes) = keyword.bytes.get_mut(..arg.len()) {
            bytes.copy_from_slice(arg);
            bytes.make_ascii_lowercase();
            keyword.len = arg.len();
        }
        keyword
    }

    #[inline]
    pub(crate) fn get(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Walks the options at the end of a command.
pub(crate) struct Options<'a> {
    args: Args<'a>,
    next: usize,
}

impl<'a> Options<'a> {
    #[inline]
    pub(crate) fn new(args: Args<'a>, first: usize) -> Self {
        Self { args, next: first }
    }

    #[inline]
    pub(crate) fn next_keyword(&mut self) -> Option<Keyword> {
        self.value().ok().map(Keyword::of)
    }

    pub(crate) fn remaining(&self) -> usize {
        self.args.len().saturating_sub(self.next)
    }

    /// The value that the last keyword needs.
    #[inline]
    pub(crate) fn value(&mut self) -> Result<&'a [u8]> {
        let value = self.args.get(self.next).ok_or(Error::SYNTAX)?;
        self.next += 1;
        Ok(value)
    }
}
