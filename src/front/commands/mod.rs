//! The commands that the server runs itself. The table declares them, and each module here binds
//! its handlers to those rows by name.

mod acl;
mod admin;
mod catalogue;
mod client_filter;
mod clients;
mod command_log;
mod connection;
mod debug;
mod hot_keys;
mod info;
mod key_specs;
mod latency;
mod migrate;
mod monitor;
mod pubsub;
mod replication;
mod script_debug;
mod standalone;
mod tracking;
mod transaction;

use std::sync::{Arc, LazyLock};
use std::time::Instant;

pub use clients::describe_client;
pub use connection::database;
pub use info::info_for_script;
pub use replication::wait::Confirmations;
use shardkeep_aof::ShardId;
use shardkeep_commands::{Command, Result, Run, Special, Table};
use shardkeep_resp::{Args, Reply};
use shardkeep_runtime::Token;

use super::client::{Client, Handle, Phase};
use super::intake::Flow;
use super::observer::Call;
use super::{Front, Post, scripts};

pub type Handler = fn(&mut Context, Args) -> Result;

const FAMILIES: &[&[(&str, Handler)]] = &[
    acl::HANDLERS,
    admin::HANDLERS,
    catalogue::HANDLERS,
    clients::HANDLERS,
    command_log::HANDLERS,
    connection::HANDLERS,
    debug::HANDLERS,
    hot_keys::HANDLERS,
    info::HANDLERS,
    info::memory::HANDLERS,
    latency::HANDLERS,
    migrate::HANDLERS,
    monitor::HANDLERS,
    pubsub::HANDLERS,
    replication::replicas::HANDLERS,
    replication::roles::HANDLERS,
    replication::wait::HANDLERS,
    script_debug::HANDLERS,
    scripts::HANDLERS,
    standalone::HANDLERS,
    tracking::HANDLERS,
    transaction::HANDLERS,
];

/// By `Command::index`.
static BOUND: LazyLock<Vec<Option<Handler>>> = LazyLock::new(|| {
    let bind = |command: &Command| match command.run {
        Run::Data(_) | Run::Container => None,
        _ if command.is(Special::Cluster) => Some(standalone::no_cluster as Handler),
        _ if command.is(Special::Help) => Some(catalogue::help as Handler),
        _ => FAMILIES
            .iter()
            .copied()
            .flatten()
            .find(|(name, _)| *name == command.name)
            .map(|(_, handler)| *handler),
    };
    Table::get().all().map(bind).collect()
});

pub struct Context<'a> {
    pub front: &'a mut Front,
    pub token: Token,
    pub command: &'static Command,
    /// No more of the client's commands may join the batch.
    pub ends_share: bool,
    reply: Vec<u8>,
}

struct Outcome {
    failed: bool,
    ends_share: bool,
    reply_bytes: usize,
}

/// Finishes a command from any thread.
pub struct Later {
    post: Arc<Post>,
    core: ShardId,
    client: Handle,
    command: &'static Command,
}

impl Context<'_> {
    pub fn client(&mut self) -> &mut Client {
        &mut self.front.clients[self.token]
    }

    pub fn reply(&mut self) -> Reply<'_> {
        Reply::new(&mut self.reply, self.front.clients[self.token].caller.protocol)
    }

    pub fn ok(&mut self) -> Result {
        self.reply().ok();
        Ok(())
    }

    /// Makes the client wait for [`Later::finish`]. Only a `Run::Server` command may.
    pub fn later(&mut self) -> Later {
        debug_assert!(matches!(self.command.run, Run::Server));
        self.client().phase = Phase::Awaiting;
        let (front, command) = (&*self.front, self.command);
        Later {
            post: front.post.clone(),
            core: front.id,
            client: front.clients.handle(self.token),
            command,
        }
    }

    /// Asks every core, and then finishes the command on this one with their answers.
    pub fn ask_cores<T: Send + 'static>(
        &mut self,
        ask: impl Fn(&mut Front) -> T + Send + Sync + 'static,
        finish: impl FnOnce(&mut Context, Vec<T>) -> Result + Send + 'static,
    ) -> Result {
        let later = self.later();
        self.front.post.ask_all(ask, |answers| later.finish(|context| finish(context, answers)));
        Ok(())
    }
}

impl Later {
    pub fn finish(self, finish: impl FnOnce(&mut Context) -> Result + Send + 'static) {
        self.post.send(self.core, move |front| {
            let Some(token) = front.clients.find(self.client) else { return };
            front.clients[token].phase = Phase::Ready;
            let Outcome { failed, reply_bytes, .. } =
                front.run_in_context(token, self.command, finish);
            front.observer.observe_late_reply(
                &mut front.clients[token],
                reply_bytes,
                &front.config,
            );
            front.stats.commands[self.command.index].failed += u64::from(failed);
            front.clients.mark_writable(token);
            if matches!(front.clients[token].phase, Phase::Ready) {
                front.resume(token);
            }
        });
    }
}

impl Front {
    pub(super) fn run_here(
        &mut self,
        token: Token,
        command: &'static Command,
        args: Args<'_>,
    ) -> Flow {
        let (handler, start) = (BOUND[command.index].expect("every row is bound"), Instant::now());
        let Outcome { failed, ends_share, reply_bytes } =
            self.run_in_context(token, command, |context| handler(context, args));
        let nanos = start.elapsed().as_nanos() as u64;
        self.stats.count_call(command, nanos, failed);
        let client = &mut self.clients[token];
        client.totals.commands += u64::from(!matches!(client.phase, Phase::Blocked(_)));
        if command.is(Special::Exec) {
            // One that runs is observed after its commands.
            if failed {
                self.observer.observe_exec(client, &args[0]);
            }
        } else if self.observer.wants(nanos, args, reply_bytes) {
            let db = client.caller.db;
            let call = Call { command, args, db, nanos, reply_bytes, is_blocked: false };
            self.observer.observe(client, call, std::iter::empty(), &self.config);
        }
        if matches!(client.phase, Phase::Awaiting) {
            self.observer.expect_reply(client, args, &self.config);
        }
        self.draft.is_caller_current = false;
        let goes_on = matches!(self.clients[token].phase, Phase::Ready | Phase::InBatch);
        if goes_on && !ends_share { Flow::Continue } else { Flow::Stop }
    }

    fn run_in_context(
        &mut self,
        token: Token,
        command: &'static Command,
        work: impl FnOnce(&mut Context) -> Result,
    ) -> Outcome {
        let mut context =
            Context { front: self, token, command, ends_share: false, reply: Vec::new() };
        let result = work(&mut context);
        let Context { reply, ends_share, .. } = context;
        match &result {
            Ok(()) => self.reply(token, &reply),
            Err(error) => self.reply_error(token, error),
        }
        let reply_bytes = match &result {
            Ok(()) => reply.len(),
            Err(error) => error.text().len() + "-\r\n".len(),
        };
        Outcome { failed: result.is_err(), ends_share, reply_bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_and_the_handlers_name_the_same_commands() {
        let mut declared = Vec::new();
        for command in
            Table::get().all().filter(|row| matches!(row.run, Run::Session | Run::Server))
        {
            assert!(BOUND[command.index].is_some(), "{} has no handler", command.name);
            declared.push(command.name);
        }
        for (name, _) in FAMILIES.iter().copied().flatten() {
            assert!(declared.contains(name), "{name} is not in the table");
        }
    }
}
