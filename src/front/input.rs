//! What a client has sent and the server has not taken yet.
//!
//! A long command is received into a buffer of just its size. That buffer is then shared by the batch,
//! the log, the replicas' backlog and, for a string, the keyspace.

use shardkeep_resp::{
    Bytes, Limits, ProtocolError, Request, RequestParser, SHARED_BYTES, put_bytes,
};

const KEPT_BYTES: usize = 1 << 20;
const SHORT_BYTES: usize = 256;
const IDLE_BYTES: usize = 4096;
/// A claimed length is believed once this part of it has come.
const PROOF_DIVISOR: usize = 64;
/// Room for the options that may follow a long argument.
const OPTION_BYTES: usize = 128;

/// The command at the front, if it has a buffer of its own.
#[derive(Default)]
enum Long {
    #[default]
    None,
    /// What does not fit goes to the ordinary buffer.
    Arriving(Vec<u8>),
    Whole(Bytes),
}

#[derive(Default)]
pub struct Input {
    long: Long,
    /// What follows that.
    bytes: Vec<u8>,
    consumed: usize,
    parser: RequestParser,
}

impl Input {
    #[inline]
    pub fn len(&self) -> usize {
        let long_len = match &self.long {
            Long::None => 0,
            Long::Arriving(bytes) => bytes.len(),
            Long::Whole(bytes) => bytes.len(),
        };
        long_len + self.bytes.len() - self.consumed
    }

    /// How much of [`Self::len`] comes before a long argument that is arriving.
    pub fn parsed_bytes(&self) -> usize {
        let argument = self.parser.awaited_argument();
        argument.filter(|_| matches!(self.long, Long::Arriving(_))).map_or(0, |it| it.start)
    }

    fn long_capacity(&self) -> usize {
        match &self.long {
            Long::None => 0,
            Long::Arriving(bytes) => bytes.capacity(),
            Long::Whole(bytes) => bytes.len(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.long_capacity() + self.bytes.capacity()
    }

    /// [`Self::capacity`], without the room that is only kept for later.
    pub fn needed_bytes(&self) -> usize {
        self.long_capacity() + self.bytes.len() - self.consumed
    }

    #[inline]
    pub fn extend(&mut self, mut bytes: &[u8]) {
        if let Long::Arriving(long) = &mut self.long {
            let room = bytes.len().min(long.capacity() - long.len());
            put_bytes(long, bytes.split_off(..room).expect("it has that many"));
        }
        put_bytes(&mut self.bytes, bytes);
    }

    /// The command at the front. It stays there until [`Self::consume`].
    #[inline]
    pub fn parse(&mut self, limits: Limits) -> Result<Option<Request<'_>>, ProtocolError> {
        if matches!(self.long, Long::Arriving(_)) {
            self.go_on_with_long(limits)?;
        }
        match &self.long {
            Long::None => self.parser.parse(&self.bytes[self.consumed..], limits),
            Long::Arriving(_) => Ok(None),
            Long::Whole(buffer) => Ok(self
                .parser
                .parse(buffer, limits)?
                .map(|request| Request { args: request.args.in_buffer(buffer), ..request })),
        }
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        match self.long {
            Long::None => self.consumed += len,
            _ => self.long = Long::None,
        }
    }

    /// After [`Self::parse`] has given `None`.
    #[inline]
    pub fn expect_more(&mut self) {
        if let (Long::None, Some(argument)) = (&self.long, self.parser.awaited_argument())
            && argument.len() >= SHARED_BYTES.max(argument.start)
            && self.len() >= argument.len() / PROOF_DIVISOR
        {
            let options = if self.parser.awaits_more_arguments() { OPTION_BYTES } else { 0 };
            let mut long = Vec::with_capacity(argument.end + 2 + options);
            put_bytes(&mut long, &self.bytes[std::mem::take(&mut self.consumed)..]);
            self.bytes.clear();
            self.bytes.shrink_to(SHARED_BYTES);
            self.long = Long::Arriving(long);
        }
    }

    fn go_on_with_long(&mut self, limits: Limits) -> Result<(), ProtocolError> {
        let Long::Arriving(long) = &mut self.long else { return Ok(()) };
        let len = self.parser.parse(long, limits)?.map(|request| request.consumed);
        if let Some(len) = len {
            self.bytes.splice(..0, long.drain(len..));
            self.long = Long::Whole(std::mem::take(long).into());
        } else if long.len() == long.capacity() {
            // It has more arguments than were allowed for, so no single one is worth sharing.
            long.extend_from_slice(&self.bytes);
            (self.bytes, self.long) = (std::mem::take(long), Long::None);
        }
        Ok(())
    }

    /// Drops the consumed bytes, when that moves no more than it frees.
    pub fn compact(&mut self) {
        if self.consumed >= self.bytes.len() - self.consumed {
            // A client that has gone over to short commands no longer needs the room for its long ones.
            let is_short = (1..SHORT_BYTES).contains(&self.bytes.len());
            let kept = if is_short { 2 * SHARED_BYTES } else { KEPT_BYTES };
            self.bytes.drain(..std::mem::take(&mut self.consumed));
            self.bytes.shrink_to(kept.max(self.bytes.len() * 4));
        }
    }

    /// For a client that has nothing to say.
    pub fn shrink(&mut self) {
        if self.bytes.is_empty() {
            self.bytes.shrink_to(IDLE_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_resp::CommandList;

    use super::*;

    #[test]
    fn long_and_short_commands_come_out_whole_however_they_arrive() {
        let (mut random, mut shared) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100 {
            let mut sent = CommandList::default();
            for _ in 0..6 {
                let mut word = |_| {
                    let most_bytes = random.choice([5, 5, 200, 3 * SHARED_BYTES]).unwrap();
                    vec![random.u8(..); random.usize(..most_bytes)]
                };
                let words: Vec<_> = (0..4).map(&mut word).collect();
                sent.push_words(words.iter().map(Vec::as_slice));
            }
            let stream = sent.iter().map(|args| args.encoded()).collect::<Vec<_>>().concat();
            let (mut input, mut expected, mut rest) = (Input::default(), sent.iter(), &stream[..]);
            while !rest.is_empty() {
                input.extend(rest.split_off(..rest.len().min(random.usize(..30_000))).unwrap());
                if random.bool() && !rest.is_empty() {
                    continue;
                }
                while let Some(Request { args, consumed }) = input.parse(Limits::NONE).unwrap() {
                    // Some commands have to wait, and are parsed again.
                    if random.bool() {
                        assert!(args.encoded() == expected.next().unwrap().encoded());
                        shared += usize::from(args.buffer().is_some());
                        input.consume(consumed);
                    }
                }
                input.expect_more();
                input.compact();
            }
            assert_eq!((input.len(), expected.count()), (0, 0));
        }
        assert!(shared > 30, "{shared}");
    }
}
