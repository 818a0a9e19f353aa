//! Integers of any width at any bit of a string.

use std::ops::Range;

use shardkeep_resp::parse_i64;
use shardkeep_store::value::TextMut;
use smallvec::SmallVec;

use super::{bit_offset, bytes_at};
use crate::families::prelude::*;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: u32,
    is_signed: bool,
}

impl Field {
    fn parse(db: &Db, kind: &[u8], offset: &[u8]) -> Result<Self> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_i64)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as u32),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as u32),
            _ => Err(Error::new(
                "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                 supported but i64 is.",
            ))?,
        };
        let offset = match offset.strip_prefix(b"#") {
            Some(index) => bit_offset(db, index, width)?,
            None => bit_offset(db, offset, 1)?,
        };
        Ok(Self { offset, width, is_signed })
    }

    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width as usize).div_ceil(8)
    }

    /// The field's bytes at the top of a number, and how far its lowest bit is from the bottom.
    fn window(self, text: &[u8]) -> (u128, u32) {
        let (mut window, Range { start, end }) = ([0; 16], self.bytes());
        let present = text.get(start..end.min(text.len())).unwrap_or_default();
        window[..present.len()].copy_from_slice(present);
        (u128::from_be_bytes(window), 128 - (self.offset % 8) as u32 - self.width)
    }

    fn get(self, text: &[u8]) -> i64 {
        let (window, shift) = self.window(text);
        self.wrapped((window >> shift) as i128)
    }

    fn set(self, text: &mut TextMut, value: i64) {
        let (window, shift) = self.window(text);
        let mask = ((1 << self.width) - 1) << shift;
        let window = window & !mask | (value as u128) << shift & mask;
        text.write_at(self.offset / 8, &window.to_be_bytes()[..self.bytes().len()]);
    }

    /// What the lowest bits of `value` mean in this field.
    fn wrapped(self, value: i128) -> i64 {
        let spare = 64 - self.width;
        let top = (value as i64) << spare;
        if self.is_signed { top >> spare } else { (top as u64 >> spare) as i64 }
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let half = 1 << (self.width - 1);
        let (min, max) = if self.is_signed { (-half, half - 1) } else { (0, 2 * half - 1) };
        match overflow {
            Overflow::Wrap => Some(self.wrapped(value)),
            Overflow::Saturate => Some(value.clamp(min, max) as i64),
            Overflow::Fail => (min..=max).contains(&value).then_some(value as i64),
        }
    }
}

type Steps = SmallVec<[(Field, Action); 8]>;

fn parse_steps(db: &Db, args: Args) -> Result<Steps> {
    let (mut options, mut overflow, mut steps) =
        (Options::new(args, 2), Overflow::Wrap, Steps::new());
    while let Some(keyword) = options.next_keyword() {
        let change: Option<fn(i64, Overflow) -> Action> = match keyword.get() {
            b"get" => None,
            b"set" => Some(Action::Set),
            b"incrby" => Some(Action::Add),
            b"overflow" => {
                overflow = match Keyword::of(options.value()?).get() {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                };
                continue;
            }
            _ => return Err(Error::SYNTAX),
        };
        let (kind, offset) = (options.value()?, options.value()?);
        let number = change.map(|_| options.value()).transpose()?;
        let field = Field::parse(db, kind, offset)?;
        steps.push(match change.zip(number) {
            Some((change, number)) => (field, change(parse::integer(number)?, overflow)),
            None => (field, Action::Get),
        });
    }
    Ok(steps)
}

/// How long the string must be for the steps that write, if there are any.
fn written_len(steps: &Steps) -> Option<usize> {
    let writes = steps.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| field.bytes().end).max()
}

fn read_only(db: &Db, key: &[u8], steps: &Steps, out: &mut Reply) -> Result {
    let text = bytes_at(db, key)?;
    out.array(steps.len());
    steps.iter().for_each(|(field, _)| out.integer(field.get(text)));
    Ok(())
}

pub(super) fn bitfield_ro(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let steps = parse_steps(db, args)?;
    if written_len(&steps).is_some() {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read_only(db, &args[1], &steps, out)
}

pub(super) fn bitfield(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (key, steps) = (&args[1], parse_steps(db, args)?);
    let Some(len) = written_len(&steps) else { return read_only(db, key, &steps, out) };
    let mut text = db.edit_or_create::<TextMut>(key)?;
    let has_grown = text.len() < len;
    if has_grown {
        text.write_at(len, b"");
    }
    let mut changes = 0;
    out.array(steps.len());
    for (field, action) in steps {
        let old = field.get(&text);
        let new = match action {
            Action::Get => {
                out.integer(old);
                continue;
            }
            // To an unsigned field, a negative number is a very large one.
            Action::Set(value, overflow) if !field.is_signed => {
                field.fit(value.cast_unsigned().into(), overflow)
            }
            Action::Set(value, overflow) => field.fit(value.into(), overflow),
            Action::Add(step, overflow) => field.fit(i128::from(old) + i128::from(step), overflow),
        };
        let Some(new) = new else {
            out.null();
            continue;
        };
        if new != old {
            field.set(&mut text, new);
        }
        changes += usize::from(has_grown || new != old);
        out.integer(if matches!(action, Action::Set(..)) { old } else { new });
    }
    if changes > 0 {
        db.changed_by(key, Class::STRING, "setbit", changes);
    } else if has_grown {
        // Every write overflowed, but the zeros that were added for them must still be logged.
        db.changed_quietly(key, 1);
    }
    Ok(())
}

/// No field that the command names lies further into the string.
pub(super) fn reach_bytes(args: Args) -> usize {
    let offsets = args.from(3).zip(args.from(4));
    let offsets =
        offsets.filter(|(kind, _)| matches!(kind, [b'i' | b'u' | b'I' | b'U', b'0'..=b'9', ..]));
    let reach = |(_, offset): (_, &[u8])| match offset.strip_prefix(b"#") {
        Some(index) => parse::size_hint(index).saturating_mul(8),
        None => parse::size_hint(offset) / 8,
    };
    offsets.map(reach).max().unwrap_or(0)
}
