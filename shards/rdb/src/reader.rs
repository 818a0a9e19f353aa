//! A cursor over a slice that reads the format's primitives.

use crate::compress::decompress;
use crate::error::{Error, Result};
use crate::format::tag;
use crate::text::Text;

#[derive(Debug, Clone)]
pub(crate) struct Reader<'a> {
    rest: &'a [u8],
}

/// A string that has been stepped over but not decompressed.
enum Stored<'a> {
    Plain(&'a [u8]),
    Integer(i64),
    Compressed { bytes: &'a [u8], plain_bytes: u64 },
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(input: &'a [u8]) -> Reader<'a> {
        Reader { rest: input }
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    #[inline]
    pub fn take(&mut self, count: u64) -> Result<&'a [u8]> {
        if count > self.rest.len() as u64 {
            return Err(Error::Incomplete);
        }
        let (taken, rest) = self.rest.split_at(count as usize);
        self.rest = rest;
        Ok(taken)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let Some((taken, rest)) = self.rest.split_first_chunk() else {
            return Err(Error::Incomplete);
        };
        self.rest = rest;
        Ok(*taken)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        self.array().map(|[byte]| byte)
    }

    /// A little-endian signed integer of `N` bytes.
    #[inline]
    pub fn signed<const N: usize>(&mut self) -> Result<i64> {
        let mut wide = [0; 8];
        wide[8 - N..].copy_from_slice(&self.array::<N>()?);
        Ok(i64::from_le_bytes(wide) >> (64 - 8 * N))
    }

    #[inline]
    pub fn millis(&mut self) -> Result<i64> {
        self.signed::<8>()
    }

    #[inline(always)]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline(always)]
    fn length_from(&mut self, first: u8) -> Result<u64> {
        match first {
            ..tag::LENGTH_14 => Ok(first.into()),
            tag::LENGTH_14..tag::LENGTH_32 => {
                Ok(u16::from_be_bytes([first - tag::LENGTH_14, self.byte()?]).into())
            }
            tag::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            tag::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Error::Corrupt("a length has an unknown encoding")),
        }
    }

    #[inline]
    pub fn skip_lengths(&mut self, count: usize) -> Result<()> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    #[inline(always)]
    fn stored(&mut self) -> Result<Stored<'a>> {
        Ok(match self.byte()? {
            short @ ..tag::LENGTH_14 => Stored::Plain(self.take(short.into())?),
            tag::INT_8 => Stored::Integer(self.signed::<1>()?),
            tag::INT_16 => Stored::Integer(self.signed::<2>()?),
            tag::INT_32 => Stored::Integer(self.signed::<4>()?),
            tag::LZF => {
                let (stored_bytes, plain_bytes) = (self.length()?, self.length()?);
                Stored::Compressed { bytes: self.take(stored_bytes)?, plain_bytes }
            }
            first => {
                let length = self.length_from(first)?;
                Stored::Plain(self.take(length)?)
            }
        })
    }

    #[inline(always)]
    pub fn skip_string(&mut self) -> Result<()> {
        self.stored().map(drop)
    }

    #[inline(always)]
    pub fn string(&mut self) -> Result<Text<'a>> {
        Ok(match self.stored()? {
            Stored::Plain(bytes) => Text::borrowed(bytes),
            Stored::Integer(integer) => Text::Integer(integer),
            Stored::Compressed { bytes, plain_bytes } => {
                Text::Bytes(decompress(bytes, plain_bytes)?.into())
            }
        })
    }

    /// A score in the old form: one byte of length and decimal text, or one of three marks.
    pub fn text_score(&mut self) -> Result<Text<'a>> {
        Ok(Text::borrowed(match self.byte()? {
            253 => b"nan",
            254 => b"inf",
            255 => b"-inf",
            length => self.take(length.into())?,
        }))
    }
}
