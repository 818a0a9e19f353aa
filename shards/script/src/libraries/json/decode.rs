//! `cjson.decode`.

use super::{Setting, check_one_argument};
use crate::libraries::MOST_DEPTH;
use crate::lua::{Outcome, Raise, Stack};

pub(super) fn decode(stack: &mut Stack) -> Outcome<i32> {
    check_one_argument(stack)?;
    let text = stack.text_argument(1)?.to_vec();
    if text.len() >= 2 && text[..2].contains(&0) {
        return Err(Raise::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder {
        most_depth: Setting::DecodeDepth.get(stack).min(MOST_DEPTH),
        is_lenient: Setting::DecodeInvalidNumbers.get(stack) != 0,
        stack,
        text: &text,
        at: 0,
        token_start: 0,
        string: Vec::new(),
    };
    let first = decoder.token();
    decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.expected("the end", other)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Mark(u8),
    /// It is in [`Decoder::string`].
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(fault) => fault,
        }
    }
}

struct Decoder<'a> {
    stack: &'a mut Stack,
    text: &'a [u8],
    at: usize,
    token_start: usize,
    string: Vec<u8>,
    most_depth: i32,
    /// It takes the numbers that C does: hexadecimal, infinite, and with a plus or leading zeroes.
    is_lenient: bool,
}

impl Decoder<'_> {
    fn expected(&self, what: &str, found: Token) -> Raise {
        let (found, place) = (found.name(), self.token_start + 1);
        Raise::Message(format!("Expected {what} but found {found} at character {place}"))
    }

    /// Pushes the value that starts with `first`.
    fn value(&mut self, first: Token, depth: i32) -> Outcome {
        self.stack.reserve(3)?;
        match first {
            Token::String => self.stack.push_bytes(&self.string),
            Token::Number(number) => self.stack.push_number(number),
            Token::Boolean(value) => self.stack.push_bool(value),
            Token::Null => self.stack.push_null(),
            Token::Mark(b'[' | b'{') if depth == self.most_depth => {
                let (depth, place) = (depth + 1, self.at);
                return Err(Raise::Message(format!(
                    "Found too many nested data structures ({depth}) at character {place}"
                )));
            }
            Token::Mark(b'[') => self.table(b']', depth + 1)?,
            Token::Mark(b'{') => self.table(b'}', depth + 1)?,
            other => return Err(self.expected("value", other)),
        }
        Ok(())
    }

    fn table(&mut self, closer: u8, depth: i32) -> Outcome {
        self.stack.push_table(0, 0);
        let mut token = self.token();
        if token == Token::Mark(closer) {
            return Ok(());
        }
        for place in 1.. {
            if closer == b']' {
                self.value(token, depth)?;
                self.stack.set_item(-2, place);
            } else {
                self.member(token, depth)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == closer => break,
                other if closer == b']' => return Err(self.expected("comma or array end", other)),
                other => return Err(self.expected("comma or object end", other)),
            }
        }
        Ok(())
    }

    fn member(&mut self, key: Token, depth: i32) -> Outcome {
        if key != Token::String {
            return Err(self.expected("object key string", key));
        }
        self.stack.push_bytes(&self.string);
        let colon = self.token();
        if colon != Token::Mark(b':') {
            return Err(self.expected("colon", colon));
        }
        let first = self.token();
        self.value(first, depth)?;
        self.stack.set(-3)
    }

    fn token(&mut self) -> Token {
        while matches!(self.text.get(self.at), Some(b' ' | b'\t' | b'\n' | b'\r')) {
            self.at += 1;
        }
        self.token_start = self.at;
        let (token, len) = match &self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => {
                let token = self.string().map_or_else(Token::Invalid, |()| Token::String);
                if token != Token::String {
                    self.token_start = self.at;
                }
                return token;
            }
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => match (number(rest), rest[0]) {
                (Some((number, len, is_json)), _) if is_json || self.is_lenient => {
                    (Token::Number(number), len)
                }
                (_, b'-' | b'0'..=b'9') => (Token::Invalid("invalid number"), 0),
                _ => (Token::Invalid("invalid token"), 0),
            },
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Result<(), &'static str> {
        self.string.clear();
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            self.string.extend_from_slice(&rest[..plain]);
            self.at += plain;
            let escaped = match &rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(());
                }
                escape @ [b'\\', b'u', ..] => {
                    let (character, len) = unicode(escape).ok_or("invalid unicode escape code")?;
                    self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                    continue;
                }
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => *byte,
                [b'\\', b'b', ..] => 8,
                [b'\\', b't', ..] => b'\t',
                [b'\\', b'n', ..] => b'\n',
                [b'\\', b'f', ..] => 12,
                [b'\\', b'r', ..] => b'\r',
                [b'\\', ..] => return Err("invalid escape code"),
                _ => return Err("unexpected end of string"),
            };
            self.string.push(escaped);
            self.at += 2;
        }
    }
}

/// The character of a `\u` escape, or of a surrogate pair of them, and their length.
fn unicode(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let mut digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, digit| Some(unit << 4 | char::from(*digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// The number that `text` starts with, its length, and whether JSON allows it.
fn number(text: &[u8]) -> Option<(f64, usize, bool)> {
    let run = |from: usize, is_digit: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| is_digit(byte)).count()
    };
    let has = |at: usize, word: &str| {
        text.get(at..at + word.len())
            .is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes()))
    };
    let parse = |end: usize| str::from_utf8(&text[..end]).ok()?.parse::<f64>().ok();
    let start = usize::from(has(0, "-") || has(0, "+"));
    if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(|word| has(start, word)) {
        return Some((parse(start + word.len())?, start + word.len(), false));
    }
    if has(start, "0x") && text.get(start + 2).is_some_and(u8::is_ascii_hexdigit) {
        let end = run(start + 2, u8::is_ascii_hexdigit);
        let digits =
            text[start + 2..end].iter().filter_map(|digit| char::from(*digit).to_digit(16));
        let size = digits.fold(0.0, |size, digit| size * 16.0 + f64::from(digit));
        return Some((if has(0, "-") { -size } else { size }, end, false));
    }
    let mut end = run(start, u8::is_ascii_digit);
    let is_json = !has(0, "+") && (end <= start + 1 || !has(start, "0"));
    if end > 0 && has(end, ".") {
        end = run(end + 1, u8::is_ascii_digit);
    }
    let exponent = end + 1 + usize::from(has(end + 1, "-") || has(end + 1, "+"));
    if has(end, "e") && text.get(exponent).is_some_and(u8::is_ascii_digit) {
        end = run(exponent, u8::is_ascii_digit);
    }
    Some((parse(end)?, end, is_json))
}
