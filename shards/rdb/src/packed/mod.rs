//! The encodings that pack a small collection into one string.

mod intset;
mod listpack;
mod ziplist;
mod zipmap;

pub(crate) use intset::Intset;
pub(crate) use listpack::Listpack;
pub use listpack::ListpackBuilder;
pub(crate) use ziplist::Ziplist;
pub(crate) use zipmap::Zipmap;

use crate::error::{Error, Result, ensure};
use crate::reader::Reader;
use crate::text::Text;

/// The last byte of a listpack, a ziplist or a zipmap.
const END: u8 = 0xff;

/// A walk over a packed collection that checks it on the way.
pub(crate) trait Elements<'a> {
    fn next(&mut self) -> Result<Option<Text<'a>>>;

    /// The number of elements if the header has it, and never more than the bytes can hold.
    fn size_hint(&self) -> usize;

    /// The next element, where the one before it promised one.
    fn required(&mut self) -> Result<Text<'a>> {
        match self.next()? {
            Some(element) => Ok(element),
            None => Err(Error::Corrupt("a packed collection ends in the middle of an entry")),
        }
    }
}

/// The bytes between a header and the end mark, and the count that they must agree with.
struct Body<'a> {
    reader: Reader<'a>,
    /// None where the count was too large for the header.
    claimed: Option<usize>,
    seen: usize,
}

impl<'a> Body<'a> {
    fn new(after_header: &'a [u8], claimed: Option<usize>) -> Result<Body<'a>> {
        match after_header {
            [body @ .., END] => Ok(Body { reader: Reader::new(body), claimed, seen: 0 }),
            _ => Err(Error::Corrupt("a packed collection has no end mark")),
        }
    }

    /// Counts the next element, or checks the count if there is none.
    #[inline]
    fn advance(&mut self) -> Result<bool> {
        if self.reader.is_empty() {
            let agrees = self.claimed.is_none_or(|claimed| claimed == self.seen);
            return ensure(agrees, "a packed collection has the wrong count").map(|()| false);
        }
        self.seen += 1;
        Ok(true)
    }

    fn size_hint(&self) -> usize {
        self.claimed.unwrap_or(0).min(self.reader.rest().len())
    }
}

/// The 16-bit count of a listpack or a ziplist, which sticks at its maximum.
fn short_count(bytes: [u8; 2]) -> Option<usize> {
    Some(u16::from_le_bytes(bytes)).filter(|&count| count != u16::MAX).map(usize::from)
}
