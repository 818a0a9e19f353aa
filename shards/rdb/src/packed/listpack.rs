//! A listpack: its size (u32) and count (u16), then elements that each end with their own size so
//! that Redis can walk backwards. An element's first byte gives its form:
//!
//! | Bits | Form |
//! |---|---|
//! | `0xxxxxxx` | an integer from 0 to 127 |
//! | `10xxxxxx` | a string with a 6-bit length |
//! | `110xxxxx` | a 13-bit signed integer |
//! | `1110xxxx` | a string with a 12-bit length |
//! | `11110000` | a string with a 32-bit length |
//! | `11110001` to `11110100` | a signed integer of 16, 24, 32 or 64 bits |

use super::{Body, END, Elements, short_count};
use crate::Flavour;
use crate::error::{Error, Result, ensure};
use crate::reader::Reader;
use crate::text::{Text, canonical_integer};

const HEADER_BYTES: usize = 6;

pub(crate) struct Listpack<'a>(Body<'a>);

impl<'a> Listpack<'a> {
    pub fn open(bytes: &'a [u8]) -> Result<Listpack<'a>> {
        let mut header = Reader::new(bytes);
        let size = u32::from_le_bytes(header.array()?);
        ensure(size as usize == bytes.len(), "a listpack has the wrong size")?;
        let count = short_count(header.array()?);
        Body::new(header.rest(), count).map(Listpack)
    }
}

impl<'a> Elements<'a> for Listpack<'a> {
    #[inline]
    fn next(&mut self) -> Result<Option<Text<'a>>> {
        if !self.0.advance()? {
            return Ok(None);
        }
        let reader = &mut self.0.reader;
        let before = reader.rest().len();
        let element = match reader.byte()? {
            small @ ..0x80 => Text::Integer(small.into()),
            length @ 0x80..0xc0 => Text::borrowed(reader.take((length & 0x3f).into())?),
            high @ 0xc0..0xe0 => {
                Text::Integer((i16::from_be_bytes([high, reader.byte()?]) << 3 >> 3).into())
            }
            high @ 0xe0..0xf0 => {
                let length = u16::from_be_bytes([high & 0x0f, reader.byte()?]);
                Text::borrowed(reader.take(length.into())?)
            }
            0xf0 => {
                let length = u32::from_le_bytes(reader.array()?);
                Text::borrowed(reader.take(length.into())?)
            }
            0xf1 => Text::Integer(reader.signed::<2>()?),
            0xf2 => Text::Integer(reader.signed::<3>()?),
            0xf3 => Text::Integer(reader.signed::<4>()?),
            0xf4 => Text::Integer(reader.signed::<8>()?),
            _ => return Err(Error::Corrupt("a listpack element has an unknown encoding")),
        };
        skip_trailing_size(before - reader.rest().len(), reader)?;
        Ok(Some(element))
    }

    fn size_hint(&self) -> usize {
        self.0.size_hint()
    }
}

/// The size has seven bits a byte, highest first. Reading until it is reached accepts both
/// Valkey's shortest form and the one with a leading zero that Redis writes for a few sizes.
#[inline]
fn skip_trailing_size(size: usize, reader: &mut Reader) -> Result<()> {
    let mut stored = 0;
    for _ in 0..5 {
        stored = stored << 7 | u64::from(reader.byte()? & 0x7f);
        if stored == size as u64 {
            return Ok(());
        }
    }
    Err(Error::Corrupt("a listpack element does not end with its size"))
}

/// Builds listpacks, one after another in the same buffer.
#[derive(Debug, Clone)]
pub struct ListpackBuilder {
    /// A whole listpack but for its header, which `finish` fills in.
    bytes: Vec<u8>,
    count: usize,
    flavour: Flavour,
}

impl ListpackBuilder {
    pub fn new() -> ListpackBuilder {
        ListpackBuilder::for_flavour(Flavour::Redis)
    }

    /// Whether the flavours differ for a string of this length. Redis up to 8.6 ends it with one
    /// byte more than Valkey 9.1 and Redis 8.8 do, and a server that gets the other's form exits.
    ///
    /// No form suits both. Such a string has only one header, so its size is fixed. Both read the
    /// size backwards from where they expect its end: `00 ff ff` against `7f ff`, which disagree
    /// on the first byte.
    pub fn depends_on_flavour(string_bytes: usize) -> bool {
        matches!(string_bytes, 16_378 | 2_097_146 | 268_435_450)
    }

    /// See [`Self::depends_on_flavour`]. Redis 8.8 needs Valkey's flavour here.
    pub fn for_flavour(flavour: Flavour) -> ListpackBuilder {
        let mut builder = ListpackBuilder { bytes: Vec::new(), count: 0, flavour };
        builder.clear();
        builder
    }

    pub fn clear(&mut self) {
        self.bytes.resize(HEADER_BYTES, 0);
        self.bytes.push(END);
        self.count = 0;
    }

    /// The size of the finished listpack, which must stay below 4 GiB.
    pub fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Adds a string, as an integer if it reads back the same.
    pub fn push(&mut self, element: &[u8]) {
        if let Some(integer) = canonical_integer(element) {
            return self.push_integer(integer);
        }
        let [a, b, c, d] = (element.len() as u32).to_le_bytes();
        match element.len() {
            ..64 => self.append(&[0x80 | a], element),
            64..4096 => self.append(&[0xe0 | b, a], element),
            _ => self.append(&[0xf0, a, b, c, d], element),
        }
    }

    pub fn push_integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        let fits = |bits: u32| matches!(integer >> (bits - 1), 0 | -1);
        match integer {
            0..128 => self.append(&bytes[..1], &[]),
            _ if fits(13) => self.append(&[0xc0 | bytes[1] & 0x1f], &bytes[..1]),
            _ if fits(16) => self.append(&[0xf1], &bytes[..2]),
            _ if fits(24) => self.append(&[0xf2], &bytes[..3]),
            _ if fits(32) => self.append(&[0xf3], &bytes[..4]),
            _ => self.append(&[0xf4], &bytes),
        }
    }

    /// Adds all the elements of another builder.
    pub(crate) fn extend(&mut self, other: &ListpackBuilder) {
        self.bytes.pop();
        self.bytes.extend_from_slice(&other.bytes[HEADER_BYTES..]);
        self.count += other.count;
    }

    fn append(&mut self, head: &[u8], data: &[u8]) {
        self.bytes.pop();
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(data);
        let size = head.len() + data.len();
        // A server works out the width from the size, and from 14 bits up Redis widens one early.
        let early = self.flavour == Flavour::Redis && size >= 0x80;
        let width = (size + usize::from(early)).ilog2() / 7 + 1;
        self.bytes.push((size >> (7 * (width - 1))) as u8);
        self.bytes.extend((0..width - 1).rev().map(|i| (size >> (7 * i)) as u8 | 0x80));
        self.bytes.push(END);
        self.count += 1;
    }

    /// The listpack so far, to be written as one string.
    ///
    /// # Panics
    /// If it has reached 4 GiB, which its header cannot express.
    pub fn finish(&mut self) -> &[u8] {
        let size = u32::try_from(self.bytes.len()).expect("a listpack is smaller than 4 GiB");
        let count = u16::try_from(self.count).unwrap_or(u16::MAX);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        &self.bytes
    }
}

impl Default for ListpackBuilder {
    fn default() -> ListpackBuilder {
        ListpackBuilder::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_round_trip(elements: &[Vec<u8>]) {
        for flavour in [Flavour::Redis, Flavour::Valkey] {
            let mut builder = ListpackBuilder::for_flavour(flavour);
            elements.iter().for_each(|element| builder.push(element));
            let mut listpack = Listpack::open(builder.finish()).unwrap();
            for element in elements {
                assert_eq!(*listpack.required().unwrap().into_bytes(), **element);
            }
            assert_eq!(listpack.next(), Ok(None));
        }
    }

    #[test]
    fn each_flavour_gets_the_trailing_size_that_its_server_writes() {
        let cases: [(usize, &[u8], &[u8]); 5] = [
            (125, b"x\x7f", b"x\x7f"),
            (126, b"x\x01\x80", b"x\x01\x80"),
            (16378, b"x\x00\xff\xff", b"x\x7f\xff"),
            (16379, b"x\x01\x80\x80", b"x\x01\x80\x80"),
            (2097146, b"x\x00\xff\xff\xff", b"x\x7f\xff\xff"),
        ];
        for (length, redis, valkey) in cases {
            assert_eq!(ListpackBuilder::depends_on_flavour(length), redis != valkey);
            for (flavour, ending) in [(Flavour::Redis, redis), (Flavour::Valkey, valkey)] {
                let mut builder = ListpackBuilder::for_flavour(flavour);
                builder.push(&vec![b'x'; length]);
                let ending = [ending, &[END]].concat();
                assert!(builder.finish().ends_with(&ending), "{length} bytes for {flavour:?}");
            }
        }
    }

    #[test]
    fn integers_at_the_edges_of_every_width_round_trip() {
        let powers = (0..=64).map(|bits| 1_i128 << bits);
        let edges = powers.flat_map(|power| [power - 1, power, -power, -power - 1]);
        assert_round_trip(&edges.map(|edge| edge.to_string().into_bytes()).collect::<Vec<_>>());
    }

    #[test]
    fn strings_at_the_edges_of_every_width_round_trip() {
        let lengths = [0, 63, 64, 125, 126, 4095, 4096, 16377, 16378, 16379, 2097146, 2097147];
        assert_round_trip(&lengths.map(|length| vec![b'x'; length]));
    }

    #[test]
    fn more_elements_than_the_header_can_count_round_trip() {
        assert_round_trip(&vec![b"x".to_vec(); 70_000]);
    }
}
