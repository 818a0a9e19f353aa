//! An intset: the width of its integers (u32), their count (u32), then the integers, ascending.

use super::Elements;
use crate::error::{Result, ensure};
use crate::reader::Reader;
use crate::text::Text;

pub(crate) struct Intset<'a> {
    reader: Reader<'a>,
    width: u32,
    previous: Option<i64>,
}

impl<'a> Intset<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Intset<'a>> {
        let mut reader = Reader::new(bytes);
        let width = u32::from_le_bytes(reader.array()?);
        let count = u32::from_le_bytes(reader.array()?);
        ensure(matches!(width, 2 | 4 | 8), "an intset has an unknown width")?;
        let size = u64::from(width) * u64::from(count);
        ensure(size == reader.rest().len() as u64, "an intset has the wrong size")?;
        Ok(Intset { reader, width, previous: None })
    }
}

impl<'a> Elements<'a> for Intset<'a> {
    #[inline]
    fn next(&mut self) -> Result<Option<Text<'a>>> {
        if self.reader.is_empty() {
            return Ok(None);
        }
        let member = match self.width {
            2 => self.reader.signed::<2>()?,
            4 => self.reader.signed::<4>()?,
            _ => self.reader.signed::<8>()?,
        };
        ensure(self.previous.replace(member) < Some(member), "an intset is out of order")?;
        Ok(Some(Text::Integer(member)))
    }

    fn size_hint(&self) -> usize {
        self.reader.rest().len() / self.width as usize
    }
}
