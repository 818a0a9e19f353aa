//! A frame's body: RESP commands, with `#` lines that say where each stood in its batch.

use shardkeep_resp::{Args, Limits, RequestParser, parse_i64, put_bytes, put_command};

use crate::Damage;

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

/// Collects the effects of one part.
#[derive(Debug, Default)]
pub struct FrameBody {
    bytes: Vec<u8>,
    implied: Origin,
}

impl FrameBody {
    /// Adds a command that is RESP already.
    #[inline]
    pub fn push_encoded(&mut self, origin: Origin, command: &[u8]) {
        self.describe(origin);
        put_bytes(&mut self.bytes, command);
    }

    pub fn push(&mut self, origin: Origin, words: &[&[u8]]) {
        self.describe(origin);
        put_command(&mut self.bytes, words);
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Hands out the finished body, and starts the next one in `spare`.
    pub fn take(&mut self, mut spare: Vec<u8>) -> Vec<u8> {
        spare.clear();
        self.implied = Origin::default();
        std::mem::replace(&mut self.bytes, spare)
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

    #[inline]
    fn line(&mut self, label: &[u8], numbers: &[u32]) {
        self.bytes.extend_from_slice(label);
        for (index, number) in numbers.iter().enumerate() {
            if index > 0 {
                self.bytes.push(b'.');
            }
            self.bytes.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes());
        }
        self.bytes.extend_from_slice(b"\r\n");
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
        mut body: &[u8],
        mut visit: impl FnMut(Effect<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut origin = Origin::default();
        while let [kind, rest @ ..] = body {
            if *kind == b'#' {
                body = apply_line(rest, &mut origin).ok_or(Damage::FrameBody)?;
                continue;
            }
            match self.parser.parse(body, Limits::NONE) {
                Ok(Some(request)) if *kind == b'*' && !request.args.is_empty() => {
                    let consumed = request.consumed;
                    visit(Effect { origin, args: request.args })?;
                    body = &body[consumed..];
                    origin = origin.following();
                }
                _ => {
                    *self = Self::default();
                    return Err(Damage::FrameBody.into());
                }
            }
        }
        Ok(())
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
