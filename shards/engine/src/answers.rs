//! Reads a finished batch's replies back in the order of its calls.

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use shardkeep_commands::{Command, Merge, Waiter};
use shardkeep_resp::{Args, Splices, bulk_reply_len, put_header, split_header};
use smallvec::{SmallVec, smallvec};

use crate::batch::{Batch, BatchBuilder, Source, Work};
use crate::claims::Claim;
use crate::output::{NestedCall, Output, Shared};
use crate::{Hub, Ticket};

/// A batch that was submitted, on the core that will answer it.
pub struct InFlight {
    pub(crate) batch: Arc<Batch>,
    pub(crate) ticket: Ticket,
    pub(crate) claims: Vec<(u32, Claim)>,
}

impl InFlight {
    /// Whether its replies may be shown. The core is rung when this turns true.
    #[inline]
    pub fn is_ready(&self, hub: &Hub) -> bool {
        let may_pass = || !self.batch.requests.may_write && hub.reads_pass_commit_point();
        self.batch.parts_left.load(Acquire) == 0 && (hub.is_committed(self.ticket) || may_pass())
    }

    /// Whether it has run, and has plain reads. [`Answers::is_early`] says which may be shown before
    /// it is ready. The core is rung when this turns true.
    #[inline]
    pub fn has_early_answers(&self) -> bool {
        self.batch.requests.plain_reads > 0 && self.batch.parts_left.load(Acquire) == 0
    }

    /// Whether it ran after all that `ticket` did.
    pub fn follows(&self, ticket: Ticket) -> bool {
        self.ticket > ticket || (self.ticket == ticket && !self.batch.requests.may_write)
    }

    pub fn answers(&mut self) -> Answers<'_> {
        let plan = &self.batch.plan;
        let outputs = plan
            .parts
            .iter()
            .map(|part| &part.output)
            .chain(plan.meetings.iter().map(|m| &m.output));
        let readers: SmallVec<[Reader; 4]> =
            outputs.map(|output| Reader { output: output.get(), next: 0, offset: 0 }).collect();
        let has_refusals =
            readers.iter().any(|it| it.output.is_some_and(|it| !it.refused.is_empty()));
        Answers {
            batch: &self.batch,
            claims: &mut self.claims,
            readers,
            has_refusals,
            next_call: 0,
        }
    }

    /// An empty builder, with this batch's buffers if they are free.
    pub fn recycle(self) -> BatchBuilder {
        Arc::into_inner(self.batch).map(|batch| batch.requests.recycled()).unwrap_or_default()
    }
}

struct Reader<'a> {
    output: Option<&'a Output>,
    next: usize,
    offset: usize,
}

impl<'a> Reader<'a> {
    #[inline]
    fn next(&mut self) -> (&'a [u8], u64) {
        let output = self.output.expect("the part has run");
        let (end, nanos) = output.ends[self.next];
        self.next += 1;
        (&output.bytes[std::mem::replace(&mut self.offset, end)..end], nanos)
    }
}

/// A command that is waiting for a key. Dropping this ends the wait.
pub struct Blocked {
    pub waiter: Arc<Waiter>,
    pub timeout_reply: Vec<u8>,
    _claim: Option<Claim>,
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.waiter.give_up();
    }
}

pub struct Answer<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    pub nanos: u64,
    /// If this is set, no reply was written.
    pub blocked: Option<Box<Blocked>>,
}

pub struct Answers<'a> {
    batch: &'a Batch,
    claims: &'a mut Vec<(u32, Claim)>,
    /// The parts', then the meetings'.
    readers: SmallVec<[Reader<'a>; 4]>,
    has_refusals: bool,
    next_call: usize,
}

impl<'a> Answers<'a> {
    /// Appends the next call's reply to `out`.
    #[inline]
    pub fn write_next(&mut self, out: &mut Vec<u8>) -> Answer<'a> {
        let mut splices = Splices::default();
        let answer = self.splice_next(out, &mut splices);
        splices.flatten_into(out);
        answer
    }

    /// [`Self::write_next`], but long strings go to `splices` without a copy.
    #[inline]
    pub fn splice_next(&mut self, out: &mut Vec<u8>, splices: &mut Splices) -> Answer<'a> {
        let call = self.next_call;
        self.next_call += 1;
        let (command, args) = self.batch.requests.command(call).expect("a guard has no reply");
        let reader = match self.batch.plan.sources[call] {
            Source::Part(part) => &mut self.readers[usize::from(part)],
            Source::Meeting(meeting) => self.meeting_reader(meeting),
            Source::Split { merge, start, end } => {
                let nanos = self.merge(
                    merge,
                    &self.batch.plan.split_parts[start as usize..end as usize],
                    out,
                    splices,
                );
                return Answer { command, args, nanos, blocked: None };
            }
        };
        let (number, (reply, nanos)) = (reader.next, reader.next());
        let output @ Output { waiters, .. } = reader.output.expect("the part has run");
        let blocked =
            waiters.binary_search_by_key(&(call as u32), |(call, _)| *call).ok().map(|at| {
                let claim = self.claims.iter().position(|(claimant, _)| *claimant as usize == call);
                let _claim = claim.map(|at| self.claims.swap_remove(at).1);
                Box::new(Blocked {
                    waiter: waiters[at].1.clone(),
                    timeout_reply: reply.to_vec(),
                    _claim,
                })
            });
        if blocked.is_none() {
            for shared in output.shared_by(number) {
                splices.add(out.len() + shared.offset, shared.bytes.clone());
            }
            out.extend_from_slice(reply);
            if reply.is_empty() {
                output.take_long_reply(number, out);
            }
        }
        Answer { command, args, nanos, blocked }
    }

    /// Whether the next call, and any transaction that it starts, was refused for lack of memory. The
    /// replies are there all the same, and all errors.
    #[inline]
    pub fn is_next_refused(&self) -> bool {
        if !self.has_refusals {
            return false;
        }
        let reader = match self.batch.plan.sources.get(self.next_call) {
            Some(Source::Part(part)) => usize::from(*part),
            Some(Source::Meeting(meeting)) => self.batch.plan.parts.len() + *meeting as usize,
            Some(Source::Split { .. }) | None => return false,
        };
        let refused = &self.readers[reader].output.expect("the part has run").refused;
        refused.binary_search(&(self.next_call as u32)).is_ok()
    }

    /// Whether `call` shows only what had committed when it ran.
    pub fn is_early(&self, call: usize) -> bool {
        let is_late = |reader: usize| {
            let output = self.readers[reader].output.expect("the part has run");
            output.late_reads.binary_search(&(call as u32)).is_ok()
        };
        self.batch.requests.calls[call].is_plain_read
            && !self.readers_of(call).into_iter().any(is_late)
    }

    /// Passes over the replies before that of `call`, which must not be in the middle of a transaction.
    pub fn skip_to(&mut self, call: usize) {
        while self.next_call < call {
            if self.batch.requests.command(self.next_call).is_none() {
                self.guard_holds();
            } else {
                let readers = self.readers_of(self.next_call);
                readers.into_iter().for_each(|reader| _ = self.readers[reader].next());
                self.next_call += 1;
            }
        }
        assert_eq!(self.next_call, call, "replies are read in order");
    }

    /// Those that have a reply for `call`.
    fn readers_of(&self, call: usize) -> SmallVec<[usize; 8]> {
        let plan = &self.batch.plan;
        match plan.sources[call] {
            Source::Part(part) => smallvec![part.into()],
            Source::Meeting(meeting) => smallvec![plan.parts.len() + meeting as usize],
            Source::Split { start, end, .. } => {
                let parts = plan.split_parts[start as usize..end as usize].iter();
                let mut parts: SmallVec<_> = parts.map(|part| usize::from(*part)).collect();
                parts.sort_unstable();
                parts.dedup();
                parts
            }
        }
    }

    /// The database of the call that was last written.
    pub fn last_db(&self) -> u32 {
        self.batch.requests.caller(self.next_call - 1).db
    }

    /// The commands that the call last written has run from a script, each with its database. See
    /// [`BatchBuilder::keep_nested_calls`].
    pub fn last_nested_calls(&self) -> impl Iterator<Item = (Answer<'a>, u32)> + use<'a> {
        let call = self.next_call - 1;
        let output = self.readers[self.readers_of(call)[0]].output.expect("the part has run");
        let first = output.nested_calls.partition_point(|it| (it.call as usize) < call);
        let own =
            output.nested_calls[first..].iter().take_while(move |it| it.call as usize == call);
        own.map(|NestedCall { command, words, db, nanos, .. }| {
            (Answer { command, args: words.get(0), nanos: *nanos, blocked: None }, *db)
        })
    }

    /// Whether the watched transaction that comes next has run. If not, its calls are skipped.
    pub fn guard_holds(&mut self) -> bool {
        let call = self.next_call;
        let (Work::Guard { end, .. }, Source::Meeting(meeting)) =
            (&self.batch.requests.calls[call].work, self.batch.plan.sources[call])
        else {
            unreachable!("a guard comes next")
        };
        let holds = self.meeting_reader(meeting).next().0.is_empty();
        self.next_call = if holds { call + 1 } else { *end as usize };
        holds
    }

    fn meeting_reader(&mut self, meeting: u32) -> &mut Reader<'a> {
        &mut self.readers[self.batch.plan.parts.len() + meeting as usize]
    }

    fn merge(
        &mut self,
        merge: Merge,
        parts: &[u16],
        out: &mut Vec<u8>,
        splices: &mut Splices,
    ) -> u64 {
        let mut replies: SmallVec<[&[u8]; 16]> = smallvec![&[][..]; self.batch.plan.parts.len()];
        // For each shard whose reply shares strings: that reply's length, and those still to come.
        let (mut sharing, mut nanos) = (Vec::<(usize, usize, &[Shared])>::new(), 0);
        for part in parts.iter().map(|part| usize::from(*part)) {
            if replies[part].is_empty() {
                let reader = &mut self.readers[part];
                let shared = reader.output.expect("the part has run").shared_by(reader.next);
                let (reply, spent) = reader.next();
                (replies[part], nanos) = (reply, nanos + spent);
                sharing.extend((!shared.is_empty()).then_some((part, reply.len(), shared)));
            }
        }
        // A split command fails only on its arguments, and so on every shard alike.
        let first = replies[usize::from(parts[0])];
        if merge == Merge::Same || first.starts_with(b"-") {
            out.extend_from_slice(first);
            return nanos;
        }
        let mut total = 0;
        for reply in replies.iter_mut().filter(|reply| !reply.is_empty()) {
            let (number, rest) = split_header(reply).expect("an integer or an array");
            (total, *reply) = (total + number, rest);
        }
        put_header(out, first[0], total);
        for part in parts.iter().map(|part| usize::from(*part)) {
            let rest = &mut replies[part];
            let mut len = if merge == Merge::ByKey { bulk_reply_len(rest) } else { rest.len() };
            if let Some((_, reply_len, shared)) = sharing.iter_mut().find(|it| it.0 == part) {
                let start = *reply_len - rest.len();
                while let Some(next) = shared.first().filter(|next| next.offset < start + len) {
                    splices.add(out.len() + next.offset - start, next.bytes.clone());
                    len -= if merge == Merge::ByKey { next.bytes.len() } else { 0 };
                    *shared = &shared[1..];
                }
            }
            out.extend_from_slice(rest.split_off(..len).expect("the reply is whole"));
        }
        nanos
    }
}
