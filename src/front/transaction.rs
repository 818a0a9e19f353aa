//! A connection's transaction: the commands that it has queued, and the replies that it is owed.
//!
//! A transaction's data commands run under one ticket. Any commands in it that the server runs
//! itself, such as CONFIG or INFO, run after those have committed, and their replies take their
//! places. Such a transaction has the [floor](super::floor) throughout.

use std::collections::VecDeque;

use shardkeep_commands::{Command, Error, Flags, Result, Run, Special};
use shardkeep_resp::{Args, CommandList, Protocol};

use super::floor::Need;

/// One connection's transaction, from MULTI until the last of EXEC's reply.
#[derive(Default)]
pub struct Transaction {
    /// Between MULTI and EXEC.
    queue: Option<Box<Queue>>,
    /// The rest of an EXEC's reply, from the first command that the server runs itself.
    owed: VecDeque<Owed>,
    /// The running command is one of those.
    pub is_in_exec: bool,
}

#[derive(Default)]
pub struct Queue {
    commands: Vec<&'static Command>,
    args: CommandList,
    is_spoiled: bool,
    /// The flags that some queued command has, and those that some command lacks.
    present: Option<Flags>,
    absent: Option<Flags>,
    /// The most that a queued command needs.
    need: Option<Need>,
    /// Some queued command is refused on a replica with stale data.
    needs_fresh_data: bool,
    /// What the last queued SELECT will choose.
    selected_db: Option<u32>,
}

/// How to put together the reply to an EXEC.
pub struct Exec {
    /// As the client has spelled it, for monitors.
    pub name: [u8; 4],
    pub protocol: Protocol,
    pub is_guarded: bool,
    pub len: usize,
    /// The commands that no shard runs, each with its place.
    pub local: Vec<(usize, Owed)>,
}

pub enum Owed {
    Reply(Vec<u8>),
    Command(&'static Command, CommandList),
    /// The client has lost the right to a command since it was queued.
    Refusal(Error),
}

/// The reply to an EXEC that is refused.
pub fn aborted_by(error: &Error) -> Error {
    let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
    format!("EXECABORT Transaction discarded because of: {cause}").into()
}

impl Transaction {
    /// Whether commands are being queued.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.queue.is_some()
    }

    #[inline]
    pub fn queue(&self) -> Option<&Queue> {
        self.queue.as_deref()
    }

    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.queue().map_or(0, Queue::encoded_len)
    }

    pub fn open(&mut self) -> Result {
        if self.is_open() {
            return Err(Error::new("ERR MULTI calls can not be nested"));
        }
        self.queue = Some(Box::default());
        Ok(())
    }

    /// Ends the queueing. `None` if there was no MULTI.
    pub fn close(&mut self) -> Option<Box<Queue>> {
        self.queue.take()
    }

    #[inline]
    pub fn push(&mut self, command: &'static Command, args: Args<'_>) {
        let queue = self.queue.as_mut().expect("in a transaction");
        if !queue.is_spoiled {
            queue.commands.push(command);
            queue.args.push(args);
            *queue.present.get_or_insert(Flags::empty()) |= command.flags;
            queue.needs_fresh_data |=
                !command.flags.intersects(Flags::WHILE_LOADING | Flags::WHILE_STALE);
            *queue.absent.get_or_insert(Flags::empty()) |= !command.flags;
        }
        if !matches!(command.run, Run::Data(_)) {
            queue.need = queue.need.max(Need::in_transaction(command));
        }
    }

    /// Notes that the commands which are queued next will run in `db`.
    pub fn select(&mut self, db: u32) {
        self.queue.iter_mut().for_each(|queue| queue.selected_db = Some(db));
    }

    pub fn selected_db(&self) -> Option<u32> {
        self.queue()?.selected_db
    }

    /// Whether `test` holds for the command, or for one that it runs as an EXEC.
    pub fn runs_any(
        &self,
        command: &Command,
        args: Args<'_>,
        test: impl Fn(&Command, Args<'_>) -> bool,
    ) -> bool {
        match self.queue().filter(|_| command.is(Special::Exec)) {
            Some(queue) => queue.calls().any(|(command, args)| test(command, args)),
            None => test(command, args),
        }
    }

    /// Makes the EXEC fail, if a transaction is open.
    pub fn spoil(&mut self) {
        if let Some(queue) = &mut self.queue {
            **queue =
                Queue { is_spoiled: true, selected_db: queue.selected_db, ..Queue::default() };
        }
    }

    #[inline]
    pub fn owe(&mut self, rest: Vec<Owed>) {
        self.owed.extend(rest);
    }

    #[inline]
    pub fn is_owing(&self) -> bool {
        !self.owed.is_empty()
    }

    /// Whether some of what is owed comes from data commands, which have run already.
    pub fn owes_data_replies(&self) -> bool {
        self.owed.iter().any(|owed| matches!(owed, Owed::Reply(_)))
    }

    pub fn next_owed(&mut self) -> Option<Owed> {
        self.owed.pop_front()
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn encoded_len(&self) -> usize {
        self.args.encoded_len()
    }

    pub fn is_spoiled(&self) -> bool {
        self.is_spoiled
    }

    pub fn need(&self) -> Option<Need> {
        self.need
    }

    pub fn calls(&self) -> impl Iterator<Item = (&'static Command, Args<'_>)> {
        self.commands.iter().copied().zip(self.args.iter())
    }

    /// EXEC is judged as all its commands together.
    pub fn flags_for_exec(&self, own: Flags) -> Flags {
        let present =
            self.present.unwrap_or(Flags::empty()) & (Flags::WRITE | Flags::GROWS | Flags::ORDERED);
        let stale = if self.needs_fresh_data { Flags::empty() } else { Flags::WHILE_STALE };
        (own | present | stale) - (self.absent.unwrap_or(Flags::empty()) & Flags::WHILE_LOADING)
    }
}
