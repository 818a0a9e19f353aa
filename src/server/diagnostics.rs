//! What the cores record together: the slow log, the latency monitor's samples, and who monitors.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use shardkeep_commands::ClientId;

const KEPT_SAMPLES: usize = 160;

#[derive(Clone)]
pub struct SlowCommand {
    pub unix_seconds: u64,
    pub micros: u64,
    pub words: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct SlowLog {
    next_id: u64,
    /// Each with its id, the newest first.
    pub entries: VecDeque<(u64, SlowCommand)>,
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
    pub slow_log: Mutex<SlowLog>,
    pub delays: Mutex<BTreeMap<&'static str, Delays>>,
    monitors: Mutex<Vec<ClientId>>,
    is_monitored: AtomicBool,
}

impl Diagnostics {
    pub fn log_slow(&self, command: SlowCommand, most_entries: usize) {
        let SlowLog { next_id, entries } = &mut *self.slow_log.lock();
        entries.push_front((*next_id, command));
        entries.truncate(most_entries);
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
