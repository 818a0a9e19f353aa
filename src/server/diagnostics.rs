//! What the cores record together: the command logs, the latency monitor's samples, and who monitors.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, MutexGuard};
use shardkeep_commands::ClientId;
use shardkeep_config::Config;

const KEPT_SAMPLES: usize = 160;

/// The logs of COMMANDLOG. The first is also SLOWLOG's.
#[derive(Clone, Copy)]
pub enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    /// From how many microseconds or bytes a command enters the log.
    #[inline]
    pub fn threshold(self, config: &Config) -> u64 {
        let threshold = match self {
            Self::Slow => config.slowlog_log_slower_than_us,
            Self::LargeRequest => config.large_request_bytes,
            Self::LargeReply => config.large_reply_bytes,
        };
        threshold.try_into().unwrap_or(u64::MAX)
    }

    fn most_entries(self, config: &Config) -> usize {
        match self {
            Self::Slow => config.slowlog_max_len,
            Self::LargeRequest => config.large_request_max_len,
            Self::LargeReply => config.large_reply_max_len,
        }
    }
}

#[derive(Clone)]
pub struct LoggedCommand {
    pub unix_seconds: u64,
    /// Microseconds or bytes.
    pub amount: u64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct CommandLog {
    next_id: u64,
    /// Each with its id, the newest first.
    pub entries: VecDeque<(u64, LoggedCommand)>,
}

/// The delays of one kind of event.
#[derive(Clone, Default)]
pub struct Delays {
    /// Unix seconds, each with its longest delay in milliseconds. The oldest is first.
    pub samples: VecDeque<(u64, u64)>,
    pub worst_ms: u64,
}

#[derive(Default)]
pub struct Diagnostics {
    /// By [`LogKind`].
    logs: [Mutex<CommandLog>; 3],
    pub delays: Mutex<BTreeMap<&'static str, Delays>>,
    monitors: Mutex<Vec<ClientId>>,
    is_monitored: AtomicBool,
    /// DEBUG PAUSE-CRON
    pub is_housekeeping_paused: AtomicBool,
}

impl Diagnostics {
    pub fn log(&self, kind: LogKind) -> MutexGuard<'_, CommandLog> {
        self.logs[kind as usize].lock()
    }

    pub fn add_to_log(&self, kind: LogKind, command: LoggedCommand, config: &Config) {
        let CommandLog { next_id, entries } = &mut *self.log(kind);
        entries.push_front((*next_id, command));
        entries.truncate(kind.most_entries(config));
        *next_id += 1;
    }

    pub fn add_delay(&self, event: &'static str, unix_seconds: u64, ms: u64) {
        let mut delays = self.delays.lock();
        let Delays { samples, worst_ms } = delays.entry(event).or_default();
        *worst_ms = ms.max(*worst_ms);
        match samples.back_mut() {
            Some((second, longest_ms)) if *second == unix_seconds => {
                *longest_ms = ms.max(*longest_ms)
            }
            _ => samples.push_back((unix_seconds, ms)),
        }
        if samples.len() > KEPT_SAMPLES {
            samples.pop_front();
        }
    }

    #[inline]
    pub fn is_monitored(&self) -> bool {
        self.is_monitored.load(SeqCst)
    }

    pub fn with_monitors(&self, work: impl FnOnce(&mut Vec<ClientId>)) {
        let mut monitors = self.monitors.lock();
        work(&mut monitors);
        self.is_monitored.store(!monitors.is_empty(), SeqCst);
    }
}
