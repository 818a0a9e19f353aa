//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::{MOST_DEPTH, array_shape, check_size};
use crate::convert::truncate;
use crate::lua::{Native, Outcome, Raise, Stack, TOP, Type};

pub(super) const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0, 0)),
    ("unpack_one", |stack| {
        let offset = stack.int_argument_or(2, 0)?;
        unpack(stack, 1, offset)
    }),
    ("unpack_limit", |stack| {
        let (limit, offset) = (stack.int_argument(2)?, stack.int_argument_or(3, 0)?);
        unpack(stack, limit, offset)
    }),
];

/// Deeper tables are packed as nil, which also ends cycles.
const MOST_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

fn pack(stack: &mut Stack) -> Outcome<i32> {
    if stack.height() == 0 {
        return Err(Raise::Argument(0, "MessagePack pack needs input.".to_owned()));
    }
    let mut out = Vec::new();
    for index in 1..=stack.height() {
        stack.push_copy(index);
        pack_value(stack, &mut out, 0)?;
    }
    stack.push_bytes(out);
    Ok(1)
}

/// A marker, and the last `width` bytes of `value`.
fn put(out: &mut Vec<u8>, marker: u8, value: i64, width: usize) {
    out.push(marker);
    out.extend_from_slice(&value.to_be_bytes()[8 - width..]);
}

/// `wide` is the marker of the 16-bit form, which that of the 32-bit form follows.
fn put_len(out: &mut Vec<u8>, short: u8, wide: u8, len: i64) {
    match len {
        ..16 => out.push(short | len as u8),
        16..0x1_0000 => put(out, wide, len, 2),
        _ => put(out, wide + 1, len, 4),
    }
}

fn put_number(out: &mut Vec<u8>, number: f64) {
    match truncate(number) {
        integer if integer as f64 != number => match number as f32 {
            short if f64::from(short) == number => put(out, 0xca, short.to_bits().into(), 4),
            _ => put(out, 0xcb, number.to_bits() as i64, 8),
        },
        integer @ -32..0x80 => out.push(integer as u8),
        integer @ 0x80..0x100 => put(out, 0xcc, integer, 1),
        integer @ 0x100..0x1_0000 => put(out, 0xcd, integer, 2),
        integer @ 0x1_0000..0x1_0000_0000 => put(out, 0xce, integer, 4),
        integer @ 0x1_0000_0000.. => put(out, 0xcf, integer, 8),
        integer @ -0x80.. => put(out, 0xd0, integer, 1),
        integer @ -0x8000.. => put(out, 0xd1, integer, 2),
        integer @ -0x8000_0000.. => put(out, 0xd2, integer, 4),
        integer => put(out, 0xd3, integer, 8),
    }
}

/// Pops a value.
fn pack_value(stack: &mut Stack, out: &mut Vec<u8>, depth: usize) -> Outcome {
    match stack.type_of(TOP) {
        Type::Boolean => out.push(0xc2 + u8::from(stack.is_true(TOP))),
        Type::Number => put_number(out, stack.number_argument(TOP)?),
        Type::String => {
            let text = stack.text_argument(TOP)?;
            match text.len() as i64 {
                len @ ..32 => out.push(0xa0 | len as u8),
                len @ 32..0x100 => put(out, 0xd9, len, 1),
                len => put_len(out, 0, 0xda, len),
            }
            out.extend_from_slice(text);
        }
        Type::Table if depth < MOST_PACKED_DEPTH => pack_table(stack, out, depth + 1)?,
        _ => out.push(NIL),
    }
    stack.pop(1);
    check_size(out.len())
}

fn pack_table(stack: &mut Stack, out: &mut Vec<u8>, depth: usize) -> Outcome {
    stack.reserve(4)?;
    let table = stack.height();
    if let Some((len, _)) = array_shape(stack, table).filter(|(highest, count)| highest == count) {
        put_len(out, 0x90, 0xdc, len.into());
        return (1..=len).try_for_each(|place| {
            stack.push_item(table, place);
            pack_value(stack, out, depth)
        });
    }
    let mut len = 0;
    stack.push_nil();
    while stack.next(table) {
        stack.pop(1);
        len += 1;
    }
    put_len(out, 0x80, 0xde, len);
    stack.push_nil();
    while stack.next(table) {
        stack.push_copy(-2);
        pack_value(stack, out, depth)?;
        pack_value(stack, out, depth)?;
    }
    Ok(())
}

/// With a limit or an offset, the first result is where to go on, or -1 at the end.
fn unpack(stack: &mut Stack, limit: i32, offset: i32) -> Outcome<i32> {
    let input = stack.text_argument(1)?.to_vec();
    let len = input.len();
    if limit < 0 || offset < 0 {
        let fault =
            format!("Invalid request to unpack with offset of {offset} and limit of {len}.");
        return Err(Raise::Message(fault));
    }
    let rest = input.get(offset as usize..).ok_or_else(|| {
        Raise::Message(format!("Start offset {offset} greater than input length {len}."))
    })?;
    let takes_all = limit == 0 && offset == 0;
    stack.set_height(0);
    let mut reader = Reader { stack, rest };
    while !reader.rest.is_empty() && (takes_all || reader.stack.height() < limit) {
        reader.value(0)?;
    }
    if !takes_all {
        let left = reader.rest.len();
        stack.push_number(if left == 0 { -1.0 } else { (len - left) as f64 });
        stack.insert(1);
    }
    Ok(stack.height())
}

struct Reader<'a> {
    stack: &'a mut Stack,
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: u64) -> Outcome<&'a [u8]> {
        self.rest.split_off(..len as usize).ok_or_else(|| Raise::message("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: u64) -> Outcome<u64> {
        Ok(self.take(width)?.iter().fold(0, |value, byte| value << 8 | u64::from(*byte)))
    }

    fn value(&mut self, depth: i32) -> Outcome {
        self.stack.reserve(3)?;
        if depth > MOST_DEPTH {
            return Err(Raise::message("stack overflow"));
        }
        let marker = self.unsigned(1)?;
        match marker {
            0xc0 => self.stack.push_nil(),
            0xc2 | 0xc3 => self.stack.push_bool(marker == 0xc3),
            0xa0..=0xbf | 0xd9..=0xdb => {
                let len =
                    if marker < 0xc0 { marker & 31 } else { self.unsigned(1 << (marker - 0xd9))? };
                let text = self.take(len)?;
                self.stack.push_bytes(text);
            }
            0x90..=0x9f | 0xdc | 0xdd => {
                self.stack.push_table(0, 0);
                for place in 1..=self.count(marker)? {
                    self.value(depth + 1)?;
                    self.stack.set_item(-2, place as i32);
                }
            }
            0x80..=0x8f | 0xde | 0xdf => {
                self.stack.push_table(0, 0);
                for _ in 0..self.count(marker)? {
                    self.value(depth + 1)?;
                    self.value(depth + 1)?;
                    self.stack.set(-3)?;
                }
            }
            _ => {
                let number = self.number(marker)?;
                self.stack.push_number(number);
            }
        }
        Ok(())
    }

    fn count(&mut self, marker: u64) -> Outcome<u64> {
        if marker < 0xa0 { Ok(marker & 15) } else { self.unsigned(2 << (marker & 1)) }
    }

    fn number(&mut self, marker: u64) -> Outcome<f64> {
        let width = 1 << (marker & 3);
        Ok(match marker {
            ..0x80 | 0xe0.. => f64::from(marker as i8),
            0xca => f32::from_bits(self.unsigned(4)? as u32).into(),
            0xcb => f64::from_bits(self.unsigned(8)?),
            0xcc..=0xcf => self.unsigned(width)? as i64 as f64,
            0xd0..=0xd3 => {
                let spare_bits = 64 - 8 * width;
                ((self.unsigned(width)? << spare_bits) as i64 >> spare_bits) as f64
            }
            _ => return Err(Raise::message("Bad data format in input.")),
        })
    }
}
