//! The floor: while one client has it, no other client's command starts on any core.
//!
//! A ticket makes data commands atomic. Commands that the server runs itself take no ticket, and may
//! wait for other threads, so a transaction with such commands takes the floor instead. So does a
//! pipeline from a command on that lets held writes go: in `CLIENT UNPAUSE`, `REPLICAOF new` they
//! must find the server a replica, as they do in Redis.
//!
//! Clients get the floor in turn, and the cores hear of it only by letters:
//!
//! 1. Every core takes one more turn, so that a run of holders shuts nobody out.
//! 2. Every core closes. All that it has admitted has a ticket by then.
//! 3. The holder's command is judged anew. If it must wait, as for a pause, it gives the floor up.
//! 4. Every core opens, with the holder's changes in view.
//!
//! A holder waits for the disk at times, but never for a client.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Command, Flags, Run, Special};
use shardkeep_runtime::Token;

use super::client::{Client, Handle, Phase, Replies};
use super::{Front, Post};

/// How many commands of a pipeline one hold covers at most.
const PIPELINE_COMMANDS: usize = 1024;
/// Stands in for a `busy-reply-threshold` of 0.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(5);

/// For how long a command needs the floor.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    Transaction,
    /// Also for the commands that have arrived behind it.
    Pipeline,
}

impl Need {
    fn alone(command: &Command) -> Option<Self> {
        command.flags.contains(Flags::GATES_WRITES).then_some(Self::Pipeline)
    }

    /// Commands that concern only their connection need none, and nor does WAIT.
    pub fn in_transaction(command: &Command) -> Option<Self> {
        let is_shared = match command.run {
            Run::Server => !command.flags.contains(Flags::BLOCKING),
            _ => command.flags.intersects(Flags::ADMIN | Flags::DANGEROUS),
        };
        Self::alone(command).or(is_shared.then_some(Self::Transaction))
    }
}

#[derive(Clone, Copy)]
struct Applicant {
    core: ShardId,
    client: Handle,
    need: Need,
}

/// Those who have asked for the floor. The first has it, or is about to.
#[derive(Default)]
pub struct Line(Mutex<VecDeque<Applicant>>);

struct Holder {
    client: Handle,
    commands_left: usize,
    /// The last command that it began is an EXEC.
    is_in_exec: bool,
    /// It is closed once that has ended.
    must_close: bool,
}

/// What one core knows of the floor.
#[derive(Default)]
pub struct Floor {
    closed_since: Option<Instant>,
    /// If it is one of this core's clients.
    holder: Option<Holder>,
}

impl Floor {
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed_since.is_some()
    }
}

/// Steps 1 and 2, for the first in line.
fn clear_floor(post: &Arc<Post>, Applicant { core, client, need }: Applicant) {
    let commands_left = if need == Need::Pipeline { PIPELINE_COMMANDS } else { 1 };
    let grant = move |front: &mut Front| {
        let holder = Holder { client, commands_left, is_in_exec: false, must_close: false };
        front.floor.holder = Some(holder);
        if let Some(token) = front.clients.find(client) {
            front.clients[token].is_in_line = false;
        }
    };
    let close = |front: &mut Front| front.floor.closed_since = Some(front.now);
    let (for_closing, for_grant) = (post.clone(), post.clone());
    post.ask_all(|_| (), move |_| for_closing.ask_all(close, move |_| for_grant.send(core, grant)));
}

/// What an operator needs to find out why a holder is stuck, and to mend it.
fn is_for_rescue(command: &Command) -> bool {
    command.flags.contains(Flags::FOR_RESCUE)
        || (command.flags.contains(Flags::WHILE_BUSY) && !matches!(command.run, Run::Data(_)))
}

impl Front {
    fn holder(&mut self, token: Token) -> Option<&mut Holder> {
        let client = self.clients.handle(token);
        self.floor.holder.as_mut().filter(|holder| holder.client == client)
    }

    /// Whether a client shows as blocked. To those who wait only for the floor, its holder's
    /// commands take no time.
    pub(super) fn shows_as_blocked(&self, client: &Client) -> bool {
        let awaits_floor = client.is_in_line || (self.floor.is_closed() && self.pause.is_none());
        matches!(client.phase, Phase::Blocked(_)) || (client.is_held && !awaits_floor)
    }

    /// Whether a command may begin although the floor is closed.
    #[cold]
    pub(super) fn passes_floor(&mut self, token: Token, command: &Command) -> bool {
        if let Some(holder) = self.holder(token) {
            holder.is_in_exec = false;
            // SAVE, MIGRATE and the like take long, or wait for other servers.
            if holder.commands_left == 0 || command.flags.contains(Flags::NO_MULTI) {
                holder.commands_left = 0;
                return false;
            }
            holder.commands_left -= 1;
            holder.is_in_exec = command.is(Special::Exec);
            return true;
        }
        let patience = Some(Duration::from_millis(self.config.busy_reply_threshold_ms))
            .filter(|patience| !patience.is_zero())
            .unwrap_or(DEFAULT_PATIENCE);
        let is_stuck = self.floor.closed_since.is_some_and(|since| self.now - since >= patience);
        self.clients[token].is_replica || (is_stuck && is_for_rescue(command))
    }

    /// What a command that is no data command needs and its client does not have.
    #[inline]
    pub(super) fn unmet_need(&mut self, token: Token, command: &Command) -> Option<Need> {
        let need = match self.clients[token].transaction.queue() {
            Some(queue) => queue.need().filter(|_| command.is(Special::Exec)),
            None => Need::alone(command),
        };
        need.filter(|_| self.holder(token).is_none())
    }

    #[cold]
    pub(super) fn ask_for_floor(&mut self, token: Token, need: Need) {
        if std::mem::replace(&mut self.clients[token].is_in_line, true) {
            return;
        }
        let applicant = Applicant { core: self.id, client: self.clients.handle(token), need };
        let mut line = self.post.line.0.lock();
        line.push_back(applicant);
        if line.len() == 1 {
            clear_floor(&self.post, applicant);
        }
    }

    /// Whether a client must stay for now, since it would leave half a transaction behind.
    #[cold]
    pub(super) fn puts_off_closing(&mut self, token: Token) -> bool {
        let is_waiting = matches!(self.clients[token].phase, Phase::InBatch | Phase::Awaiting);
        let Some(holder) = self.holder(token).filter(|holder| holder.is_in_exec && is_waiting)
        else {
            return false;
        };
        holder.must_close = true;
        self.clients[token].replies = Replies::Off;
        self.hang_up_after_reply(token);
        true
    }

    /// At the end of a turn: gives the floor up, unless the holder has more to do with it.
    #[inline]
    pub(super) fn review_floor(&mut self) {
        if self.floor.holder.as_ref().is_some_and(|holder| !self.has_use_for_floor(holder)) {
            self.give_up_floor();
        }
    }

    fn has_use_for_floor(&self, holder: &Holder) -> bool {
        let Some(token) = self.clients.find(holder.client) else { return false };
        let client = &self.clients[token];
        let has_more = holder.commands_left > 0 && client.input.len() > 0;
        match client.phase {
            Phase::InBatch | Phase::Awaiting => holder.is_in_exec || has_more,
            // Otherwise it is held, backed up, or in the middle of sending a command.
            Phase::Ready => has_more && client.is_readable(),
            Phase::Blocked(_) | Phase::Closing => false,
        }
    }

    #[cold]
    fn give_up_floor(&mut self) {
        let Holder { client, must_close, .. } = self.floor.holder.take().expect("it was reviewed");
        if let Some(token) = self.clients.find(client).filter(|_| must_close) {
            self.close(token);
        }
        let open = |front: &mut Front| {
            front.floor.closed_since = None;
            front.refresh();
        };
        let mut line = self.post.line.0.lock();
        self.post.ask_all(open, drop);
        line.pop_front();
        line.front().inspect(|next| clear_floor(&self.post, **next));
    }
}
