//! Hands the replies of committed batches to their clients, and ends the waits of blocked ones.

use std::time::Duration;

use shardkeep_commands::Error;
use shardkeep_engine::{Answer, Answers, Blocked};
use shardkeep_resp::{Reply, Splices};
use shardkeep_runtime::Token;

use super::Front;
use super::client::{Awaited, Phase, Wait};
use super::draft::{Item, Order, Submitted};
use super::early;
use super::intake::SHARE_REPLY_BYTES;
use super::observer::Call;
use super::transaction::{Exec, Owed, aborted_by};

const MOST_SPARE_DRAFTS: usize = 4;
const KEPT_LITERAL_BYTES: usize = 256 * 1024;

/// The replies for one client. It may have been closed since; they are then read and dropped.
#[derive(Default)]
struct Share {
    token: Option<Token>,
    output: Vec<u8>,
    splices: Splices,
    /// Where this batch's replies start in `output`.
    start: usize,
    calls: usize,
    owed: Vec<Owed>,
    blocked: Option<Box<Blocked>>,
}

impl Front {
    pub(super) fn answer_ready_batches(&mut self, is_due: impl Fn(&Submitted) -> bool) {
        let mut index = 0;
        while let Some(submitted) = self.submitted.get(index) {
            if is_due(submitted) && submitted.batch.is_ready(&self.server.hub) {
                let submitted = self.submitted.remove(index).expect("it is there");
                self.answer(submitted);
            } else {
                index += 1;
            }
        }
    }

    /// Answers the reads that need not wait for the rest of their batch, or for the tickets before it.
    pub(super) fn answer_early_reads(&mut self) {
        let is_due = |it: &Submitted| !it.is_sifted && it.batch.has_early_answers();
        while let Some(index) = self.submitted.iter().position(is_due) {
            let mut submitted = self.submitted.remove(index).expect("it is there");
            let mut answers = submitted.batch.answers();
            self.hand_out(&mut early::sift(&mut submitted.order, &answers), &mut answers);
            drop(answers);
            if submitted.order.items.iter().any(|item| !matches!(item, Item::Skip(_))) {
                self.submitted.insert(index, Submitted { is_sifted: true, ..submitted });
            } else {
                self.keep_buffers(submitted);
            }
        }
    }

    fn answer(&mut self, mut submitted: Submitted) {
        self.hand_out(&mut submitted.order, &mut submitted.batch.answers());
        self.keep_buffers(submitted);
    }

    fn keep_buffers(&mut self, Submitted { batch, mut order, .. }: Submitted) {
        if self.draft.spares.len() < MOST_SPARE_DRAFTS {
            order.items.clear();
            order.literals.clear();
            order.literals.shrink_to(KEPT_LITERAL_BYTES);
            self.draft.spares.push((batch.recycle(), order));
        }
    }

    fn hand_out(&mut self, order: &mut Order, answers: &mut Answers) {
        let (mut literals, mut share) = (&order.literals[..], Share::default());
        for item in order.items.drain(..) {
            match item {
                Item::Skip(call) => answers.skip_to(call),
                Item::Client(handle, _) => {
                    self.finish_share(std::mem::take(&mut share));
                    share.token = self.clients.find(handle);
                    if let Some(client) = share.token.map(|token| &mut self.clients[token]) {
                        share.output = std::mem::take(&mut client.output);
                        share.splices = std::mem::take(&mut client.splices);
                    }
                    share.start = share.output.len();
                }
                Item::Calls(count) => {
                    share.calls += count;
                    (0..count).for_each(|_| self.answer_call(answers, &mut share))
                }
                Item::Literal(len) => {
                    share.output.extend_from_slice(literals.split_off(..len).expect("it was added"))
                }
                Item::Exec(exec) => {
                    let name = exec.name;
                    self.answer_exec(*exec, answers, &mut share);
                    share
                        .token
                        .inspect(|token| self.observer.observe_exec(&self.clients[*token], &name));
                }
                Item::Own(read) => read(self, answers),
            }
        }
        self.finish_share(share);
        self.pace.end_batch();
    }

    #[inline]
    fn answer_call(&mut self, answers: &mut Answers, share: &mut Share) {
        let (start, is_refused) = (share.output.len(), answers.is_next_refused());
        let spliced_bytes = share.splices.len_bytes();
        let answer = answers.splice_next(&mut share.output, &mut share.splices);
        if is_refused {
            return self.stats.count_refusal(answer.command, &share.output[start..]);
        }
        self.pace.count_call(answer.nanos);
        self.stats.count_reply(answer.command, answer.nanos, &share.output[start..]);
        let reply_bytes = share.output.len() - start + share.splices.len_bytes() - spliced_bytes;
        if self.observer.wants(answer.nanos, answer.args, reply_bytes) {
            share.token.inspect(|token| self.observe_answer(*token, &answer, reply_bytes, answers));
        }
        share.blocked = answer.blocked;
    }

    #[cold]
    fn observe_answer(&mut self, token: Token, answer: &Answer, bytes: usize, answers: &Answers) {
        fn call_of<'a>(answer: &Answer<'a>, db: u32, reply_bytes: usize) -> Call<'a> {
            let Answer { command, args, nanos, .. } = *answer;
            Call { command, args, db, nanos, reply_bytes, is_blocked: answer.blocked.is_some() }
        }
        let nested = answers.last_nested_calls().map(|(answer, db)| call_of(&answer, db, 0));
        let call = call_of(answer, answers.last_db(), bytes);
        self.observer.observe(&mut self.clients[token], call, nested, &self.config);
    }

    fn answer_exec(&mut self, exec: Exec, answers: &mut Answers, share: &mut Share) {
        let has_calls = exec.is_guarded || exec.len > exec.local.len();
        if has_calls && answers.is_next_refused() {
            return self.answer_refused_exec(&exec, answers, share);
        }
        let mut reply = Reply::new(&mut share.output, exec.protocol);
        if exec.is_guarded && !answers.guard_holds() {
            return reply.null_array();
        }
        reply.array(exec.len);
        share.calls += exec.len - exec.local.len();
        let first_local = exec.local.first().map_or(exec.len, |(place, ..)| *place);
        (0..first_local).for_each(|_| self.answer_call(answers, share));

        let mut local = exec.local.into_iter().peekable();
        for place in first_local..exec.len {
            if let Some((_, owed)) = local.next_if(|(local_place, ..)| *local_place == place) {
                share.owed.push(owed);
            } else {
                let mut own = Share { token: share.token, ..Share::default() };
                self.answer_call(answers, &mut own);
                own.splices.flatten_into(&mut own.output);
                share.owed.push(Owed::Reply(own.output));
            }
        }
    }

    #[cold]
    fn answer_refused_exec(&mut self, exec: &Exec, answers: &mut Answers, share: &mut Share) {
        assert!(!exec.is_guarded || answers.guard_holds(), "a refusal comes before the guard");
        (exec.local.len()..exec.len).for_each(|_| _ = answers.write_next(&mut Vec::new()));
        let start = share.output.len();
        Reply::new(&mut share.output, exec.protocol).error(aborted_by(&Error::NO_MEMORY));
        self.stats.count_error(&share.output[start..]);
    }

    #[inline]
    fn finish_share(&mut self, share: Share) {
        let Share { token, mut output, mut splices, start, calls, owed, blocked } = share;
        let Some(token) = token else { return };
        let client = &mut self.clients[token];
        client.totals.commands += (calls - usize::from(blocked.is_some())) as u64;
        let reply_bytes = output.len() - start;
        if reply_bytes > SHARE_REPLY_BYTES {
            client.share_commands =
                (client.share_commands * SHARE_REPLY_BYTES).div_ceil(reply_bytes);
        }
        if client.is_muted() {
            output.truncate(start);
            splices.truncate(start);
        }
        (client.output, client.splices) = (output, splices);
        client.transaction.owe(owed);
        match blocked {
            None => self.resume(token),
            Some(blocked) => self.block(token, blocked),
        }
    }

    /// Lets a client go on, once what it waited for has been answered.
    #[inline]
    pub(super) fn resume(&mut self, token: Token) {
        self.clients[token].phase = Phase::Ready;
        if self.clients[token].transaction.is_owing() {
            self.finish_exec(token);
        }
        let client = &mut self.clients[token];
        if !client.transaction.is_owing() && !matches!(client.phase, Phase::Awaiting) {
            client.output.append(&mut client.pushes);
        }
        client.last_active = self.now;
        if client.input.len() > 0 || client.has_ended {
            self.clients.mark_readable(token);
        }
        self.clients.mark_writable(token);
    }

    /// Gives the rest of an EXEC's reply, until there is no more or a command must wait.
    fn finish_exec(&mut self, token: Token) {
        while matches!(self.clients[token].phase, Phase::Ready) {
            match self.clients[token].transaction.next_owed() {
                Some(Owed::Reply(reply)) => self.reply(token, &reply),
                Some(Owed::Refusal(error)) => self.reply_error(token, &error),
                Some(Owed::Command(command, args)) => {
                    // The transaction itself may have changed the client's rights.
                    let db = self.clients[token].caller.db;
                    if let Err(error) = self.check_queued(token, db, command, args.get(0)) {
                        self.reply_error(token, &error);
                        continue;
                    }
                    self.clients[token].transaction.is_in_exec = true;
                    self.run_here(token, command, args.get(0));
                    self.clients[token].transaction.is_in_exec = false;
                    if self.clients[token].end_caching_choice() {
                        self.draft.is_caller_current = false;
                    }
                }
                None => break,
            }
        }
    }

    fn block(&mut self, token: Token, blocked: Box<Blocked>) {
        let client = &mut self.clients[token];
        if client.has_ended && blocked.waiter.give_up() {
            client.phase = Phase::Closing;
            return self.clients.mark_writable(token);
        }
        let timeout = blocked.waiter.timeout_ms().map(Duration::from_millis);
        self.begin_wait(token, Awaited::Key(blocked), timeout);
        // A reply that is ready goes first: an invalidation may be about what it shows.
        self.wake_if_served(token);
        self.unblock_or_redirect(token);
        self.unblock_if_denied(token);
        let client = &mut self.clients[token];
        client.output.append(&mut client.pushes);
    }

    pub(super) fn begin_wait(&mut self, token: Token, awaited: Awaited, timeout: Option<Duration>) {
        let deadline = timeout.and_then(|timeout| self.now.checked_add(timeout));
        self.clients[token].phase = Phase::Blocked(Box::new(Wait { awaited, deadline }));
        deadline.inspect(|deadline| self.timers.add(*deadline, self.clients.handle(token)));
        self.clients.mark_readable(token);
        self.clients.mark_writable(token);
    }

    pub(super) fn wake_if_served(&mut self, token: Token) {
        if let Phase::Blocked(wait) = &self.clients[token].phase
            && let Awaited::Key(blocked) = &wait.awaited
            && let Some(reply) = blocked.waiter.take_reply()
        {
            self.end_wait(token, &reply);
        }
    }

    /// Ends a wait with `reply`, or as a timeout does. False if the client is not waiting, or its
    /// answer is on the way.
    pub(super) fn unblock(&mut self, token: Token, reply: Option<&[u8]>) -> bool {
        let Phase::Blocked(wait) = &self.clients[token].phase else { return false };
        let timeout_reply = match &wait.awaited {
            Awaited::Key(blocked) if blocked.waiter.give_up() => blocked.timeout_reply.clone(),
            Awaited::Key(_) => return false,
            Awaited::Confirmations(wanted) => self.confirmations(wanted).0,
        };
        self.end_wait(token, reply.unwrap_or(&timeout_reply));
        true
    }

    /// A wait that was only a part of what the client asked for goes on as a new command.
    pub(super) fn time_out(&mut self, token: Token) {
        let client = &mut self.clients[token];
        if let Phase::Blocked(wait) = &client.phase
            && let Awaited::Key(blocked) = &wait.awaited
            && let Some(line) = blocked.waiter.sequel()
            && blocked.waiter.give_up()
        {
            client.sequel = Some(Box::new((blocked.waiter.call().0, line)));
            self.resume(token);
            self.clients.mark_readable(token);
        } else {
            self.unblock(token, None);
        }
    }

    fn end_wait(&mut self, token: Token, reply: &[u8]) {
        self.cancel_timeout(token);
        self.observer.observe_end_of_wait(&mut self.clients[token], reply.len(), &self.config);
        self.clients[token].totals.commands += 1;
        if let Some(command) = self.clients[token].last_command.filter(|_| reply.starts_with(b"-"))
        {
            self.stats.commands[command.index].failed += 1;
            self.stats.count_error(reply);
        }
        self.reply(token, reply);
        self.resume(token);
    }
}
