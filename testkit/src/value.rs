//! A reply, exactly as the server typed it.

use std::fmt;
use std::io::{self, BufRead};

/// A RESP2 or RESP3 reply. Two are equal only if they were the same on the wire.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    /// RESP3's `_`.
    Null,
    Bool(bool),
    /// Kept as text, so that a difference in formatting shows.
    Double(String),
    BigNumber(String),
    BulkError(Vec<u8>),
    /// Starts with its format, such as `txt:`.
    Verbatim(Vec<u8>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    /// Attributes, and the reply that they annotate.
    Attributed(Vec<(Value, Value)>, Box<Value>),
}

impl Value {
    pub fn ok() -> Self {
        Self::simple("OK")
    }

    pub fn simple(text: &str) -> Self {
        Self::Simple(text.to_owned())
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullBulk | Self::NullArray)
    }

    /// An error's first word, such as `WRONGTYPE`; `None` for any other reply.
    pub fn error_code(&self) -> Option<&str> {
        match self {
            Self::Error(text) => text.split(' ').next(),
            _ => None,
        }
    }

    /// The content of any kind of string. Panics on other replies, errors included.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Simple(text) | Self::Double(text) | Self::BigNumber(text) => text.as_bytes(),
            Self::Bulk(bytes) => bytes,
            Self::Verbatim(bytes) => &bytes["txt:".len()..],
            other => panic!("expected a string, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(number) => *number,
            other => match other.text().parse() {
                Ok(number) => number,
                Err(_) => panic!("expected an integer, got {other:?}"),
            },
        }
    }

    /// The elements of any aggregate. A map gives keys and values in turn, as it would in RESP2.
    #[track_caller]
    pub fn into_items(self) -> Vec<Value> {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => items,
            Self::Map(pairs) => pairs.into_iter().flat_map(<[Value; 2]>::from).collect(),
            other => panic!("expected an aggregate, got {other:?}"),
        }
    }

    /// A map's entries, whether it came as a RESP3 map or as RESP2's flat array.
    #[track_caller]
    pub fn into_pairs(self) -> Vec<(Value, Value)> {
        let items = self.into_items();
        assert!(items.len().is_multiple_of(2), "expected pairs, got {items:?}");
        pair_up(items)
    }

    /// The same reply with its own elements in order, for replies whose order means nothing.
    #[must_use]
    pub fn sorted(mut self) -> Self {
        match &mut self {
            Self::Array(items) | Self::Set(items) => items.sort(),
            Self::Map(pairs) => pairs.sort(),
            _ => {}
        }
        self
    }

    /// Reads one reply.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let [kind, rest @ .., b'\r', b'\n'] = line.as_slice() else {
            return Err(malformed(&line));
        };
        // Errors quote arguments, which need not be UTF-8; escaping loses nothing of them.
        let text =
            str::from_utf8(rest).map_or_else(|_| rest.escape_ascii().to_string(), str::to_owned);
        let len = || text.parse::<usize>().map_err(|_| malformed(&line));
        Ok(match (kind, text.as_str()) {
            (b'+', _) => Self::Simple(text),
            (b'-', _) => Self::Error(text),
            (b':', _) => Self::Int(text.parse().map_err(|_| malformed(&line))?),
            (b'$', "-1") => Self::NullBulk,
            (b'*', "-1") => Self::NullArray,
            (b'_', "") => Self::Null,
            (b'#', "t" | "f") => Self::Bool(text == "t"),
            (b',', _) => Self::Double(text),
            (b'(', _) => Self::BigNumber(text),
            (b'$', _) => Self::Bulk(read_bytes(input, len()?)?),
            (b'!', _) => Self::BulkError(read_bytes(input, len()?)?),
            (b'=', _) => Self::Verbatim(read_bytes(input, len()?)?),
            (b'*', _) => Self::Array(read_items(input, len()?)?),
            (b'~', _) => Self::Set(read_items(input, len()?)?),
            (b'>', _) => Self::Push(read_items(input, len()?)?),
            (b'%', _) => Self::Map(pair_up(read_items(input, 2 * len()?)?)),
            (b'|', _) => Self::Attributed(
                pair_up(read_items(input, 2 * len()?)?),
                Box::new(Self::read(input)?),
            ),
            _ => return Err(malformed(&line)),
        })
    }
}

fn read_bytes(input: &mut impl BufRead, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len + 2];
    input.read_exact(&mut bytes)?;
    if !bytes.ends_with(b"\r\n") {
        return Err(malformed(&bytes));
    }
    bytes.truncate(len);
    Ok(bytes)
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

fn pair_up(items: Vec<Value>) -> Vec<(Value, Value)> {
    let mut items = items.into_iter();
    std::iter::from_fn(|| items.next().zip(items.next())).collect()
}

fn malformed(bytes: &[u8]) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("not RESP: {}", bytes.escape_ascii()))
}

/// One line, with RESP's own type marks.
impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Simple(text) => write!(f, "+{text}"),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Int(number) => write!(f, ":{number}"),
            Self::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::NullBulk => f.write_str("$-1"),
            Self::NullArray => f.write_str("*-1"),
            Self::Null => f.write_str("_"),
            Self::Bool(truth) => write!(f, "#{truth}"),
            Self::Double(text) => write!(f, ",{text}"),
            Self::BigNumber(text) => write!(f, "({text}"),
            Self::BulkError(bytes) => write!(f, "!\"{}\"", bytes.escape_ascii()),
            Self::Verbatim(bytes) => write!(f, "=\"{}\"", bytes.escape_ascii()),
            Self::Map(pairs) => write!(f, "%{pairs:?}"),
            Self::Set(items) => write!(f, "~{items:?}"),
            Self::Push(items) => write!(f, ">{items:?}"),
            Self::Attributed(pairs, value) => write!(f, "|{pairs:?} {value:?}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_is_told_apart() {
        let wire = b"*15\r\n+a\r\n-E b\r\n:-1\r\n$2\r\n\r\n\r\n$-1\r\n*-1\r\n_\r\n#f\r\n,1.50\r\n\
            (9\r\n!1\r\nx\r\n=5\r\ntxt:y\r\n%1\r\n:1\r\n~0\r\n>1\r\n:2\r\n|1\r\n+k\r\n+v\r\n:3\r\n";
        assert_eq!(
            format!("{:?}", Value::read(&mut &wire[..]).unwrap()),
            r#"[+a, -E b, :-1, "\r\n", $-1, *-1, _, #false, ,1.50, (9, !"x", ="txt:y", %[(:1, ~[])], >[:2], |[(+k, +v)] :3]"#
        );
    }

    #[test]
    fn malformed_or_cut_replies_are_errors() {
        for wire in ["", "+OK", "+OK\n", "?\r\n", ":x\r\n", "$1\r\nab\r\n", "$-2\r\n", "*1\r\n"] {
            assert!(Value::read(&mut wire.as_bytes()).is_err(), "{wire:?}");
        }
    }
}
