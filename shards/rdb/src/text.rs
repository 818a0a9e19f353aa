//! Strings that may be stored as integers, and the way between the two forms.

use std::borrow::Cow;

use crate::error::{Error, Result};

/// A string as the format stores it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Text<'a> {
    Bytes(Cow<'a, [u8]>),
    Integer(i64),
}

impl<'a> Text<'a> {
    #[inline]
    pub fn borrowed(bytes: &'a [u8]) -> Text<'a> {
        Text::Bytes(Cow::Borrowed(bytes))
    }

    /// The string's bytes; an integer is printed into `digits`.
    #[inline]
    pub fn bytes<'b>(&'b self, digits: &'b mut itoa::Buffer) -> &'b [u8] {
        match self {
            Text::Bytes(bytes) => bytes,
            Text::Integer(integer) => digits.format(*integer).as_bytes(),
        }
    }

    #[inline]
    pub fn into_bytes(self) -> Cow<'a, [u8]> {
        match self {
            Text::Bytes(bytes) => bytes,
            Text::Integer(integer) => {
                itoa::Buffer::new().format(integer).as_bytes().to_vec().into()
            }
        }
    }

    pub fn integer(&self) -> Result<i64> {
        match self {
            Text::Integer(integer) => Ok(*integer),
            Text::Bytes(_) => Err(Error::Corrupt("a string stands where a number belongs")),
        }
    }

    pub fn score(&self) -> Result<f64> {
        match self {
            Text::Integer(integer) => Ok(*integer as f64),
            Text::Bytes(bytes) => str::from_utf8(bytes)
                .ok()
                .and_then(|text| text.parse().ok())
                .ok_or(Error::Corrupt("a score is not a number")),
        }
    }
}

/// The integer that prints as exactly these bytes: no plus sign, leading zero or `-0`.
#[inline]
pub(crate) fn canonical_integer(bytes: &[u8]) -> Option<i64> {
    match bytes {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if bytes.len() <= 20 => {
            str::from_utf8(bytes).ok()?.parse().ok()
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_that_prints_back_the_same_is_an_integer() {
        for integer in [0, 7, -1, i64::MAX, i64::MIN] {
            assert_eq!(canonical_integer(integer.to_string().as_bytes()), Some(integer));
        }
        for text in ["", "-", "-0", "00", "01", "+1", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(canonical_integer(text.as_bytes()), None, "{text:?}");
        }
    }
}
