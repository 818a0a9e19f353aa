//! `struct`: values to and from the bytes of a C structure, as a format describes it.

use super::check_size;
use crate::convert::truncate;
use crate::lua::{Native, Outcome, Raise, Stack, TOP};

pub(super) const FUNCTIONS: &[(&str, Native)] =
    &[("pack", pack), ("unpack", unpack), ("size", size)];

const MOST_INTEGER_BYTES: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// Of size 0, it is as long as the value when packing, and as the last number when unpacking.
    Characters,
    /// It ends with a zero.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// Where it starts, once it is aligned.
    offset: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

fn bad_argument(index: i32, fault: &str) -> Raise {
    Raise::Argument(index, fault.to_owned())
}

impl<'a> Format<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, is_big_endian: cfg!(target_endian = "big"), alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Outcome<usize> {
        let len = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let Some(digits) = self.rest.split_off(..len).filter(|_| len > 0) else {
            return Ok(default);
        };
        let number = String::from_utf8_lossy(digits).parse::<i32>();
        number.map(|number| number as usize).map_err(|_| Raise::message("integral size overflow"))
    }

    /// The next field, which follows `offset` bytes.
    fn next(&mut self, offset: usize) -> Outcome<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = if letter.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match letter {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.number_or(4)?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.apply(letter)?;
                    continue;
                }
            };
            if kind == integer && size > MOST_INTEGER_BYTES {
                let fault =
                    format!("integral size {size} is larger than limit of {MOST_INTEGER_BYTES}");
                return Err(Raise::Message(fault));
            }
            let step = if kind == Kind::Characters { 1 } else { size.clamp(1, self.alignment) };
            let padding = (step - (offset & (step - 1))) & (step - 1);
            return Ok(Some(Field { kind, size, offset: offset + padding }));
        }
        Ok(None)
    }

    fn apply(&mut self, option: u8) -> Outcome {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number_or(NATIVE_ALIGNMENT)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => {
                    return Err(Raise::Message(format!("alignment {other} is not a power of 2")));
                }
            },
            _ => {
                let fault = format!("invalid format option '{}'", char::from(option));
                return Err(Raise::Argument(1, fault));
            }
        }
        Ok(())
    }

    fn put_bits(&self, out: &mut Vec<u8>, bits: u64, size: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            out[start..].reverse();
        }
    }

    fn bits(&self, bytes: &[u8]) -> u64 {
        let add = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.iter().fold(0, add) } else { bytes.iter().rfold(0, add) }
    }
}

fn pack(stack: &mut Stack) -> Outcome<i32> {
    let (mut format, mut out, mut index) = (Format::new(stack.text_argument(1)?), Vec::new(), 1);
    while let Some(Field { kind, size, offset }) = format.next(out.len())? {
        out.resize(offset, 0);
        index += i32::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let bits = match (kind, size, stack.number_argument(index)?) {
                    (Kind::Float, 4, number) => (number as f32).to_bits().into(),
                    (Kind::Float, _, number) => number.to_bits(),
                    (.., number) if number < 0.0 => truncate(number) as u64,
                    (.., number) => number as u64,
                };
                format.put_bits(&mut out, bits, size);
            }
            Kind::Characters | Kind::Terminated => {
                let text = stack.text_argument(index)?;
                let text = if size == 0 { Some(text) } else { text.get(..size) };
                out.extend_from_slice(text.ok_or_else(|| bad_argument(index, "string too short"))?);
                out.extend((kind == Kind::Terminated).then_some(0));
            }
        }
        check_size(out.len())?;
    }
    stack.push_bytes(out);
    Ok(1)
}

/// The last result is where to go on.
fn unpack(stack: &mut Stack) -> Outcome<i32> {
    let (letters, data) = (stack.text_argument(1)?.to_vec(), stack.text_argument(2)?.len());
    let start = stack.int_argument_or(3, 1)?;
    if start < 1 {
        return Err(bad_argument(3, "offset must be 1 or greater"));
    }
    let (mut format, mut end) = (Format::new(&letters), start as usize - 1);
    stack.set_height(2);
    while let Some(Field { kind, mut size, offset }) = format.next(end)? {
        stack.reserve(3)?;
        if kind == Kind::Characters && size == 0 {
            let last = stack.number(TOP).filter(|_| stack.height() > 2);
            size =
                last.ok_or_else(|| Raise::message("format 'c0' needs a previous size"))? as usize;
            stack.pop(1);
        }
        if offset.saturating_add(size) > data {
            return Err(bad_argument(2, "data string too short"));
        }
        let rest = &stack.text_argument(2)?[offset..];
        let bits = || format.bits(&rest[..size]);
        end = offset + size;
        match kind {
            Kind::Padding => {}
            Kind::Unsigned => stack.push_number(bits() as f64),
            Kind::Signed => {
                let spare_bits = 64 - 8 * size.clamp(1, 8);
                stack.push_number(((bits() << spare_bits) as i64 >> spare_bits) as f64);
            }
            Kind::Float if size == 4 => stack.push_number(f32::from_bits(bits() as u32)),
            Kind::Float => stack.push_number(f64::from_bits(bits())),
            Kind::Characters => stack.push_bytes(&rest[..size]),
            Kind::Terminated => {
                let len = memchr::memchr(0, rest)
                    .ok_or_else(|| Raise::message("unfinished string in data"))?;
                stack.push_bytes(&rest[..len]);
                end += len + 1;
            }
        }
    }
    stack.push_number((end + 1) as f64);
    Ok(stack.height() - 2)
}

fn size(stack: &mut Stack) -> Outcome<i32> {
    let (mut format, mut end) = (Format::new(stack.text_argument(1)?), 0);
    while let Some(Field { kind, size, offset }) = format.next(end)? {
        match (kind, size) {
            (Kind::Terminated, _) => return Err(bad_argument(1, "option 's' has no fixed size")),
            (Kind::Characters, 0) => return Err(bad_argument(1, "option 'c0' has no fixed size")),
            _ => end = offset + size,
        }
    }
    stack.push_number(end as f64);
    Ok(1)
}
