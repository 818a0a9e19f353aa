//! Shows commands that have run to monitors, the slow log and the latency monitor.
//!
//! A data command is observed when it is answered, so a monitor sees only what has committed.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use shardkeep_commands::{Command, Error, Flags, Result};
use shardkeep_config::Config;
use shardkeep_resp::Args;
use shardkeep_runtime::Token;

use super::Front;
use super::commands::{Context, Handler};
use super::secrets::without_secrets;
use crate::server::SlowCommand;

pub const HANDLERS: &[(&str, Handler)] = &[("monitor", monitor)];

const SLOW_LOG_WORDS: usize = 32;
const SLOW_LOG_WORD_BYTES: usize = 128;

#[derive(Default)]
pub struct Observer {
    /// Nobody wants to know of a quicker command.
    pub least_nanos: u64,
    pub is_monitored: bool,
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

impl Front {
    #[inline]
    pub(super) fn refresh_observer(&mut self) {
        let (config, is_monitored) = (&*self.config, self.server.diagnostics.is_monitored());
        let least_nanos =
            if is_monitored { 0 } else { slow_nanos(config).min(delay_nanos(config)) };
        self.observer = Observer { least_nanos, is_monitored };
        self.stats.keeps_run_times = config.latency_tracking;
    }

    #[cold]
    pub(super) fn observe(
        &mut self,
        token: Token,
        command: &Command,
        args: Args<'_>,
        db: u32,
        nanos: u64,
        is_blocked: bool,
    ) {
        let (words, diagnostics) = (without_secrets(args), &self.server.diagnostics);
        if self.observer.is_monitored && !command.flags.contains(Flags::ADMIN) {
            self.feed_monitors(token, db, &words);
        }
        if nanos >= delay_nanos(&self.config) {
            let event =
                if command.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
            diagnostics.add_delay(event, unix_time().as_secs(), nanos / 1_000_000);
        }
        if nanos >= slow_nanos(&self.config) {
            let client = &mut self.clients[token];
            let entry = SlowCommand {
                unix_seconds: unix_time().as_secs(),
                micros: nanos / 1000,
                words: abridged(&words),
                address: client.address.clone(),
                client_name: client.name.clone(),
            };
            if is_blocked {
                client.slow_command = Some(Box::new(entry));
            } else {
                diagnostics.log_slow(entry, self.config.slowlog_max_len);
            }
        }
    }

    #[inline]
    pub(super) fn observe_exec(&self, token: Token) {
        if self.observer.is_monitored {
            self.feed_monitors(token, self.clients[token].caller.db, &[b"exec"]);
        }
    }

    fn feed_monitors(&self, token: Token, db: u32, words: &[&[u8]]) {
        let (client, time, mut line) = (&self.clients[token], unix_time(), Vec::new());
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

    pub(super) fn stop_monitoring(&mut self, token: Token) {
        let client = &mut self.clients[token];
        if std::mem::take(&mut client.is_monitor) {
            let id = client.caller.client;
            self.server.diagnostics.with_monitors(|monitors| monitors.retain(|other| *other != id));
        }
    }
}

fn monitor(context: &mut Context, _: Args) -> Result {
    let client = context.client();
    if client.is_in_exec {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    } else if std::mem::replace(&mut client.is_monitor, true) {
        // Redis does not answer a second MONITOR.
        return Ok(());
    }
    let id = client.caller.client;
    context.front.server.diagnostics.with_monitors(|monitors| monitors.push(id));
    context.front.refresh_observer();
    context.ok()
}

fn abridged(words: &[&[u8]]) -> Vec<Vec<u8>> {
    let shorten = |word: &&[u8]| match word.split_at_checked(SLOW_LOG_WORD_BYTES) {
        Some((start, rest)) if !rest.is_empty() => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    let mut kept: Vec<_> = words.iter().take(SLOW_LOG_WORDS).map(shorten).collect();
    if words.len() > SLOW_LOG_WORDS {
        let left_out = words.len() - SLOW_LOG_WORDS + 1;
        kept[SLOW_LOG_WORDS - 1] = format!("... ({left_out} more arguments)").into();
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
