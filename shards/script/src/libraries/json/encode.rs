//! `cjson.encode`.

use super::{Setting, check_one_argument};
use crate::libraries::{MOST_DEPTH, array_shape, check_size};
use crate::lua::{Outcome, Raise, Stack, TOP, Type};

pub(super) fn encode(stack: &mut Stack) -> Outcome<i32> {
    check_one_argument(stack)?;
    let most_depth = Setting::EncodeDepth.get(stack).min(MOST_DEPTH);
    let precision = Setting::Precision.get(stack);
    let mut encoder = Encoder { stack, out: Vec::with_capacity(128), most_depth, precision };
    encoder.value(0)?;
    encoder.stack.push_bytes(&encoder.out);
    Ok(1)
}

struct Encoder<'a> {
    stack: &'a mut Stack,
    out: Vec<u8>,
    most_depth: i32,
    precision: i32,
}

fn refusal(what: Type, why: &str) -> Raise {
    Raise::Message(format!("Cannot serialise {}: {why}", what.name()))
}

impl Encoder<'_> {
    /// Pops a value.
    fn value(&mut self, depth: i32) -> Outcome {
        match self.stack.type_of(TOP) {
            Type::String => put_string(&mut self.out, self.stack.text_argument(TOP)?)?,
            Type::Number => self.number(TOP)?,
            Type::Boolean if self.stack.is_true(TOP) => self.out.extend_from_slice(b"true"),
            Type::Boolean => self.out.extend_from_slice(b"false"),
            Type::Nil | Type::Null => self.out.extend_from_slice(b"null"),
            Type::Table => self.table(depth + 1)?,
            other => return Err(refusal(other, "type not supported")),
        }
        self.stack.pop(1);
        check_size(self.out.len())
    }

    fn number(&mut self, index: i32) -> Outcome {
        let number = self.stack.number_argument(index)?;
        if number.is_finite() {
            put_general(&mut self.out, number, self.precision);
            return Ok(());
        }
        let text = match Setting::EncodeInvalidNumbers.get(self.stack) {
            0 => return Err(refusal(Type::Number, "must not be NaN or Inf")),
            1 => number.to_string().to_lowercase(),
            _ => "null".to_owned(),
        };
        self.out.extend_from_slice(text.as_bytes());
        Ok(())
    }

    /// `None` if the table on top is to be an object.
    fn array_len(&mut self) -> Outcome<Option<i32>> {
        let table = self.stack.height();
        let Some((highest, count)) = array_shape(self.stack, table) else { return Ok(None) };
        let is_sparse = highest > count && {
            let ratio = Setting::SparseRatio.get(self.stack);
            ratio > 0
                && highest > count.saturating_mul(ratio)
                && highest > Setting::SparseSafe.get(self.stack)
        };
        if is_sparse && Setting::ConvertSparse.get(self.stack) == 0 {
            return Err(refusal(Type::Table, "excessively sparse array"));
        }
        Ok((highest > 0 && !is_sparse).then_some(highest))
    }

    fn table(&mut self, depth: i32) -> Outcome {
        if depth > self.most_depth {
            return Err(Raise::Message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        self.stack.reserve(4)?;
        if let Some(len) = self.array_len()? {
            for place in 1..=len {
                self.out.push(if place == 1 { b'[' } else { b',' });
                self.stack.push_item(TOP, place);
                self.value(depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        let start = self.out.len();
        self.stack.push_nil();
        while self.stack.next(-2) {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match self.stack.type_of(-2) {
                Type::String => put_string(&mut self.out, self.stack.text_argument(-2)?)?,
                Type::Number => {
                    self.out.push(b'"');
                    self.number(-2)?;
                    self.out.push(b'"');
                }
                other => return Err(refusal(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }
}

fn put_string(out: &mut Vec<u8>, mut text: &[u8]) -> Outcome {
    out.push(b'"');
    let needs_escape = |byte: &u8| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f);
    while let Some(at) = text.iter().position(needs_escape) {
        out.extend_from_slice(&text[..at]);
        out.push(b'\\');
        match text[at] {
            byte @ (b'"' | b'\\' | b'/') => out.push(byte),
            byte @ (8..=10 | 12 | 13) => out.push(b"btn_fr"[usize::from(byte - 8)]),
            byte => out.extend_from_slice(format!("u{byte:04x}").as_bytes()),
        }
        text = &text[at + 1..];
        check_size(out.len())?;
    }
    out.extend_from_slice(text);
    out.push(b'"');
    Ok(())
}

/// As C's `%.*g`.
fn put_general(out: &mut Vec<u8>, number: f64, precision: i32) {
    let integer = number as i64;
    let is_integer = (integer as f64).to_bits() == number.to_bits();
    if is_integer && integer.unsigned_abs() < 10u64.pow(precision as u32) {
        return out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (digits, exponent) = scientific.split_once('e').expect("it has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    let (digits, suffix) = match (-4..precision).contains(&exponent) {
        true => (format!("{number:.*}", (precision - 1 - exponent) as usize), String::new()),
        false => (digits.to_owned(), format!("e{exponent:+03}")),
    };
    let trimmed = digits.trim_end_matches('0').trim_end_matches('.');
    out.extend_from_slice(if digits.contains('.') { trimmed } else { &digits }.as_bytes());
    out.extend_from_slice(suffix.as_bytes());
}
