//! Shows commands that have run to monitors, the slow log and the latency monitor.
//!
//! A data command is observed when it is answered, so a monitor sees only what has committed.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use shardkeep_commands::{Command, Flags};
use shardkeep_config::Config;
use shardkeep_resp::Args;

use super::Post;
use super::client::Client;
use super::secrets::without_secrets;
use crate::server::{Server, SlowCommand};

pub struct Observer {
    server: Arc<Server>,
    post: Arc<Post>,
    /// Nobody wants to know of a quicker command.
    least_nanos: u64,
    is_monitored: bool,
}

/// A command that has run.
pub struct Call<'a> {
    pub command: &'a Command,
    pub args: Args<'a>,
    pub db: u32,
    pub nanos: u64,
    /// It enters the slow log only when its wait ends.
    pub is_blocked: bool,
}

/// From how long a command enters the slow log.
fn slow_nanos(config: &Config) -> u64 {
    u64::try_from(config.slowlog_log_slower_than_us).map_or(u64::MAX, |us| us.saturating_mul(1000))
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
    pub fn new(server: Arc<Server>, post: Arc<Post>) -> Self {
        Self { server, post, least_nanos: 0, is_monitored: false }
    }

    #[inline]
    pub fn refresh(&mut self, config: &Config) {
        self.is_monitored = self.server.diagnostics.is_monitored();
        self.least_nanos =
            if self.is_monitored { 0 } else { slow_nanos(config).min(delay_nanos(config)) };
    }

    /// Whether a client on any core is a monitor.
    #[inline]
    pub fn is_monitored(&self) -> bool {
        self.is_monitored
    }

    /// Whether a command that took this long is to be observed.
    #[inline]
    pub fn wants(&self, nanos: u64) -> bool {
        nanos >= self.least_nanos
    }

    #[cold]
    pub fn observe(&self, client: &mut Client, call: Call, config: &Config) {
        let Call { command, args, db, nanos, is_blocked } = call;
        let (words, diagnostics) = (without_secrets(args), &self.server.diagnostics);
        if self.is_monitored && !command.flags.contains(Flags::ADMIN) {
            self.feed_monitors(client, db, &words);
        }
        if nanos >= delay_nanos(config) {
            let event =
                if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
            diagnostics.add_delay(event, unix_time().as_secs(), nanos / 1_000_000);
        }
        if nanos >= slow_nanos(config) {
            let entry = SlowCommand {
                unix_seconds: unix_time().as_secs(),
                micros: nanos / 1000,
                words: abridged(&words, config),
                address: client.address.clone(),
                client_name: client.name.clone(),
            };
            if is_blocked {
                client.slow_command = Some(Box::new(entry));
            } else {
                diagnostics.log_slow(entry, config.slowlog_max_len);
            }
        }
    }

    #[inline]
    pub fn observe_exec(&self, client: &Client) {
        if self.is_monitored {
            self.feed_monitors(client, client.caller.db, &[b"exec"]);
        }
    }

    #[inline]
    pub fn observe_end_of_wait(&self, client: &mut Client, config: &Config) {
        if let Some(command) = client.slow_command.take() {
            self.server.diagnostics.log_slow(*command, config.slowlog_max_len);
        }
    }

    fn feed_monitors(&self, client: &Client, db: u32, words: &[&[u8]]) {
        let (time, mut line) = (unix_time(), Vec::new());
        _ = write!(line, "+{}.{:06} [{db} ", time.as_secs(), time.subsec_micros());
        _ = match client.address.strip_suffix(":0").filter(|_| client.is_unix) {
            Some(path) => write!(line, "unix:{}]", path.escape_debug()),
            None => write!(line, "{}]", client.address),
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
