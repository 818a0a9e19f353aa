//! A ziplist, the listpack's forerunner: its size (u32), the offset of its last element (u32) and
//! its count (u16), then elements that each start with the size of the one before.

use super::{Body, Elements, short_count};
use crate::error::{Error, Result, ensure};
use crate::reader::Reader;
use crate::text::Text;

/// Stands for a previous size that follows in four bytes.
const WIDE_PREVIOUS_SIZE: u8 = 0xfe;

pub(crate) struct Ziplist<'a> {
    body: Body<'a>,
    previous_size: usize,
}

impl<'a> Ziplist<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Ziplist<'a>> {
        let mut header = Reader::new(bytes);
        let size = u32::from_le_bytes(header.array()?);
        ensure(size as usize == bytes.len(), "a ziplist has the wrong size")?;
        header.take(4)?;
        let count = short_count(header.array()?);
        Ok(Ziplist { body: Body::new(header.rest(), count)?, previous_size: 0 })
    }
}

impl<'a> Elements<'a> for Ziplist<'a> {
    fn next(&mut self) -> Result<Option<Text<'a>>> {
        if !self.body.advance()? {
            return Ok(None);
        }
        let reader = &mut self.body.reader;
        let before = reader.rest().len();
        let previous_size = match reader.byte()? {
            WIDE_PREVIOUS_SIZE => u32::from_le_bytes(reader.array()?) as usize,
            size => size.into(),
        };
        ensure(previous_size == self.previous_size, "a ziplist's elements do not link up")?;
        let element = match reader.byte()? {
            // Strings have the length prefixes of the file itself.
            length @ ..0x40 => Text::borrowed(reader.take(length.into())?),
            high @ 0x40..0x80 => {
                let length = u16::from_be_bytes([high & 0x3f, reader.byte()?]);
                Text::borrowed(reader.take(length.into())?)
            }
            0x80..0xc0 => {
                let length = u32::from_be_bytes(reader.array()?);
                Text::borrowed(reader.take(length.into())?)
            }
            0xfe => Text::Integer(reader.signed::<1>()?),
            0xc0 => Text::Integer(reader.signed::<2>()?),
            0xf0 => Text::Integer(reader.signed::<3>()?),
            0xd0 => Text::Integer(reader.signed::<4>()?),
            0xe0 => Text::Integer(reader.signed::<8>()?),
            small @ 0xf1..=0xfd => Text::Integer((small - 0xf1).into()),
            _ => return Err(Error::Corrupt("a ziplist element has an unknown encoding")),
        };
        self.previous_size = before - reader.rest().len();
        Ok(Some(element))
    }

    fn size_hint(&self) -> usize {
        self.body.size_hint()
    }
}
