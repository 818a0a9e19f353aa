//! Takes commands from the clients' input: runs those that need no shard, and drafts the others.

use shardkeep_commands::{Command, Error, Flags, Run, Special, Unresolved};
use shardkeep_config::Config;
use shardkeep_resp::{Args, CommandList, Limits, MOST_REQUEST_BYTES, Reply, Request};
use shardkeep_runtime::Token;

use super::admission::Verdict;
use super::client::{Phase, Replies};
use super::commands::database;
use super::draft::{Item, Submitted};
use super::{Front, secrets};

/// One client's share of a turn, so that a long pipeline holds up nobody for long.
const MOST_COMMANDS: usize = 2048;
/// The share starts here and doubles whenever it is used up, since its replies may be large.
pub const FIRST_SHARE_COMMANDS: usize = 64;
/// More replies than this from one batch shrink the share again.
pub const SHARE_REPLY_BYTES: usize = 8 << 20;
const MOST_BYTES: usize = 1 << 20;
/// Receiving stops while this much input waits for its turn.
const WAITING_INPUT_BYTES: usize = 2 << 20;
const INPUT_BYTES_BEFORE_AUTH: usize = 1 << 20;
/// A client's commands wait while this much of its output is unread. Its input is still received,
/// since many clients send a whole pipeline before they read.
const UNREAD_OUTPUT_BYTES: usize = 64 << 20;

/// With an output limit set, the client runs into that instead.
pub fn is_backed_up(unread_bytes: usize, config: &Config) -> bool {
    unread_bytes >= UNREAD_OUTPUT_BYTES && config.client_output_buffer_limit.normal.hard_bytes == 0
}

/// What happens to the client's input after a command.
#[derive(PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// Take no more until it has been answered.
    Stop,
    /// The command was not taken. Try it again later.
    Leave,
}

/// Why no more of a client's commands were taken.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Paused,
    NeedsInput,
    /// The next has this length.
    TooLong(usize),
}

impl Front {
    pub(super) fn take_in_commands(&mut self) {
        for handle in std::mem::take(&mut self.held) {
            if let Some(token) = self.clients.find(handle) {
                self.clients[token].is_held = false;
                self.clients.mark_readable(token);
            }
        }
        for _ in 0..self.clients.readable_count() {
            self.clients.pop_readable().inspect(|token| self.take_in_from(*token));
        }
        if let Some((mut builder, order)) = self.draft.take() {
            if self.pace.is_slow() {
                builder.expect_slow_calls();
            }
            // Nothing else would delete those keys.
            if !self.sweeps_expired && !builder.is_empty() && self.takes_writes() {
                builder.expire_on_reads();
            }
            builder.keep_nested_calls(self.observer.least_nested_nanos());
            let batch = self.server.hub.submit(self.id, builder);
            self.submitted.push_back(Submitted {
                batch,
                order,
                was_ready: false,
                is_sifted: false,
            });
        }
    }

    fn take_in_from(&mut self, token: Token) {
        let (unread_bytes, client) = (self.unread_bytes(token), &mut self.clients[token]);
        client.is_backed_up = is_backed_up(unread_bytes, &self.config);
        client.last_active = self.now;
        let is_ready = matches!(client.phase, Phase::Ready) && !client.is_backed_up;
        let (input_limit, memory_limit) = (self.input_limit_of(token), self.memory_limit_of(token));
        let most_bytes = memory_limit.map_or(input_limit, |bytes| bytes.min(input_limit));
        let end = if is_ready { self.take_commands(token, most_bytes) } else { End::Paused };
        let needs_input = end == End::NeedsInput;

        let client = &mut self.clients[token];
        let must_listen =
            needs_input || client.is_backed_up || matches!(client.phase, Phase::Blocked(_));
        client.is_read_ahead = !must_listen;
        let unparsed_bytes = match end {
            End::TooLong(bytes) => bytes,
            _ if must_listen => client.input.len(),
            // Input that merely waits for its turn is bounded by not receiving more.
            _ => 0,
        };
        if unparsed_bytes + client.transaction.queued_bytes() > input_limit {
            tracing::warn!(
                "Closing {}: its input exceeds client-query-buffer-limit",
                client.address
            );
            self.stats.input_limit_closes += 1;
            return self.close(token);
        } else if let End::TooLong(_) = end {
            return self.evict_client(token);
        }
        if !client.has_ended {
            self.sockets.want_data(token, must_listen || client.input.len() < WAITING_INPUT_BYTES);
        } else if needs_input && matches!(client.phase, Phase::Ready) {
            client.phase = Phase::Closing;
        }
        // The replies to MULTI and its commands go with EXEC's. If a crash came between them, some
        // clients would give the transaction up instead of sending it again.
        if !matches!(client.phase, Phase::InBatch) || client.output.is_empty() {
            self.clients.mark_writable(token);
        }
    }

    fn input_limit_of(&self, token: Token) -> usize {
        let limit = self.config.client_query_buffer_limit_bytes as usize;
        if self.clients[token].login.must_log_in { INPUT_BYTES_BEFORE_AUTH } else { limit }
    }

    /// No command may be longer than `most_bytes`, together with any transaction that it would join.
    fn take_commands(&mut self, token: Token, most_bytes: usize) -> End {
        if let Some(sequel) = self.clients[token].sequel.take() {
            self.draft.is_caller_current = false;
            // Its client has been waiting all along, so it gets no BUSY.
            let flow = match self.scripting.with_long_script(|_| ()) {
                Some(()) => self.hold(token),
                None => self.take_resolved(token, sequel.0, sequel.1.get(0)),
            };
            match flow {
                Flow::Continue => self.clients.mark_readable(token),
                Flow::Stop => {}
                Flow::Leave => self.clients[token].sequel = Some(sequel),
            }
            return End::Paused;
        }
        let mut input = std::mem::take(&mut self.clients[token].input);
        let (mut taken_bytes, mut depth, mut end) = (0, 0, End::Paused);
        self.draft.is_caller_current = false;
        let share_commands = self.clients[token].share_commands;
        let most_bulk_bytes = MOST_REQUEST_BYTES.min(self.config.proto_max_bulk_len_bytes as usize);
        for taken in 0.. {
            if taken == share_commands || taken_bytes >= MOST_BYTES {
                self.clients[token].share_commands = MOST_COMMANDS.min(2 * taken);
                self.clients.mark_readable(token);
                break;
            }
            let limits = match self.clients[token].login.must_log_in {
                false => Limits::MaxBulkBytes(most_bulk_bytes),
                true => Limits::BeforeAuth,
            };
            let queued_bytes = self.clients[token].transaction.queued_bytes();
            let flow = match input.parse(limits) {
                Ok(Some(Request { consumed, .. })) if queued_bytes + consumed > most_bytes => {
                    end = End::TooLong(consumed);
                    Flow::Leave
                }
                Ok(Some(Request { args, consumed })) => {
                    let flow = if args.is_empty() {
                        Flow::Continue
                    } else {
                        self.take_command(token, args)
                    };
                    if flow != Flow::Leave {
                        input.consume(consumed);
                        taken_bytes += consumed;
                        depth += 1;
                    }
                    flow
                }
                Ok(None) => {
                    input.expect_more();
                    end = End::NeedsInput;
                    Flow::Leave
                }
                Err(_) if self.is_in_batch(token) => Flow::Leave,
                Err(error) => {
                    self.reply_error(token, &format!("ERR Protocol error: {error}").into());
                    self.clients[token].phase = Phase::Closing;
                    Flow::Stop
                }
            };
            if flow != Flow::Continue {
                break;
            }
        }
        input.compact();
        let client = &mut self.clients[token];
        client.input = input;
        if depth > 0 {
            client.depth = depth;
        }
        end
    }

    #[inline]
    fn is_in_batch(&self, token: Token) -> bool {
        matches!(self.clients[token].phase, Phase::InBatch)
    }

    #[inline]
    fn take_command(&mut self, token: Token, args: Args<'_>) -> Flow {
        let client = &mut self.clients[token];
        let earlier = client.replies;
        client.replies = match earlier {
            Replies::On | Replies::Off => return self.resolve_and_take(token, args),
            Replies::SkipNext => Replies::Skipping,
            Replies::Skipping if matches!(client.phase, Phase::InBatch) => return Flow::Leave,
            Replies::Skipping => Replies::On,
        };
        let flow = self.resolve_and_take(token, args);
        if flow == Flow::Leave {
            self.clients[token].replies = earlier;
        }
        flow
    }

    #[inline]
    fn resolve_and_take(&mut self, token: Token, args: Args<'_>) -> Flow {
        let Some(named) = self.server.names.find_after(self.clients[token].last_command, &args[0])
        else {
            return self.take_unknown(token, args);
        };
        match named.resolve(args) {
            // The log must have the command's own name.
            Ok(command)
                if self.server.names.has_renames()
                    && !args[0].eq_ignore_ascii_case(named.name.as_bytes()) =>
            {
                let mut proper = CommandList::default();
                proper.push_words(std::iter::once(named.name.as_bytes()).chain(args.from(1)));
                self.take_resolved(token, command, proper.get(0))
            }
            Ok(command) => self.take_resolved(token, command, args),
            Err(Unresolved { command, error }) => self.refuse(token, command, args, error),
        }
    }

    #[cold]
    fn take_unknown(&mut self, token: Token, args: Args<'_>) -> Flow {
        if ![&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
            return self.refuse(token, None, args, secrets::unknown_command(args));
        } else if self.is_in_batch(token) {
            return Flow::Leave;
        }
        let client = &mut self.clients[token];
        tracing::warn!(
            "Closing {}: it sent HTTP, which may be a web page's attack",
            client.address
        );
        client.phase = Phase::Closing;
        Flow::Stop
    }

    #[inline]
    fn take_resolved(&mut self, token: Token, command: &'static Command, args: Args<'_>) -> Flow {
        if self.floor.is_closed() && !self.passes_floor(token, command) {
            return self.hold(token);
        }
        let client = &mut self.clients[token];
        client.last_command = Some(command);
        if !client.login.is_unchecked
            && let Err(error) = self.check_access(token, command, args)
        {
            return self.refuse(token, Some(command), args, error);
        }
        let command = match command.flags.contains(Flags::ADMIN) {
            false => command,
            true => match self.form_of(token, command, args) {
                Ok(form) => form,
                Err(error) => return self.refuse(token, Some(command), args, error),
            },
        };
        match self.judge_call(token, command, args) {
            Verdict::Admit => {}
            Verdict::Refuse(error) => return self.refuse(token, Some(command), args, error),
            Verdict::Hold => return self.hold(token),
        }
        let client = &mut self.clients[token];
        if client.transaction.is_open() && !command.flags.contains(Flags::NOT_QUEUED) {
            client.transaction.push(command, args);
            if !matches!(command.run, Run::Data(_)) {
                client.note_debug_request(args);
                if command.is(Special::Select)
                    && let Ok(db) = database(&args[1], &self.config)
                {
                    client.transaction.select(db);
                }
            }
            self.reply(token, b"+QUEUED\r\n");
            return Flow::Continue;
        }
        let flow = match command.run {
            Run::Data(_) => self.draft_call(token, command, args),
            Run::Server if self.is_in_batch(token) => return Flow::Leave,
            // Monitors must see a client's commands in order.
            _ if self.observer.is_monitored() && self.is_in_batch(token) => return Flow::Leave,
            _ => match self.unmet_need(token, command) {
                None => self.run_here(token, command, args),
                Some(_) if self.is_in_batch(token) => return Flow::Leave,
                Some(need) => {
                    self.ask_for_floor(token, need);
                    return self.hold(token);
                }
            },
        };
        if !self.trackers.is_empty()
            && !command.flags.contains(Flags::KEEPS_CACHING_CHOICE)
            && self.clients[token].end_caching_choice()
        {
            self.draft.is_caller_current = false;
        }
        flow
    }

    fn hold(&mut self, token: Token) -> Flow {
        if !std::mem::replace(&mut self.clients[token].is_held, true) {
            self.held.push(self.clients.handle(token));
        }
        Flow::Leave
    }

    #[inline]
    fn draft_call(&mut self, token: Token, command: &'static Command, args: Args<'_>) -> Flow {
        if command.flags.contains(Flags::WATCHES) {
            if let Err(error) = self.clients[token].prepare_watch() {
                self.stats.count_call(command, 0, true);
                self.reply_error(token, &error);
                return Flow::Continue;
            }
            self.draft.is_caller_current = false;
        }
        self.join_batch(token);
        self.draft.call(&self.clients[token].caller, command, args);
        if command.may_wait(args) { Flow::Stop } else { Flow::Continue }
    }

    #[inline]
    pub(super) fn join_batch(&mut self, token: Token) {
        if !self.is_in_batch(token) {
            self.clients[token].phase = Phase::InBatch;
            self.draft
                .order
                .items
                .push(Item::Client(self.clients.handle(token), self.draft.builder.len()));
        }
    }

    /// Sends a reply that is RESP already, after any that the batch owes the client.
    #[inline]
    pub(super) fn reply(&mut self, token: Token, encoded: &[u8]) {
        let client = &mut self.clients[token];
        match client.phase {
            _ if client.is_muted() => {}
            Phase::InBatch => self.draft.literal(encoded),
            _ => client.output.extend_from_slice(encoded),
        }
    }

    pub(super) fn reply_error(&mut self, token: Token, error: &Error) {
        let mut encoded = Vec::new();
        Reply::new(&mut encoded, Default::default()).error(error);
        self.stats.count_error(&encoded);
        self.reply(token, &encoded);
    }
}
