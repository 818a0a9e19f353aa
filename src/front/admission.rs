//! Decides whether a command may run, before it has a ticket, so that none is half refused.

use std::time::Duration;

use shardkeep_commands::{Command, Error, Flags, Group, Run, Special};
use shardkeep_engine::Room;
use shardkeep_resp::{Args, CommandList, Protocol};
use shardkeep_runtime::Token;

use super::Front;
use super::client::Phase;
use super::intake::Flow;
use super::redirect::is_redirection;
use super::transaction::aborted_by;
use crate::server::{PauseScope, Server};

const LOADING: Error = Error::new("LOADING Redis is loading the dataset in memory");
const SAVE_FAILED: Error = Error::new(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. \
     Writes are refused until a save succeeds (stop-writes-on-bgsave-error); the log has the cause.",
);

const READ_ONLY: Error = Error::new("READONLY You can't write against a read only replica.");
const NO_REPLICAS: Error = Error::new("NOREPLICAS Not enough good replicas to write.");
const STALE: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
/// For a function that has passed a pause as `no-writes`, and is replaced before it runs.
const PAUSED: Error = Error::new("TRYAGAIN The function has changed while writes are paused.");

pub enum Verdict {
    Admit,
    /// Not now. The core is rung when that may have changed.
    Hold,
    Refuse(Error),
}

fn takes_ticket(command: &Command) -> bool {
    matches!(command.run, Run::Data(_)) || command.flags.contains(Flags::LEADS_TO_TICKET)
}

impl Front {
    /// For a command that the server sends in a client's name.
    pub(super) fn judge(&mut self, token: Token, command: &Command) -> Verdict {
        self.judge_call(token, command, CommandList::of(&[command.name]).get(0))
    }

    #[inline]
    pub(super) fn judge_call(&mut self, token: Token, command: &Command, args: Args) -> Verdict {
        let (client, server, mut flags) = (&self.clients[token], &*self.server, command.flags);
        let mut runs_now = true;
        if let Some(queue) = client.transaction.queue() {
            if flags.contains(Flags::NO_MULTI) {
                return Verdict::Refuse(Error::new("ERR Command not allowed inside a transaction"));
            }
            runs_now = flags.contains(Flags::NOT_QUEUED);
            if runs_now && command.is(Special::Exec) {
                flags = queue.flags_for_exec(flags);
            }
        }
        if client.follows_redirects
            && let Some(error) = self.redirection(token, command, args)
        {
            return Verdict::Refuse(error);
        }
        let may_run_script = flags.contains(Flags::ORDERED)
            && matches!(command.group, Group::Scripting | Group::Transactions);
        if may_run_script && let Some(error) = client.debug_refusal(command) {
            return Verdict::Refuse(error);
        }
        let grows = flags.contains(Flags::GROWS);
        // A caching client waits for an eviction that lags, and so hears of it before its next reply.
        let caches = client.caller.caches && flags.contains(Flags::READ);
        let room = if grows || may_run_script || caches { server.hub.room() } else { Room::Enough };
        if grows && room == Room::None {
            // One of its earlier commands may be about to make room, and so may the end of a pause.
            let follows_write =
                matches!(client.phase, Phase::InBatch) && self.draft.builder.may_write();
            let may_get_room = follows_write || (runs_now && self.pause.is_some());
            return if may_get_room { Verdict::Hold } else { Verdict::Refuse(Error::NO_MEMORY) };
        }
        if let Some(error) = self
            .disk_trouble()
            .filter(|_| flags.intersects(Flags::WRITE | Flags::FAILS_WITH_WRITES))
        {
            return Verdict::Refuse(error);
        }
        if let Some(error) = flags.contains(Flags::WRITE).then(|| self.role_trouble()).flatten() {
            return Verdict::Refuse(error);
        }
        if !self.config.replica_serve_stale_data
            && !flags.intersects(Flags::WHILE_LOADING | Flags::WHILE_STALE)
            && server.replication.is_replica()
            && server.replication.is_link_down()
        {
            return Verdict::Refuse(STALE);
        }
        if client.is_subscribed()
            && client.caller.protocol == Protocol::Resp2
            && !flags.contains(Flags::WHILE_SUBSCRIBED)
        {
            let allowed = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Verdict::Refuse(
                format!("ERR Can't execute '{}': {allowed}", command.name).into(),
            );
        }
        if server.persistence.is_loading() && !flags.contains(Flags::WHILE_LOADING) {
            return Verdict::Refuse(LOADING);
        }
        match self.scripting.with_long_script(|script| script.is_busy.then_some(script.kind)) {
            Some(Some(kind)) if !flags.contains(Flags::WHILE_BUSY) => {
                return Verdict::Refuse(kind.busy_error());
            }
            // With a ticket it would wait for the script's end, however late that is.
            Some(None) if takes_ticket(command) => return Verdict::Hold,
            _ => {}
        }
        let may_write = flags.intersects(Flags::WRITE | Flags::ORDERED);
        let pause = self.pause.filter(|_| !client.is_replica).map(|(scope, _)| scope);
        let holds_writes = may_write && (pause.is_some() || self.is_held_by_role(flags));
        let is_paused = pause == Some(PauseScope::All)
            || (holds_writes && self.may_change_data(token, command, args));
        let must_wait = room == Room::Soon || (may_write && server.hub.writers_must_wait());
        if may_run_script {
            let trouble = self.disk_trouble().or_else(|| self.role_trouble());
            self.set_hardship(token, trouble.or_else(|| holds_writes.then_some(PAUSED)));
        }
        let must_wait = must_wait || (caches && self.awaits_last_evictions(room));
        if is_paused || (runs_now && must_wait) { Verdict::Hold } else { Verdict::Admit }
    }

    /// Where evicting all that may go is not enough, the hub has nobody wait for it. A caching client
    /// still should, but not for long.
    fn awaits_last_evictions(&mut self, room: Room) -> bool {
        const MOST_WAIT: Duration = Duration::from_millis(100);
        if room != Room::None || !self.server.hub.is_evicting() {
            self.evictions_awaited_since = None;
            return false;
        }
        let must_wait =
            self.now - *self.evictions_awaited_since.get_or_insert(self.now) < MOST_WAIT;
        if must_wait {
            self.ring_self();
        }
        must_wait
    }

    /// Whether this is a primary on which nothing holds up writes.
    #[cold]
    pub(super) fn takes_writes(&self) -> bool {
        let Server { replication, hub, .. } = &*self.server;
        self.pause.is_none()
            && !replication.is_replica()
            && !replication.holds_writes()
            && !hub.has_log_fault()
            && !hub.writers_must_wait()
    }

    /// As its flags say, except for code that declares `no-writes`.
    #[cold]
    fn may_change_data(&self, token: Token, command: &Command, args: Args) -> bool {
        self.clients[token].transaction.runs_any(command, args, |command, args| {
            command.may_write()
                && self.scripting.routes.declares_writes(command, args) != Some(false)
        })
    }

    /// Why replication has this server refuse writes.
    #[inline]
    fn role_trouble(&self) -> Option<Error> {
        let (replication, config) = (&self.server.replication, &self.config);
        if replication.is_replica() {
            return config.replica_read_only.then_some(READ_ONLY);
        }
        let is_checked =
            config.min_replicas_to_write > 0 && config.min_replicas_max_lag_seconds > 0;
        (is_checked && replication.good_replicas() < config.min_replicas_to_write)
            .then_some(NO_REPLICAS)
    }

    /// Messages and scripts pass on a read-only replica, where they change no data.
    #[inline]
    fn is_held_by_role(&self, flags: Flags) -> bool {
        let replication = &self.server.replication;
        replication.holds_writes()
            && (flags.contains(Flags::WRITE)
                || !self.config.replica_read_only
                || !replication.is_replica())
    }

    #[inline]
    fn disk_trouble(&self) -> Option<Error> {
        if self.server.persistence.save_failure_stops_writes() {
            return Some(SAVE_FAILED);
        }
        let fault = self.server.hub.has_log_fault().then(|| self.server.hub.log_fault())??;
        Some(format!("MISCONF Errors writing to the AOF file: {}", fault.cause).into())
    }

    /// Answers a command that is not run. That spoils any transaction it belongs to.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        token: Token,
        command: Option<&'static Command>,
        args: Args<'_>,
        mut error: Error,
    ) -> Flow {
        command.inspect(|command| self.stats.commands[command.index].rejected += 1);
        let client = &mut self.clients[token];
        client.note_debug_request(args);
        if command.is_some_and(|command| command.is(Special::Exec)) {
            client.transaction.close();
            client.caller.watch = None;
            self.observer.observe_exec(client, &args[0]);
            self.draft.is_caller_current = false;
            if !is_redirection(&error) {
                error = aborted_by(&error);
            }
        } else {
            client.transaction.spoil();
        }
        self.reply_error(token, &error);
        Flow::Continue
    }
}
