//! Parses requests: RESP arrays of bulk strings, and inline commands.
//!
//! The parser never copies an array and allocates nothing from a claimed length. It remembers how
//! far it got, so a command that arrives in many pieces is still read once.

use std::ops::Range;

use crate::args::{Args, CommandList, Span};
use crate::{parse_i64, split_words};

/// The longest inline command or length line.
const MAX_LINE_BYTES: usize = 64 * 1024;
/// Spans are 32 bits wide.
const MAX_COMMAND_BYTES: usize = u32::MAX as usize;
/// A client's command must be this much shorter, since the log may add words such as an expiry time.
pub const MOST_REQUEST_BYTES: usize = MAX_COMMAND_BYTES - (1 << 20);
/// More remembered spans than this are freed after their command.
const KEPT_SPANS: usize = 4096;

/// What a client may send.
#[derive(Debug, Clone, Copy)]
pub enum Limits {
    /// Enough to authenticate, and no more.
    BeforeAuth,
    /// A whole command may be as long, or as [`MOST_REQUEST_BYTES`].
    MaxBulkBytes(usize),
}

impl Limits {
    /// For input that this server wrote itself.
    pub const NONE: Self = Self::MaxBulkBytes(MAX_COMMAND_BYTES);

    #[inline]
    fn most_command_bytes(self) -> usize {
        match self {
            Self::BeforeAuth => MOST_REQUEST_BYTES,
            Self::MaxBulkBytes(max) => max.clamp(MOST_REQUEST_BYTES, MAX_COMMAND_BYTES),
        }
    }
}

/// Input that is not RESP. Nothing after it can be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArrayLength,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unauthenticated multibulk length")]
    ArrayLengthBeforeAuth,
    #[error("unauthenticated bulk length")]
    BulkLengthBeforeAuth,
    #[error("too big mbulk count string")]
    LongArrayLine,
    #[error("too big bulk count string")]
    LongBulkLine,
    #[error("too big inline request")]
    LongInline,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("expected CRLF after bulk data")]
    UnterminatedBulk,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
}

/// One command, and how much input it took. Blank lines and empty arrays have no arguments.
#[derive(Debug)]
pub struct Request<'a> {
    pub args: Args<'a>,
    pub consumed: usize,
}

#[derive(Debug, Default)]
pub struct RequestParser {
    spans: Vec<Span>,
    /// Arguments still missing from the command at the front of the input; 0 between commands.
    missing: usize,
    /// Where the next of those starts.
    offset: usize,
    /// Where its bytes lie, once its length line has come.
    awaited: Range<usize>,
    inline: CommandList,
}

impl RequestParser {
    /// After `None`: where the argument lies whose bytes have not all come, if that is what is missing.
    /// It is only the client's claim.
    #[inline]
    pub fn awaited_argument(&self) -> Option<Range<usize>> {
        (self.missing > 0 && self.awaited.start > self.offset).then(|| self.awaited.clone())
    }

    /// After `None`: whether more arguments follow that one.
    pub fn awaits_more_arguments(&self) -> bool {
        self.missing > 1
    }

    /// Parses the command at the front of `input`. After `None`, call again with the same bytes
    /// and more.
    #[inline]
    pub fn parse<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: Limits,
    ) -> Result<Option<Request<'a>>, ProtocolError> {
        match input.first() {
            None => Ok(None),
            Some(b'*') => self.parse_array(input, limits),
            Some(_) => self.parse_inline(input),
        }
    }

    #[inline]
    fn parse_array<'a>(
        &'a mut self,
        input: &'a [u8],
        limits: Limits,
    ) -> Result<Option<Request<'a>>, ProtocolError> {
        use ProtocolError::*;
        if self.missing == 0 {
            let Some((count, end)) = length_line(input, 1, ArrayLength, LongArrayLine)? else {
                return Ok(None);
            };
            match limits {
                _ if count > i64::from(i32::MAX) => return Err(ArrayLength),
                Limits::BeforeAuth if count > 10 => return Err(ArrayLengthBeforeAuth),
                _ => {}
            }
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
            (self.missing, self.offset, self.awaited) = (count.max(0) as usize, end, 0..0);
        }
        let most_bytes = limits.most_command_bytes();
        while self.missing > 0 {
            match input.get(self.offset) {
                None => return Ok(None),
                Some(b'$') => {}
                Some(other) => return Err(ExpectedBulk(*other)),
            }
            let line = length_line(input, self.offset + 1, BulkLength, LongBulkLine)?;
            let Some((length, start)) = line else { return Ok(None) };
            let length = usize::try_from(length).map_err(|_| BulkLength)?;
            match limits {
                Limits::BeforeAuth if length > 16 * 1024 => return Err(BulkLengthBeforeAuth),
                Limits::MaxBulkBytes(max) if length > max => return Err(BulkLength),
                _ if length > most_bytes.saturating_sub(start) => return Err(BulkLength),
                _ => {}
            }
            let end = start + length;
            match input.get(end..end + 2) {
                None => {
                    self.awaited = start..end;
                    return Ok(None);
                }
                Some(b"\r\n") => {}
                Some(_) => return Err(UnterminatedBulk),
            }
            self.spans.push(Span { start: start as u32, end: end as u32 });
            self.offset = end + 2;
            self.missing -= 1;
        }
        let args = Args { encoded: &input[..self.offset], spans: &self.spans, buffer: None };
        Ok(Some(Request { args, consumed: self.offset }))
    }

    #[cold]
    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<Request<'_>>, ProtocolError> {
        let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) else {
            let too_long = input.len() > MAX_LINE_BYTES;
            return if too_long { Err(ProtocolError::LongInline) } else { Ok(None) };
        };
        let words = split_words(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        self.inline.clear();
        self.inline.push_words(words.iter().map(Vec::as_slice));
        Ok(Some(Request { args: self.inline.get(0), consumed: end + 1 }))
    }
}

/// Reads the number at `start`, and returns it with the offset after its CRLF.
#[inline(always)]
fn length_line(
    input: &[u8],
    start: usize,
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    match &input[start..] {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(a), start + 3))),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(a) * 10 + digit(b), start + 4)))
        }
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(a) * 100 + digit(b) * 10 + digit(c), start + 5)))
        }
        line => match line.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\r') {
            None if line.len() >= MAX_LINE_BYTES => Err(too_long),
            None => Ok(None),
            Some(end) => match (line.get(end + 1), parse_i64(&line[..end])) {
                (None, _) => Ok(None),
                (Some(b'\n'), Some(number)) => Ok(Some((number, start + end + 2))),
                _ => Err(invalid),
            },
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Commands = Vec<Vec<Vec<u8>>>;

    /// Feeds `input` in pieces of `step` bytes.
    fn parse_all(input: &[u8], step: usize, limits: Limits) -> Result<Commands, ProtocolError> {
        let (mut parser, mut commands, mut start) = (RequestParser::default(), Vec::new(), 0);
        for end in (0..input.len()).step_by(step).chain([input.len()]) {
            while let Some(request) = parser.parse(&input[start..end], limits)? {
                commands.push(request.args.from(0).map(<[u8]>::to_vec).collect());
                start += request.consumed;
            }
        }
        Ok(commands)
    }

    #[test]
    fn any_split_of_the_input_gives_the_same_commands() {
        let input = b"*2\r\n$3\r\nGET\r\n$0\r\n\r\nset k 'a b'\r\n\n*-1\r\n*1\r\n$2\r\n\r\n\r\n";
        let expected: [&[&[u8]]; 5] =
            [&[b"GET", b""], &[b"set", b"k", b"a b"], &[], &[], &[b"\r\n"]];
        for step in 1..input.len() {
            assert_eq!(parse_all(input, step, Limits::NONE).unwrap(), expected);
        }
    }

    #[test]
    fn bad_input_names_its_fault() {
        use ProtocolError::*;
        let limit = Limits::MaxBulkBytes(100);
        for (input, limits, error) in [
            (&b"*x\r\n"[..], limit, ArrayLength),
            (b"*3000000000\r\n", limit, ArrayLength),
            (b"*1\r\n$-1\r\n", limit, BulkLength),
            (b"*1\r\n$101\r\n", limit, BulkLength),
            (b"*1\r\n$4293918719\r\n", Limits::MaxBulkBytes(MOST_REQUEST_BYTES), BulkLength),
            (b"*1\r\n+a\r\n", limit, ExpectedBulk(b'+')),
            (b"*1\r\n$1\r\nab\r\n", limit, UnterminatedBulk),
            (b"get \"a\n", limit, UnbalancedQuotes),
            (&[b'a'; 70_000], limit, LongInline),
            (b"*11\r\n", Limits::BeforeAuth, ArrayLengthBeforeAuth),
            (b"*1\r\n$16385\r\n", Limits::BeforeAuth, BulkLengthBeforeAuth),
        ] {
            assert_eq!(parse_all(input, input.len(), limits), Err(error));
        }
    }

    #[test]
    fn mutated_input_parses_alike_whole_and_in_pieces() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5_000 {
            let mut input = b"*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\nping\r\n".repeat(2);
            for _ in 0..3 {
                let index = random.usize(..input.len());
                input[index] = *random.choice(b"*$\r\n-019\"x").unwrap();
            }
            let whole = parse_all(&input, input.len(), Limits::NONE);
            assert_eq!(parse_all(&input, random.usize(1..9), Limits::NONE), whole);
        }
    }
}
