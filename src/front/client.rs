//! One connection's state, and the set of a core's connections.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Caller, ClientId, Command, Error, Result};
use shardkeep_config::Config;
use shardkeep_engine::Blocked;
use shardkeep_resp::{CommandList, Reply, Splices};
use shardkeep_runtime::Token;
use socket2::Socket;

use super::access::Login;
use super::commands::Confirmations;
use super::input::Input;
use super::intake::FIRST_SHARE_COMMANDS;
use super::tracking::{Target, Tracking};
use super::transaction::Transaction;
use crate::replication::Introduction;
use crate::server::{Accepted, LoggedCommand};

const OUTPUT_BYTES_BEFORE_AUTH: usize = 1 << 20;

/// Names a client for later, when its token may be another's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    token: Token,
    number: u64,
}

pub enum Phase {
    /// Its next command can be taken.
    Ready,
    /// It has commands in a batch.
    InBatch,
    /// Another thread will finish its command.
    Awaiting,
    Blocked(Box<Wait>),
    /// It is closed once its output has gone.
    Closing,
}

pub struct Wait {
    pub awaited: Awaited,
    pub deadline: Option<Instant>,
}

pub enum Awaited {
    Key(Box<Blocked>),
    /// WAIT and WAITAOF.
    Confirmations(Arc<Confirmations>),
}

/// CLIENT REPLY.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    SkipNext,
    Skipping,
}

/// For CLIENT LIST.
#[derive(Default)]
pub struct Totals {
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Those that have ended.
    pub commands: u64,
}

pub struct Client {
    pub caller: Caller,
    /// The core that it was given to, and counts for.
    pub home: ShardId,
    pub may_move_from: Instant,
    pub phase: Phase,
    pub input: Input,
    pub output: Vec<u8>,
    /// The stored strings that go into `output`.
    pub splices: Splices,
    /// Messages that came while replies were due. They follow those.
    pub pushes: Vec<u8>,
    pub transaction: Transaction,
    pub subscriptions: [BTreeSet<Box<[u8]>>; 3],
    pub subscribed_name_bytes: usize,
    pub tracking: Option<Box<Tracking>>,
    /// Another client has asked that its invalidations come here.
    pub as_target: Option<Target>,
    /// Its blocked command, which enters the slow log when the wait ends.
    pub slow_command: Option<Box<LoggedCommand>>,
    /// The command that another thread will finish, in case its reply is large.
    pub awaited_command: Option<Box<LoggedCommand>>,
    pub replies: Replies,
    pub is_monitor: bool,
    /// What it has said with REPLCONF.
    pub introduction: Option<Box<Introduction>>,
    pub is_replica: bool,
    /// It has sent SCRIPT DEBUG YES or SYNC.
    pub wants_debugger: bool,
    pub login: Login,
    pub has_ended: bool,
    /// Its input only waits for its turn.
    pub is_read_ahead: bool,
    pub is_held: bool,
    /// It has asked for the floor, and not got it yet.
    pub is_in_line: bool,
    /// Its commands wait until it has read more of its replies.
    pub is_backed_up: bool,
    /// How many of its commands one batch takes at most.
    pub share_commands: usize,
    /// How many of its commands were last taken together.
    pub depth: usize,
    pub last_command: Option<&'static Command>,
    /// The rest of a wait, which is taken ahead of its input.
    pub sequel: Option<Box<(&'static Command, CommandList)>>,
    pub created: Instant,
    pub last_active: Instant,
    pub address: String,
    pub local_address: String,
    pub is_local: bool,
    pub is_unix: bool,
    pub descriptor: i32,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub no_evict: bool,
    /// It has sent CLIENT CAPA redirect.
    pub follows_redirects: bool,
    /// It has sent READONLY, so a replica does not redirect its reads.
    pub reads_from_replica: bool,
    pub totals: Totals,
    /// Its part of the sum for `maxmemory-clients`.
    pub counted_bytes: usize,
    over_soft_limit_since: Option<Instant>,
    is_readable: bool,
    is_writable: bool,
}

impl Client {
    pub fn new(core: ShardId, accepted: Accepted, login: Login, now: Instant) -> (Self, Socket) {
        let Accepted { socket, number, address, local_address, is_local, is_unix, refusal, .. } =
            accepted;
        let client = Self {
            caller: Caller {
                client: ClientId { core, number },
                restricted_user: login.restricted_user(),
                ..Caller::default()
            },
            home: core,
            may_move_from: now,
            phase: if refusal.is_some() { Phase::Closing } else { Phase::Ready },
            input: Input::default(),
            output: refusal.unwrap_or_default().into(),
            splices: Splices::default(),
            pushes: Vec::new(),
            transaction: Transaction::default(),
            subscriptions: Default::default(),
            subscribed_name_bytes: 0,
            tracking: None,
            as_target: None,
            slow_command: None,
            awaited_command: None,
            replies: Replies::On,
            is_monitor: false,
            introduction: None,
            is_replica: false,
            wants_debugger: false,
            login,
            has_ended: false,
            is_read_ahead: false,
            is_held: false,
            is_in_line: false,
            is_backed_up: false,
            share_commands: FIRST_SHARE_COMMANDS,
            depth: 0,
            last_command: None,
            sequel: None,
            created: now,
            last_active: now,
            address,
            local_address,
            is_local,
            is_unix,
            descriptor: std::os::fd::AsRawFd::as_raw_fd(&socket),
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            no_evict: false,
            follows_redirects: false,
            reads_from_replica: false,
            totals: Totals::default(),
            counted_bytes: 0,
            over_soft_limit_since: None,
            is_readable: false,
            is_writable: false,
        };
        (client, socket)
    }

    pub fn number(&self) -> u64 {
        self.caller.client.number
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions.iter().any(|names| !names.is_empty())
    }

    #[inline]
    pub fn is_muted(&self) -> bool {
        matches!(self.replies, Replies::Off | Replies::Skipping)
    }

    /// Gives WATCH something to add its keys to.
    pub fn prepare_watch(&mut self) -> Result {
        if self.transaction.is_open() {
            return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
        }
        self.caller.watch.get_or_insert_default();
        Ok(())
    }

    /// Whether the next turn looks at its input.
    pub fn is_readable(&self) -> bool {
        self.is_readable
    }

    pub fn pending_bytes(&self) -> usize {
        self.output.len() + self.splices.len_bytes() + self.pushes.len()
    }

    #[inline]
    pub fn exceeds_output_limit(
        &mut self,
        pending_bytes: usize,
        config: &Config,
        now: Instant,
    ) -> bool {
        // The feeder judges a replica, by what the backlog holds for it.
        if self.is_replica {
            return false;
        }
        if self.login.must_log_in && pending_bytes > OUTPUT_BYTES_BEFORE_AUTH {
            return true;
        }
        let limits = &config.client_output_buffer_limit;
        let limit = if self.is_subscribed() { &limits.pubsub } else { &limits.normal };
        let reaches = |bytes| bytes > 0 && pending_bytes as u64 >= bytes;
        self.over_soft_limit_since =
            reaches(limit.soft_bytes).then(|| self.over_soft_limit_since.unwrap_or(now));
        let is_too_long = |since| now - since > Duration::from_secs(limit.soft_seconds);
        reaches(limit.hard_bytes) || self.over_soft_limit_since.is_some_and(is_too_long)
    }
}

#[derive(Default)]
pub struct Clients {
    slots: Vec<Option<Box<Client>>>,
    tokens: HashMap<u64, Token>,
    /// Those that may have a command to take, and those that may have output to send.
    readable: VecDeque<Handle>,
    writable: VecDeque<Handle>,
    /// What is pushed now happened before any batch that is still unanswered.
    pub pushes_lead: bool,
}

impl Clients {
    pub fn insert(&mut self, token: Token, mut client: Client) {
        (client.is_readable, client.is_writable) = (false, false);
        self.slots.resize_with(self.slots.len().max(token.index() + 1), || None);
        self.tokens.insert(client.number(), token);
        self.slots[token.index()] = Some(Box::new(client));
    }

    pub fn remove(&mut self, token: Token) -> Box<Client> {
        let client = self.slots[token.index()].take().expect("the client is open");
        self.tokens.remove(&client.number());
        client
    }

    #[inline]
    pub fn handle(&self, token: Token) -> Handle {
        Handle { token, number: self[token].number() }
    }

    /// `None` if it has been closed.
    #[inline]
    pub fn find(&self, Handle { token, number }: Handle) -> Option<Token> {
        self.slots[token.index()].as_ref().filter(|client| client.number() == number).map(|_| token)
    }

    pub fn by_number(&self, number: u64) -> Option<Token> {
        self.tokens.get(&number).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Token, &Client)> {
        (0..).zip(&self.slots).filter_map(|(index, slot)| Some((Token(index), slot.as_deref()?)))
    }

    /// Frees the input buffers of those that have had nothing to say since `time`.
    pub fn shrink_input(&mut self, time: Instant) {
        for client in self.slots.iter_mut().flatten() {
            if client.last_active <= time {
                client.input.shrink();
            }
        }
    }

    #[inline]
    pub fn mark_readable(&mut self, token: Token) {
        if !std::mem::replace(&mut self[token].is_readable, true) {
            self.readable.push_back(self.handle(token));
        }
    }

    #[inline]
    pub fn mark_writable(&mut self, token: Token) {
        if !std::mem::replace(&mut self[token].is_writable, true) {
            self.writable.push_back(self.handle(token));
        }
    }

    /// Sends something that is no reply. It never lands inside a reply, or ahead of an earlier one.
    pub fn push(&mut self, token: Token, write: impl FnOnce(&mut Reply)) {
        let leads = self.pushes_lead;
        let Client { phase, pushes, output, caller, .. } = &mut self[token];
        match phase {
            Phase::InBatch if leads && pushes.is_empty() => {
                write(&mut Reply::new(output, caller.protocol))
            }
            Phase::InBatch | Phase::Awaiting => write(&mut Reply::new(pushes, caller.protocol)),
            Phase::Ready | Phase::Blocked(_) => write(&mut Reply::new(output, caller.protocol)),
            Phase::Closing => {}
        }
        self.mark_writable(token);
    }

    pub fn has_readable(&self) -> bool {
        !self.readable.is_empty()
    }

    pub fn readable_count(&self) -> usize {
        self.readable.len()
    }

    /// Takes one from the queue. `None` if that one has been closed.
    #[inline]
    pub fn pop_readable(&mut self) -> Option<Token> {
        let token = self.readable.pop_front().and_then(|handle| self.find(handle))?;
        self[token].is_readable = false;
        Some(token)
    }

    #[inline]
    pub fn next_writable(&mut self) -> Option<Token> {
        loop {
            let handle = self.writable.pop_front()?;
            if let Some(token) = self.find(handle) {
                self[token].is_writable = false;
                return Some(token);
            }
        }
    }
}

impl Index<Token> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, token: Token) -> &Client {
        self.slots[token.index()].as_ref().expect("the client is open")
    }
}

impl IndexMut<Token> for Clients {
    #[inline]
    fn index_mut(&mut self, token: Token) -> &mut Client {
        self.slots[token.index()].as_mut().expect("the client is open")
    }
}
