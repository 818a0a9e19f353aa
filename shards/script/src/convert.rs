//! Turns replies into Lua values, and Lua values into replies.

use shardkeep_resp::{Protocol, Reply, parse_i64};

use crate::lua::{Outcome, Stack, TOP, Type};

const MOST_DEPTH: usize = 1000;
/// Tables that share their parts can spell a reply of any size.
const MOST_REPLY_BYTES: usize = 1 << 30;

/// Pushes the first of some replies that the server wrote, and returns the rest.
pub(crate) fn push_reply<'r>(stack: &mut Stack, encoded: &'r [u8]) -> Outcome<&'r [u8]> {
    let end = encoded.iter().position(|byte| *byte == b'\r').expect("a reply is whole");
    let (kind, line, mut rest) = (encoded[0], &encoded[1..end], &encoded[end + 2..]);
    let number = || parse_i64(line).expect("a header has a number");
    match kind {
        b':' => stack.push_number(number() as f64),
        b'$' | b'*' if line == b"-1" => stack.push_bool(false),
        b'$' => {
            let (text, after) = rest.split_at(number() as usize);
            stack.push_bytes(text);
            rest = &after[2..];
        }
        b'+' => stack.push_wrapped("ok", line),
        b'-' => stack.push_wrapped("err", &with_error_code(line)),
        b'(' => stack.push_wrapped("big_number", line),
        b'#' => stack.push_bool(line == b"t"),
        b',' => {
            stack.push_table(0, 1);
            let double = str::from_utf8(line).ok().and_then(|text| text.parse().ok());
            stack.push_number(double.unwrap_or(f64::NAN));
            stack.set_field(-2, "double");
        }
        b'=' => {
            let (text, after) = rest.split_at(number() as usize);
            stack.push_table(0, 1);
            stack.push_wrapped("string", &text[4..]);
            stack.push_bytes(&text[..3]);
            stack.set_field(-2, "format");
            stack.set_field(-2, "verbatim_string");
            rest = &after[2..];
        }
        b'*' | b'>' => {
            stack.push_table(number() as usize, 0);
            for place in 1..=number() as i32 {
                stack.reserve(5)?;
                rest = push_reply(stack, rest)?;
                stack.set_item(-2, place);
            }
        }
        b'%' | b'~' => {
            stack.push_table(0, 1);
            stack.push_table(0, 0);
            for _ in 0..number() {
                stack.reserve(6)?;
                rest = push_reply(stack, rest)?;
                if kind == b'%' {
                    rest = push_reply(stack, rest)?
                } else {
                    stack.push_bool(true)
                }
                stack.set(-3)?;
            }
            stack.set_field(-2, if kind == b'%' { "map" } else { "set" });
        }
        // Scripts do not see attributes, only the reply after them.
        b'|' => {
            for _ in 0..2 * number() {
                rest = push_reply(stack, rest)?;
                stack.pop(1);
            }
            rest = push_reply(stack, rest)?;
        }
        _ => stack.push_nil(),
    }
    Ok(rest)
}

/// An error of one word counts as a message, not as a code.
pub(crate) fn with_error_code(text: &[u8]) -> Vec<u8> {
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    [code, trim_line_ends(text)].concat()
}

fn trim_line_ends(mut text: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    text
}

/// A reply of one line, which a script's text must not end early.
pub(crate) fn write_line(reply: &mut Reply<'_>, kind: u8, text: &[u8]) {
    reply.raw(&[kind]);
    let text = if kind == b'-' { trim_line_ends(text) } else { text };
    for (index, piece) in text.split(|byte| matches!(byte, b'\r' | b'\n')).enumerate() {
        reply.raw(if index == 0 { b"" } else { b" " });
        reply.raw(piece);
    }
    reply.raw(b"\r\n");
}

/// Pops a script's result into `reply`.
#[inline]
pub(crate) fn write_reply(stack: &mut Stack, reply: &mut Reply<'_>) {
    let start = reply.mark();
    let mut writer = Writer { stack, reply, last_mark: start + MOST_REPLY_BYTES };
    if writer.value(0).is_none() {
        reply.rewind(start);
        reply.error("ERR the script's reply is too large");
    }
}

struct Writer<'a, 'r> {
    stack: &'a mut Stack,
    reply: &'a mut Reply<'r>,
    last_mark: usize,
}

impl Writer<'_, '_> {
    /// Pops a value. `None` once the reply is too large.
    fn value(&mut self, depth: usize) -> Option<()> {
        let (stack, reply) = (&mut *self.stack, &mut *self.reply);
        match stack.type_of(TOP) {
            Type::String => reply.bulk(stack.text(TOP)?),
            Type::Number => reply.integer(truncate(stack.number(TOP)?)),
            Type::Boolean => match (stack.session().protocol.get(), stack.is_true(TOP)) {
                (Protocol::Resp2, false) => reply.null(),
                (Protocol::Resp3, true) if reply.is_resp3() => reply.raw(b"#t\r\n"),
                (Protocol::Resp3, false) if reply.is_resp3() => reply.raw(b"#f\r\n"),
                (_, value) => reply.flag(value),
            },
            Type::Table if depth == MOST_DEPTH || stack.reserve(6).is_err() => {
                reply.error("ERR reached lua stack limit")
            }
            Type::Table => {
                let table = stack.height();
                self.table(table, depth + 1)?;
                self.stack.set_height(table);
            }
            _ => reply.null(),
        }
        self.stack.pop(1);
        (self.reply.mark() <= self.last_mark).then_some(())
    }

    /// Leaves the field on top if it has that type.
    fn has(&mut self, table: i32, name: &str, wanted: Type) -> bool {
        let has = self.stack.push_field(table, name) == wanted;
        self.stack.pop((!has).into());
        has
    }

    fn table(&mut self, table: i32, depth: usize) -> Option<()> {
        if self.has(table, "err", Type::String) {
            write_line(self.reply, b'-', self.stack.text(TOP)?);
        } else if self.has(table, "ok", Type::String) {
            write_line(self.reply, b'+', self.stack.text(TOP)?);
        } else if self.has(table, "double", Type::Number) {
            self.reply.double(self.stack.number(TOP)?);
        } else if self.has(table, "big_number", Type::String) {
            self.big_number()?;
        } else if self.has(table, "verbatim_string", Type::Table)
            && self.has(table + 1, "format", Type::String)
            && self.has(table + 1, "string", Type::String)
        {
            self.verbatim()?;
        } else if self.has(table, "map", Type::Table) {
            self.entries(true, depth)?;
        } else if self.has(table, "set", Type::Table) {
            self.entries(false, depth)?;
        } else {
            let mut len = 0;
            while self.stack.push_item(table, len + 1) != Type::Nil {
                self.stack.pop(1);
                len += 1;
            }
            self.reply.array(len as usize);
            for place in 1..=len {
                self.stack.push_item(table, place);
                self.value(depth)?;
            }
        }
        Some(())
    }

    fn big_number(&mut self) -> Option<()> {
        let digits = self.stack.text(TOP)?;
        if self.reply.is_resp3() {
            write_line(self.reply, b'(', digits);
        } else {
            let spaced = |byte: &u8| if matches!(byte, b'\r' | b'\n') { b' ' } else { *byte };
            self.reply.bulk(digits.iter().map(spaced).collect::<Vec<_>>());
        }
        Some(())
    }

    fn verbatim(&mut self) -> Option<()> {
        let (format, text) = (self.stack.text(-2)?, self.stack.text(TOP)?);
        if self.reply.is_resp3() {
            let format: Vec<u8> = format.iter().chain(b"   ").take(3).copied().collect();
            let header = format!("={}\r\n", text.len() + 4);
            [header.as_bytes(), &format, b":", text, b"\r\n"]
                .into_iter()
                .for_each(|piece| self.reply.raw(piece));
        } else {
            self.reply.bulk(text);
        }
        Some(())
    }

    /// The keys of the table on top: a map with their values, or a set without.
    fn entries(&mut self, with_values: bool, depth: usize) -> Option<()> {
        let (table, mut len) = (self.stack.height(), 0);
        self.stack.push_nil();
        while self.stack.next(table) {
            self.stack.pop(1);
            len += 1;
        }
        if with_values {
            self.reply.map(len)
        } else {
            self.reply.set(len)
        }
        self.stack.push_nil();
        while self.stack.next(table) {
            self.stack.push_copy(-2);
            self.value(depth)?;
            if with_values { self.value(depth)? } else { self.stack.pop(1) }
        }
        Some(())
    }
}

/// As C's cast does on x86, where whatever does not fit becomes the least integer.
pub(crate) fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
