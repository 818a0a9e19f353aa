//! A frame's body: RESP commands, with `#` lines that say where each stood in its batch.

use shardkeep_resp::{
    Args, Limits, RequestParser, Splices, Stretch, parse_i64, put_bytes, put_command,
};

use crate::meeting::add_meeting;
use crate::{Damage, ShardId};

/// Orders the effects of one ticket across shards.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// The command's place in its batch.
    pub call: u32,
    /// Counts the commands that it ran in turn, as a script does.
    pub step: u32,
}

/// Where an effect came from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Origin {
    pub db: u32,
    pub position: Position,
    /// The first call of the transaction that it belongs to.
    pub transaction: Option<u32>,
}

impl Origin {
    /// What an effect that follows this one is taken to have, unless a line says otherwise.
    #[inline]
    fn following(self) -> Self {
        Self { position: Position { call: self.position.call.wrapping_add(1), step: 0 }, ..self }
    }
}

/// The effects of one part. Its long commands are shared with their requests.
#[derive(Debug, Default, Clone)]
pub struct Body {
    pub(crate) bytes: Vec<u8>,
    /// Each is one whole command.
    pub(crate) splices: Splices,
    /// The line that goes ahead of it in its segment.
    pub(crate) meetings: Vec<u8>,
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }
}

impl Body {
    #[inline]
    pub fn len_bytes(&self) -> usize {
        self.bytes.len() + self.splices.len_bytes()
    }

    #[inline]
    pub fn has_long_commands(&self) -> bool {
        !self.splices.is_empty()
    }

    /// All of it in one buffer.
    pub fn into_bytes(mut self) -> Vec<u8> {
        self.splices.flatten_into(&mut self.bytes);
        self.bytes
    }

    /// A buffer for the next one.
    pub fn into_spare(self) -> Vec<u8> {
        self.bytes
    }
}

/// Collects the effects of one part.
#[derive(Debug, Default)]
pub struct FrameBody {
    body: Body,
    implied: Origin,
}

impl FrameBody {
    /// Adds a command as it was sent.
    #[inline]
    pub fn push_args(&mut self, origin: Origin, args: Args<'_>) {
        let Some(buffer) = args.buffer() else { return self.push_encoded(origin, args.encoded()) };
        self.describe(origin);
        self.body.splices.add(self.body.bytes.len(), buffer.clone());
    }

    /// Says that a command runs here which needs all of `shards`. The first of them adds it next.
    pub fn meet(&mut self, shards: &[ShardId]) {
        let offset = self.body.len_bytes();
        add_meeting(&mut self.body.meetings, offset, shards);
    }

    /// Adds a command that is RESP already.
    #[inline]
    pub fn push_encoded(&mut self, origin: Origin, command: &[u8]) {
        self.describe(origin);
        put_bytes(&mut self.body.bytes, command);
    }

    pub fn push(&mut self, origin: Origin, words: &[&[u8]]) {
        self.describe(origin);
        put_command(&mut self.body.bytes, words);
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.body.bytes.reserve(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.body.len_bytes() == 0 && self.body.meetings.is_empty()
    }

    /// Hands out the finished body, and starts the next one in `spare`.
    pub fn take_body(&mut self, mut spare: Vec<u8>) -> Body {
        spare.clear();
        self.implied = Origin::default();
        std::mem::replace(&mut self.body, spare.into())
    }

    /// [`Self::take_body`], in one buffer.
    pub fn take(&mut self, spare: Vec<u8>) -> Vec<u8> {
        self.take_body(spare).into_bytes()
    }

    #[inline]
    fn describe(&mut self, origin: Origin) {
        if origin.db != self.implied.db {
            self.line(b"#db ", &[origin.db]);
        }
        if origin.transaction != self.implied.transaction {
            match origin.transaction {
                Some(first_call) => self.line(b"#multi ", &[first_call]),
                None => self.line(b"#exec", &[]),
            }
        }
        if origin.position != self.implied.position {
            match origin.position {
                Position { call, step: 0 } => self.line(b"#", &[call]),
                Position { call, step } => self.line(b"#", &[call, step]),
            }
        }
        self.implied = origin.following();
    }

    #[inline(always)]
    fn line(&mut self, label: &[u8], numbers: &[u32]) {
        self.body.bytes.extend_from_slice(label);
        for (index, number) in numbers.iter().enumerate() {
            if index > 0 {
                self.body.bytes.push(b'.');
            }
            put_number(&mut self.body.bytes, *number);
        }
        self.body.bytes.extend_from_slice(b"\r\n");
    }
}

/// Each effect of a script has two numbers. Pieces of a fixed length are copied without a call.
#[inline]
fn put_number(out: &mut Vec<u8>, number: u32) {
    let digit = |unit: u32| b'0' + (number / unit % 10) as u8;
    match number {
        0..10 => out.push(digit(1)),
        10..100 => out.extend_from_slice(&[digit(10), digit(1)]),
        100..1000 => out.extend_from_slice(&[digit(100), digit(10), digit(1)]),
        _ => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
    }
}

#[derive(Debug)]
pub struct Effect<'a> {
    pub origin: Origin,
    pub args: Args<'a>,
}

/// Reads bodies back. It is reused from frame to frame for its buffers.
#[derive(Debug, Default)]
pub struct BodyReader {
    parser: RequestParser,
}

impl BodyReader {
    pub fn for_each<E: From<Damage>>(
        &mut self,
        body: &[u8],
        visit: impl FnMut(Effect<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.go_on(&mut Origin::default(), body, visit)
    }

    pub(crate) fn for_each_in<E: From<Damage>>(
        &mut self,
        body: &Body,
        mut visit: impl FnMut(Effect<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let origin = &mut Origin::default();
        body.splices.stretches(&body.bytes).try_for_each(|stretch| match stretch {
            Stretch::Plain(bytes) => self.go_on(origin, bytes, &mut visit),
            Stretch::Shared(buffer) => self.go_on(origin, buffer, |Effect { origin, args }| {
                visit(Effect { origin, args: args.in_buffer(buffer) })
            }),
        })
    }

    /// Reads a stretch of a body. `origin` is what the stretch before has left, and at first the default.
    #[inline]
    pub fn go_on<E: From<Damage>>(
        &mut self,
        origin: &mut Origin,
        mut stretch: &[u8],
        mut visit: impl FnMut(Effect<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        while !stretch.is_empty() {
            stretch = self.step(origin, stretch, &mut visit)?;
        }
        Ok(())
    }

    /// Reads the lines that `stretch` starts with, and one command if any follows. Returns the rest.
    #[inline]
    pub fn step<'s, E: From<Damage>>(
        &mut self,
        origin: &mut Origin,
        mut stretch: &'s [u8],
        visit: impl FnOnce(Effect<'_>) -> Result<(), E>,
    ) -> Result<&'s [u8], E> {
        while let [b'#', rest @ ..] = stretch {
            stretch = apply_line(rest, origin).ok_or(Damage::FrameBody)?;
        }
        match self.parser.parse(stretch, Limits::NONE) {
            _ if stretch.is_empty() => Ok(stretch),
            Ok(Some(request)) if stretch[0] == b'*' && !request.args.is_empty() => {
                let consumed = request.consumed;
                visit(Effect { origin: *origin, args: request.args })?;
                *origin = origin.following();
                Ok(&stretch[consumed..])
            }
            _ => {
                *self = Self::default();
                Err(Damage::FrameBody.into())
            }
        }
    }
}

fn apply_line<'a>(bytes: &'a [u8], origin: &mut Origin) -> Option<&'a [u8]> {
    let number = |text: &[u8]| u32::try_from(parse_i64(text)?).ok();
    let (line, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\r')?);
    if let Some(db) = line.strip_prefix(b"db ") {
        origin.db = number(db)?;
    } else if let Some(first_call) = line.strip_prefix(b"multi ") {
        origin.transaction = Some(number(first_call)?);
    } else if line == b"exec" {
        origin.transaction = None;
    } else {
        let mut numbers = line.splitn(2, |byte| *byte == b'.').map(number);
        origin.position =
            Position { call: numbers.next()??, step: numbers.next().unwrap_or(Some(0))? };
    }
    rest.strip_prefix(b"\r\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_differs_from_the_implied_origin_is_spelled_out() {
        let origin = |db, call, step, transaction| Origin {
            db,
            position: Position { call, step },
            transaction,
        };
        let origins = [
            origin(0, 0, 0, None),
            origin(0, 1, 0, None),
            origin(3, 5, 0, Some(4)),
            origin(3, 5, 2, Some(4)),
            origin(3, 6, 0, None),
        ];
        let mut body = FrameBody::default();
        origins.iter().for_each(|origin| body.push(*origin, &[b"X"]));
        let bytes = body.take(Vec::new());
        let text = String::from_utf8_lossy(&bytes).replace("*1\r\n$1\r\n", "").replace("\r\n", "|");
        assert_eq!(text, "X|X|#db 3|#multi 4|#5|X|#5.2|X|#exec|X|");

        let mut read = Vec::new();
        let result = BodyReader::default().for_each(&bytes, |effect| {
            read.push(effect.origin);
            Ok::<_, Damage>(())
        });
        assert_eq!((result, read.as_slice()), (Ok(()), origins.as_slice()));
    }
}
