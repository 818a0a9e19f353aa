//! MULTI, EXEC and WATCH on the connection's side.
//!
//! A transaction's data commands run under one ticket. Any commands in it that the server runs
//! itself, such as CONFIG or INFO, run after those have committed, and their replies take their
//! places. Such a transaction has the [floor](super::floor) throughout.

use std::collections::VecDeque;

use shardkeep_commands::{Command, Error, Flags, Result, Run};
use shardkeep_resp::{Args, CommandList, Protocol};
use shardkeep_runtime::Token;

use super::Front;
use super::client::Phase;
use super::commands::{self, Context, Handler};
use super::draft::Item;
use super::floor::Need;

pub const HANDLERS: &[(&str, Handler)] =
    &[("multi", multi), ("exec", exec), ("discard", discard), ("unwatch", unwatch)];

#[derive(Default)]
pub struct Transaction {
    commands: Vec<&'static Command>,
    args: CommandList,
    is_spoiled: bool,
    /// The flags that some queued command has, and those that some command lacks.
    present: Option<Flags>,
    absent: Option<Flags>,
    /// The most that a queued command needs.
    pub need: Option<Need>,
}

impl Transaction {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn encoded_len(&self) -> usize {
        self.args.encoded_len()
    }

    pub fn spoil(&mut self) {
        *self = Self { is_spoiled: true, ..Self::default() };
    }

    /// EXEC is judged as all its commands together.
    pub fn flags_for_exec(&self, own: Flags) -> Flags {
        let present =
            self.present.unwrap_or(Flags::empty()) & (Flags::WRITE | Flags::GROWS | Flags::ORDERED);
        (own | present) - (self.absent.unwrap_or(Flags::empty()) & Flags::WHILE_LOADING)
    }
}

/// How to put together the reply to an EXEC.
pub struct Exec {
    pub protocol: Protocol,
    pub is_guarded: bool,
    pub len: usize,
    /// The commands that no shard runs, each with its place.
    pub local: Vec<(usize, Owed)>,
}

/// The rest of an EXEC's reply, from the first command that the server runs itself.
pub type Backlog = VecDeque<Owed>;

pub enum Owed {
    Reply(Vec<u8>),
    Command(&'static Command, CommandList),
    /// The client has lost the right to a command since it was queued.
    Refusal(Error),
}

impl Front {
    #[inline]
    pub(super) fn queue(&mut self, token: Token, command: &'static Command, args: Args<'_>) {
        let client = &mut self.clients[token];
        let transaction = client.transaction.as_mut().expect("in a transaction");
        if !transaction.is_spoiled {
            transaction.commands.push(command);
            transaction.args.push(args);
            *transaction.present.get_or_insert(Flags::empty()) |= command.flags;
            *transaction.absent.get_or_insert(Flags::empty()) |= !command.flags;
        }
        if !matches!(command.run, Run::Data(_)) {
            transaction.need = transaction.need.max(Need::in_transaction(command));
            client.note_debug_request(args);
        }
        self.reply(token, b"+QUEUED\r\n");
    }

    pub(super) fn prepare_watch(&mut self, token: Token) -> Result {
        let client = &mut self.clients[token];
        if client.transaction.is_some() {
            return Err(Error::new("ERR WATCH inside MULTI is not allowed"));
        }
        client.caller.watch.get_or_insert_default();
        self.draft.is_caller_current = false;
        Ok(())
    }

    /// Works through the client's backlog until it is empty, or a command must wait.
    pub(super) fn pay_backlog(&mut self, token: Token) {
        while matches!(self.clients[token].phase, Phase::Ready) {
            match self.clients[token].backlog.pop_front() {
                Some(Owed::Reply(reply)) => self.reply(token, &reply),
                Some(Owed::Refusal(error)) => self.reply_error(token, &error),
                Some(Owed::Command(command, args)) => {
                    // The transaction itself may have changed the client's rights.
                    if let Err(error) = self.check_queued(token, command, args.get(0)) {
                        self.reply_error(token, &error);
                        continue;
                    }
                    self.clients[token].is_in_exec = true;
                    self.run_here(token, command, args.get(0));
                    self.clients[token].is_in_exec = false;
                    if self.clients[token].end_caching_choice() {
                        self.draft.is_caller_current = false;
                    }
                }
                None => break,
            }
        }
    }
}

fn multi(context: &mut Context, _: Args) -> Result {
    if context.client().transaction.is_some() {
        return Err(Error::new("ERR MULTI calls can not be nested"));
    }
    context.client().transaction = Some(Box::default());
    context.ok()
}

fn discard(context: &mut Context, args: Args) -> Result {
    context.client().transaction.take().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    unwatch(context, args)
}

fn unwatch(context: &mut Context, _: Args) -> Result {
    context.client().caller.watch = None;
    context.ok()
}

fn exec(context: &mut Context, _: Args) -> Result {
    let client = context.client();
    let transaction = client.transaction.take().ok_or(Error::new("ERR EXEC without MULTI"))?;
    let (watch, mut caller) = (client.caller.watch.take(), client.caller.clone());
    if transaction.is_spoiled {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    let mut exec = Exec {
        protocol: caller.protocol,
        is_guarded: watch.is_some(),
        len: transaction.len(),
        local: Vec::new(),
    };
    let front = &mut *context.front;
    front.join_batch(context.token);
    front.draft.builder.set_caller(&caller);
    front.draft.builder.begin_transaction(watch);
    for (place, (command, args)) in
        transaction.commands.iter().zip(transaction.args.iter()).enumerate()
    {
        if let Err(error) = front.check_queued(context.token, command, args) {
            exec.local.push((place, Owed::Refusal(error)));
            continue;
        }
        let builder = &mut front.draft.builder;
        if let Run::Data(_) = command.run {
            builder.call(command, args);
            continue;
        }
        // The calls after it need its effect now; the connection gets it only if the EXEC runs.
        commands::foresee(command, args, &mut caller, &front.config);
        builder.set_caller(&caller);
        let mut copy = CommandList::default();
        copy.push(args);
        exec.local.push((place, Owed::Command(command, copy)));
    }
    front.draft.builder.end_transaction();
    context.ends_share = !exec.local.is_empty();
    front.draft.order.items.push(Item::Exec(Box::new(exec)));
    Ok(())
}
