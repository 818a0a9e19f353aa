//! The connections' side of scripts: what a script may know before its ticket, and serving clients
//! while one runs long, on its own core too.

use std::sync::Arc;

use shardkeep_commands::acl::Refusal;
use shardkeep_commands::{
    Attendant, Caller, Command, Error, Hardship, LogLevel, LongScript, Result, ScriptKind, Special,
};
use shardkeep_engine::{Environment, Listener};
use shardkeep_resp::{Args, Reply};
use shardkeep_runtime::{Token, drop_errands};

use super::Front;
use super::commands::{Context, Handler, info_for_script};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("script|kill", |context, _| kill(context, ScriptKind::Eval)),
    ("function|kill", |context, _| kill(context, ScriptKind::Function)),
    ("function|stats", function_stats),
];

fn kill(context: &mut Context, kind: ScriptKind) -> Result {
    context.front.scripting.kill(kind)?;
    context.ok()
}

fn function_stats(context: &mut Context, _: Args) -> Result {
    let scripting = context.front.scripting.clone();
    let mut reply = context.reply();
    reply.map(2);
    reply.bulk("running_script");
    let described = scripting.with_long_script(|script| describe(script, &mut reply));
    if described.transpose()?.is_none() {
        reply.null();
    }
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    for (name, count) in
        ["libraries_count", "functions_count"].into_iter().zip(scripting.function_counts())
    {
        reply.bulk(name);
        reply.count(count);
    }
    Ok(())
}

fn describe(script: &LongScript, reply: &mut Reply) -> Result {
    if script.kind == ScriptKind::Eval {
        return Err(script.kind.busy_error());
    }
    let command = script.command.get(0);
    reply.map(3);
    reply.bulk("name");
    reply.bulk(&command[1]);
    reply.bulk("command");
    reply.raw(command.encoded());
    reply.bulk("duration_ms");
    reply.integer(script.started.elapsed().as_millis() as i64);
    Ok(())
}

impl Front {
    #[inline]
    pub(super) fn set_hardship(&mut self, token: Token, disk: Option<Error>) {
        // Whether there is memory for it is known only when it runs.
        let hardship = disk.map(|error| Hardship { memory: None, disk: Some(error) });
        let caller = &mut self.clients[token].caller;
        if caller.hardship.as_deref() != hardship.as_ref() {
            caller.hardship = hardship.map(Arc::new);
            self.draft.is_caller_current = false;
        }
    }

    /// A busy script holds up the last cut, so SHUTDOWN NOSAVE exits without one. The log is then
    /// as after a crash: it has all that was acknowledged, and nothing of the script.
    pub(super) fn exit_if_script_is_busy(&self, may_exit: bool) -> Result {
        let busy = self.scripting.with_long_script(|script| script.is_busy.then_some(script.kind));
        let Some(kind) = busy.flatten() else { return Ok(()) };
        if !may_exit {
            return Err(kind.busy_error());
        }
        tracing::warn!("Stopping in the middle of a script, whose writes are dropped");
        self.server.halt(false)
    }
}

impl Attendant for Front {
    fn find_command(&self, name: &[u8]) -> Option<&'static Command> {
        self.server.names.find(name)
    }

    fn run_for_script(&mut self, command: &Command, args: Args<'_>, reply: &mut Reply<'_>) -> bool {
        match command.special {
            Some(Special::Info) => reply.verbatim(info_for_script(self, args)),
            Some(Special::LastSave) => {
                reply.integer(self.server.persistence.status().last_save_unix_ms / 1000)
            }
            // A script cannot wait, and its own writes are not logged before it ends.
            Some(Special::Wait) => reply.integer(0),
            Some(Special::WaitAof) => reply.raw(b"*2\r\n:0\r\n:0\r\n"),
            _ => return false,
        }
        true
    }

    fn count_call(&mut self, command: &'static Command, nanos: u64, failed: bool) {
        self.stats.count_call(command, nanos, failed);
    }

    fn count_refusal(&mut self, command: &'static Command) {
        self.stats.commands[command.index].rejected += 1;
    }

    fn log_denial(&mut self, caller: &Caller, refusal: Refusal) {
        self.log_refusal_in_script(caller, refusal);
    }

    fn count_error(&mut self, reply: &[u8]) {
        self.stats.count_error(reply);
    }

    fn log(&mut self, level: LogLevel, message: &str) {
        let message = message.replace(['\r', '\n'], " ");
        match level {
            LogLevel::Debug => tracing::trace!("{message}"),
            LogLevel::Verbose => tracing::debug!("{message}"),
            LogLevel::Notice => tracing::info!("{message}"),
            LogLevel::Warning => tracing::warn!("{message}"),
        }
    }

    /// A turn without the shard. Batches are answered when the script has ended.
    fn attend(&mut self) {
        drop_errands(|shard| self.server.host.ring(Listener::Core(shard)));
        // A deadline that has passed makes the kernel post what it has, without a wait.
        self.sockets.submit_and_wait(Some(self.now));
        self.take_in_news();
        self.sync_log_from_outside();
        self.take_in_commands();
        self.flush();
        self.sockets.submit_and_wait(None);
    }

    fn ring_cores(&mut self) {
        self.server.hub.ring_cores();
    }
}
