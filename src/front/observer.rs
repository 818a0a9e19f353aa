//! Shows commands that have run to monitors, the command logs, the latency monitor and HOTKEYS.
//!
//! A data command is observed when it is answered, so a monitor sees only what has committed. The
//! commands that a script has called come with its reply.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use shardkeep_aof::ShardId;
use shardkeep_commands::{Command, Flags};
use shardkeep_config::Config;
use shardkeep_resp::Args;

use super::Post;
use super::client::{Awaited, Client, Phase};
use super::hot_keys::Follower;
use super::secrets::without_secrets;
use crate::server::{LogKind, LoggedCommand, Server};

pub struct Observer {
    server: Arc<Server>,
    post: Arc<Post>,
    /// Nobody wants to know of a command that is both quicker and smaller.
    least_nanos: u64,
    least_bytes: u64,
    /// For the commands inside scripts, which HOTKEYS does not look at.
    least_nested_nanos: u64,
    is_monitored: bool,
    hot_keys: Follower,
}

/// A command that has run.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub command: &'a Command,
    pub args: Args<'a>,
    pub db: u32,
    pub nanos: u64,
    pub reply_bytes: usize,
    /// It enters the slow log only when its wait ends.
    pub is_blocked: bool,
}

/// From how long a command enters the slow log.
fn slow_nanos(config: &Config) -> u64 {
    LogKind::Slow.threshold(config).saturating_mul(1000)
}

/// From how long a command counts as a delay.
fn delay_nanos(config: &Config) -> u64 {
    match config.latency_monitor_threshold_ms {
        0 => u64::MAX,
        ms => ms.saturating_mul(1_000_000),
    }
}

fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Observer {
    pub fn new(core: ShardId, server: Arc<Server>, post: Arc<Post>) -> Self {
        Self {
            server,
            post,
            least_nanos: 0,
            least_bytes: 0,
            least_nested_nanos: 0,
            is_monitored: false,
            hot_keys: Follower::new(core),
        }
    }

    #[inline]
    pub fn refresh(&mut self, config: &Config) {
        self.is_monitored = self.server.diagnostics.is_monitored();
        self.least_nested_nanos =
            if self.is_monitored { 0 } else { slow_nanos(config).min(delay_nanos(config)) };
        let measures_keys = self.hot_keys.refresh(&self.post.hot_keys);
        self.least_nanos = if measures_keys { 0 } else { self.least_nested_nanos };
        self.least_bytes =
            LogKind::LargeRequest.threshold(config).min(LogKind::LargeReply.threshold(config));
    }

    /// Whether a client on any core is a monitor.
    #[inline]
    pub fn is_monitored(&self) -> bool {
        self.is_monitored
    }

    /// Whether a command that took this long, and had such a reply, is to be observed.
    #[inline]
    pub fn wants(&self, nanos: u64, args: Args, reply_bytes: usize) -> bool {
        nanos >= self.least_nanos || (args.encoded().len() + reply_bytes) as u64 >= self.least_bytes
    }

    /// From how long a command inside a script is to be observed.
    #[inline]
    pub fn least_nested_nanos(&self) -> u64 {
        self.least_nested_nanos
    }

    /// `nested` are the commands that it has called, if it ran a script.
    #[cold]
    pub fn observe<'a>(
        &self,
        client: &mut Client,
        call: Call,
        nested: impl Iterator<Item = Call<'a>>,
        config: &Config,
    ) {
        self.hot_keys.count(call);
        self.show(Some(client), call);
        for call in nested {
            self.show(None, call);
            if let Some(entry) = self.time(None, call, config) {
                self.server.diagnostics.add_to_log(LogKind::Slow, entry, config);
            }
        }
        match self.time(Some(client), call, config) {
            Some(entry) if call.is_blocked => client.slow_command = Some(Box::new(entry)),
            Some(entry) => self.server.diagnostics.add_to_log(LogKind::Slow, entry, config),
            None => {}
        }
        let entry = || entry_for(Some(client), call.args, config);
        self.weigh(LogKind::LargeRequest, call.args.encoded().len(), entry, config);
        // Any reply has some bytes, so this one is still to come.
        if call.reply_bytes > 0 {
            self.weigh(LogKind::LargeReply, call.reply_bytes, entry, config);
        }
    }

    /// Without a `client`, the command is a script's.
    fn show(&self, client: Option<&Client>, call: Call) {
        if self.is_monitored && !call.command.flags.contains(Flags::ADMIN) {
            self.feed_monitors(client, call.db, &without_secrets(call.args));
        }
    }

    /// Tells the latency monitor, and returns the entry for the slow log.
    fn time(&self, client: Option<&Client>, call: Call, config: &Config) -> Option<LoggedCommand> {
        let Call { command, args, nanos, .. } = call;
        if nanos >= delay_nanos(config) {
            let event =
                if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
            self.server.diagnostics.add_delay(event, unix_time().as_secs(), nanos / 1_000_000);
        }
        (nanos >= slow_nanos(config))
            .then(|| LoggedCommand { amount: nanos / 1000, ..entry_for(client, args, config) })
    }

    #[inline]
    fn weigh(
        &self,
        kind: LogKind,
        bytes: usize,
        entry: impl FnOnce() -> LoggedCommand,
        config: &Config,
    ) {
        if bytes as u64 >= kind.threshold(config) {
            let entry = LoggedCommand { amount: bytes as u64, ..entry() };
            self.server.diagnostics.add_to_log(kind, entry, config);
        }
    }

    /// `name` is as the client has spelled it.
    #[inline]
    pub fn observe_exec(&self, client: &Client, name: &[u8]) {
        if self.is_monitored {
            self.feed_monitors(Some(client), client.caller.db, &[name]);
        }
    }

    /// For a command that another thread will finish.
    pub fn expect_reply(&self, client: &mut Client, args: Args, config: &Config) {
        client.awaited_command = Some(Box::new(entry_for(Some(client), args, config)));
    }

    pub fn observe_late_reply(&self, client: &mut Client, reply_bytes: usize, config: &Config) {
        if let Some(entry) = client.awaited_command.take_if(|_| reply_bytes > 0) {
            self.weigh(LogKind::LargeReply, reply_bytes, || *entry, config);
        }
    }

    #[inline]
    pub fn observe_end_of_wait(&self, client: &mut Client, reply_bytes: usize, config: &Config) {
        if let Some(command) = client.slow_command.take() {
            self.server.diagnostics.add_to_log(LogKind::Slow, *command, config);
        }
        if let Phase::Blocked(wait) = &client.phase
            && let Awaited::Key(blocked) = &wait.awaited
        {
            let entry = || entry_for(Some(client), blocked.waiter.call().1, config);
            self.weigh(LogKind::LargeReply, reply_bytes, entry, config);
        }
    }

    fn feed_monitors(&self, client: Option<&Client>, db: u32, words: &[&[u8]]) {
        let (time, mut line) = (unix_time(), Vec::new());
        _ = write!(line, "+{}.{:06} [{db} ", time.as_secs(), time.subsec_micros());
        let address = client.map_or("lua", |client| &client.address);
        _ = match address.strip_suffix(":0").filter(|_| client.is_some_and(|it| it.is_unix)) {
            Some(path) => write!(line, "unix:{}]", path.escape_debug()),
            None => write!(line, "{address}]"),
        };
        words.iter().for_each(|word| put_quoted(&mut line, word));
        line.extend_from_slice(b"\r\n");
        let line = Arc::new(line);
        self.server.diagnostics.with_monitors(|monitors| {
            for monitor in monitors.iter().copied() {
                let line = line.clone();
                self.post.send(monitor.core, move |front| {
                    let token = front.clients.by_number(monitor.number);
                    if let Some(token) = token.filter(|token| front.clients[*token].is_monitor) {
                        front.clients.push(token, |reply| reply.raw(&line));
                    }
                });
            }
        });
    }

    /// Returns false if the client is a monitor already.
    pub fn add_monitor(&mut self, client: &mut Client, config: &Config) -> bool {
        if std::mem::replace(&mut client.is_monitor, true) {
            return false;
        }
        self.server.diagnostics.with_monitors(|monitors| monitors.push(client.caller.client));
        self.refresh(config);
        true
    }

    pub fn remove_monitor(&self, client: &mut Client) {
        if std::mem::take(&mut client.is_monitor) {
            let id = client.caller.client;
            self.server.diagnostics.with_monitors(|monitors| monitors.retain(|other| *other != id));
        }
    }
}

/// Its amount is still to be set.
fn entry_for(client: Option<&Client>, args: Args, config: &Config) -> LoggedCommand {
    LoggedCommand {
        unix_seconds: unix_time().as_secs(),
        amount: 0,
        words: abridged(&without_secrets(args), config),
        address: client.map(|it| it.address.clone()).unwrap_or_default(),
        client_name: client.map(|it| it.name.clone()).unwrap_or_default(),
    }
}

fn abridged(words: &[&[u8]], config: &Config) -> Vec<Vec<u8>> {
    let most_words = config.slowlog_entry_max_argc;
    let shorten = |word: &&[u8]| match word.split_at_checked(config.slowlog_entry_max_string_bytes)
    {
        Some((start, rest)) if !rest.is_empty() => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    let mut kept: Vec<_> = words.iter().take(most_words).map(shorten).collect();
    if words.len() > most_words {
        let left_out = words.len() - most_words + 1;
        kept[most_words - 1] = format!("... ({left_out} more arguments)").into();
    }
    kept
}

fn put_quoted(line: &mut Vec<u8>, word: &[u8]) {
    line.extend_from_slice(b" \"");
    for byte in word {
        match byte {
            0x07 => line.extend_from_slice(b"\\a"),
            0x08 => line.extend_from_slice(b"\\b"),
            b'\'' => line.push(*byte),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}
