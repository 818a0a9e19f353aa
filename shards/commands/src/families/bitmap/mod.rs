//! Strings as arrays of bits. Bit 0 is the highest of the first byte.

mod bitfield;
mod bits;

use std::ops::Range;

use shardkeep_resp::parse_i64;
use shardkeep_store::value::{Text, TextMut};

use super::prelude::*;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("setbit", 4, GROW, setbit).grows_by(|args| parse::size_hint(&args[2]) / 8)
            .doc("Sets or clears one bit of a string.").syntax("key offset:int bit:int"),
        data("getbit", 3, READ | FAST, getbit).doc("Gives one bit of a string.").syntax("key offset:int"),
        data("bitcount", -2, READ, bitcount).doc("Counts the set bits in a string or a part of it.")
            .syntax("key [first:int [last:int [BYTE | BIT]]]"),
        data("bitpos", -3, READ, bitpos).doc("Finds the first set or clear bit.")
            .syntax("key bit:int [first:int [last:int [BYTE | BIT]]]"),
        data("bitop", -4, GROW, bitop).keys(Keys::span(2, -1)).grows_freely()
            .doc("Combines strings bit by bit, and stores the result.")
            .syntax("<AND | OR | XOR | NOT | DIFF | DIFF1 | ANDOR | ONE> destination:key key..."),
        data("bitfield", -2, GROW, bitfield::bitfield).special(Special::BitField)
            .grows_by(bitfield::reach_bytes).doc("Reads and changes integers of any width in a string.")
            .syntax("key [GET type offset:int | SET type offset:int value:int | INCRBY type offset:int amount:int | \
                OVERFLOW <WRAP | SAT | FAIL>]..."),
        data("bitfield_ro", -2, READ | FAST, bitfield::bitfield_ro).doc("Reads integers of any width in a string.")
            .syntax("key [GET type offset:int]..."),
    ]
}

/// The offset of a bit, given in steps of `unit` bits.
fn bit_offset(db: &Db, arg: &[u8], unit: u32) -> Result<usize> {
    let offset = parse_i64(arg).and_then(|n| usize::try_from(n.checked_mul(unit.into())?).ok());
    // However high the limit is set, a replay allows no more than this.
    let most_bytes = db.settings().max_string_bytes.min(u32::MAX as usize);
    offset
        .filter(|offset| offset / 8 < most_bytes)
        .ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

fn bytes_at<'a>(db: &'a Db, key: &[u8]) -> Result<&'a [u8]> {
    Ok(db.read::<Text>(key)?.map_or(&[], |text| text.0))
}

fn setbit(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, offset) = (&args[1], bit_offset(db, &args[2], 1)?);
    let bit = parse_bit(&args[3]).ok_or(Error::new("ERR bit is not an integer or out of range"))?;
    let mut text = db.edit_or_create::<TextMut>(key)?;
    let (old, mask) = (text.get(offset / 8).copied(), 0x80 >> (offset % 8));
    let byte = old.unwrap_or(0);
    let new = if bit { byte | mask } else { byte & !mask };
    if old != Some(new) {
        text.write_at(offset / 8, &[new]);
        db.changed(key, Class::STRING, "setbit");
    }
    out.flag(byte & mask != 0);
    Ok(())
}

fn parse_bit(arg: &[u8]) -> Option<bool> {
    matches!(arg, b"0" | b"1").then(|| arg == b"1")
}

fn getbit(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let offset = bit_offset(db, &args[2], 1)?;
    out.flag(bits::is_set(bytes_at(db, &args[1])?, offset));
    Ok(())
}

/// Part of a string as a client gives it: both ends included, and negative from the end.
struct Span {
    first: i64,
    last: i64,
    unit_bits: usize,
}

impl Span {
    const WHOLE: Self = Self { first: 0, last: -1, unit_bits: 8 };

    fn unit_bits(arg: Option<&[u8]>) -> Result<usize> {
        match Keyword::of(arg.unwrap_or(b"byte")).get() {
            b"bit" => Ok(1),
            b"byte" => Ok(8),
            _ => Err(Error::SYNTAX),
        }
    }

    fn bits_of(&self, bytes: &[u8]) -> Range<usize> {
        let units = bytes.len() * 8 / self.unit_bits;
        let place = |index: i64| if index < 0 { (index + units as i64).max(0) } else { index };
        let end = (place(self.last) as usize + 1).min(units);
        (place(self.first) as usize).min(end) * self.unit_bits..end * self.unit_bits
    }
}

fn bitcount(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let span = match args.len() {
        2 => Span::WHOLE,
        3 => Span { first: parse_i64(&args[2]).ok_or(Error::SYNTAX)?, ..Span::WHOLE },
        4 | 5 => Span {
            first: parse::integer(&args[2])?,
            last: parse::integer(&args[3])?,
            unit_bits: Span::unit_bits(args.get(4))?,
        },
        _ => return Err(Error::SYNTAX),
    };
    let bytes = bytes_at(db, &args[1])?;
    let is_backwards = span.last < span.first && span.first < 0;
    out.count(if is_backwards { 0 } else { bits::count(bytes, span.bits_of(bytes)) });
    Ok(())
}

fn bitpos(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    parse::integer(&args[2])?;
    let bit = parse_bit(&args[2]).ok_or(Error::new("ERR The bit argument must be 1 or 0."))?;
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let span = Span {
        first: args.get(3).map_or(Ok(0), parse::integer)?,
        unit_bits: Span::unit_bits(args.get(5))?,
        last: args.get(4).map_or(Ok(-1), parse::integer)?,
    };
    let place = match db.read::<Text>(&args[1])? {
        None => (!bit).then_some(0),
        Some(text) => {
            let range = span.bits_of(&text);
            // With no end given, the string counts as followed by zeros.
            let beyond = (!bit && args.len() < 5 && !range.is_empty()).then_some(range.end);
            bits::find(&text, range, bit).or(beyond)
        }
    };
    out.integer(place.map_or(-1, |place| place as i64));
    Ok(())
}

fn bitop(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let operation = Keyword::of(&args[1]);
    let combine: fn(&[&[u8]]) -> Vec<u8> = match operation.get() {
        b"and" => |sources| bits::fold(sources, |a, b| a & b),
        b"or" => any_of,
        b"xor" => |sources| bits::fold(sources, |a, b| a ^ b),
        b"not" if args.len() == 4 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        b"not" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        b"diff" | b"diff1" | b"andor" if args.len() == 4 => {
            let name = parse::quoted(&args[1]).to_uppercase();
            let error = format!("ERR BITOP {name} must be called with at least two source keys.");
            return Err(error.into());
        }
        b"diff" => |sources| bits::fold(sources, |a, b| a & !b),
        b"diff1" => |sources| bits::fold(&[&any_of(&sources[1..]), sources[0]], |a, b| a & !b),
        b"andor" => |sources| bits::fold(&[&any_of(&sources[1..]), sources[0]], |a, b| a & b),
        b"one" => bits::in_just_one,
        _ => return Err(Error::SYNTAX),
    };
    let sources = args.from(3).map(|key| bytes_at(db, key)).collect::<Result<Vec<_>>>()?;
    let (key, result) = (&args[2], combine(&sources));
    out.count(result.len());
    if result.is_empty() {
        db.delete(key);
    } else {
        db.store(Entry::owned_string(key, result), Class::STRING, "set");
    }
    if !matches!(operation.get(), b"and" | b"or" | b"xor" | b"not") {
        db.log_result(key);
    }
    Ok(())
}

fn any_of(sources: &[&[u8]]) -> Vec<u8> {
    bits::fold(sources, |a, b| a | b)
}
