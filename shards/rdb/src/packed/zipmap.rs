//! A zipmap, the small hash of Redis 2.4: a count of pairs (u8), then fields and values that each
//! start with their length. A value also says how many spare bytes follow it.

use super::{Body, END, Elements};
use crate::error::{Error, Result};
use crate::reader::Reader;
use crate::text::Text;

/// As a length, it means that four bytes of length follow; as the count, that it is unknown.
const LARGE: u8 = 254;

pub(crate) struct Zipmap<'a>(Body<'a>);

impl<'a> Zipmap<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Zipmap<'a>> {
        let mut header = Reader::new(bytes);
        let pairs = header.byte()?;
        Body::new(header.rest(), (pairs < LARGE).then_some(2 * usize::from(pairs))).map(Zipmap)
    }
}

impl<'a> Elements<'a> for Zipmap<'a> {
    fn next(&mut self) -> Result<Option<Text<'a>>> {
        if !self.0.advance()? {
            return Ok(None);
        }
        let is_value = self.0.seen.is_multiple_of(2);
        let reader = &mut self.0.reader;
        let length = match reader.byte()? {
            LARGE => u32::from_le_bytes(reader.array()?),
            END => return Err(Error::Corrupt("a zipmap has an early end mark")),
            length => length.into(),
        };
        let spare = if is_value { reader.byte()? } else { 0 };
        let bytes = reader.take(length.into())?;
        reader.take(spare.into())?;
        Ok(Some(Text::borrowed(bytes)))
    }

    fn size_hint(&self) -> usize {
        self.0.size_hint()
    }
}
