//! The replies of a part or a meeting, in the order of their calls.

use std::sync::Arc;

use parking_lot::Mutex;
use shardkeep_commands::{Command, Waiter};
use shardkeep_resp::{Bytes, CommandList, Splices};

/// A reply this long gets a buffer of its own, which can go to the socket without a copy.
const LONG_REPLY_BYTES: usize = 16 * 1024;
const MOST_RESERVED_BYTES: usize = 1 << 20;

/// A stored string that a reply shares.
pub(crate) struct Shared {
    /// The reply's number in [`Output::ends`].
    reply: usize,
    /// Counted from the reply's start.
    pub(crate) offset: usize,
    pub(crate) bytes: Bytes,
}

/// A command that the script at `call` has called.
pub(crate) struct NestedCall {
    pub(crate) call: u32,
    pub(crate) command: &'static Command,
    pub(crate) words: CommandList,
    pub(crate) db: u32,
    pub(crate) nanos: u64,
}

#[derive(Default)]
pub(crate) struct Output {
    pub(crate) bytes: Vec<u8>,
    /// Where each reply ends, and how long its command ran, in nanoseconds.
    pub(crate) ends: Vec<(usize, u64)>,
    /// By their number in `ends`. They are not in `bytes`.
    long_replies: Vec<(usize, Mutex<Vec<u8>>)>,
    shared: Vec<Shared>,
    pub(crate) waiters: Vec<(u32, Arc<Waiter>)>,
    /// The calls that did not run, for lack of memory.
    pub(crate) refused: Vec<u32>,
    /// The plain reads that may show a write which had not committed.
    pub(crate) late_reads: Vec<u32>,
    pub(crate) nested_calls: Vec<NestedCall>,
}

impl Output {
    pub(crate) fn reserve(&mut self, replies: usize, usual_bytes: usize) {
        self.ends.reserve(replies);
        self.bytes.reserve((replies * (usual_bytes + 8)).min(MOST_RESERVED_BYTES));
    }

    /// A reply that will be merged with other shards' is not `is_whole`, and stays in `bytes`.
    #[inline]
    pub(crate) fn add_reply(
        &mut self,
        is_whole: impl FnOnce() -> bool,
        write: impl FnOnce(&mut Vec<u8>, &mut Splices),
    ) {
        let start = self.bytes.len();
        // Once there was a long one, more are likely.
        let (mut own, mut splices) = (Vec::new(), Splices::default());
        let out = if self.long_replies.is_empty() { &mut self.bytes } else { &mut own };
        let (reply, base) = (self.ends.len(), out.len());
        write(out, &mut splices);
        if !splices.is_empty() {
            let shared = |(offset, bytes)| Shared { reply, offset: offset - base, bytes };
            self.shared.extend(splices.drain().map(shared));
        }
        if own.len().max(self.bytes.len() - start) >= LONG_REPLY_BYTES && is_whole() {
            if own.is_empty() {
                own = if start == 0 {
                    std::mem::take(&mut self.bytes)
                } else {
                    self.bytes.split_off(start)
                };
            }
            self.long_replies.push((self.ends.len(), Mutex::new(own)));
        } else if !own.is_empty() {
            self.bytes.append(&mut own);
        }
    }

    #[inline]
    pub(crate) fn end_reply(&mut self, time: u64) {
        self.ends.push((self.bytes.len(), time));
    }

    /// The strings that the reply with this number shares.
    #[inline]
    pub(crate) fn shared_by(&self, number: usize) -> &[Shared] {
        if self.shared.is_empty() {
            return &[];
        }
        let rest = &self.shared[self.shared.partition_point(|it| it.reply < number)..];
        &rest[..rest.partition_point(|it| it.reply == number)]
    }

    /// Moves the reply with this number to the end of `out`, if it is a long one.
    #[inline]
    pub(crate) fn take_long_reply(&self, number: usize, out: &mut Vec<u8>) {
        if let Ok(at) = self.long_replies.binary_search_by_key(&number, |(number, _)| *number) {
            let reply = std::mem::take(&mut *self.long_replies[at].1.lock());
            if out.is_empty() { *out = reply } else { out.extend_from_slice(&reply) }
        }
    }
}
