//! One core's counters. INFO adds up those of all cores.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use shardkeep_commands::{Command, Table};

use super::histogram::Histogram;

/// Scripts can make up error codes, so only this many are told apart.
const MOST_ERROR_CODES: usize = 128;
const RATE_SAMPLES: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
}

#[derive(Clone)]
pub struct CoreStats {
    /// By `Command::index`.
    pub commands: Vec<CommandStats>,
    /// Also by `Command::index`.
    pub run_times: Vec<Histogram>,
    pub keeps_run_times: bool,
    pub failed_logins: u64,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub calls: u64,
    pub connections: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub input_limit_closes: u64,
    pub output_limit_closes: u64,
    samples: VecDeque<(Instant, [u64; 3])>,
}

impl Default for CoreStats {
    fn default() -> Self {
        Self {
            commands: vec![CommandStats::default(); Table::get().count()],
            run_times: vec![Histogram::default(); Table::get().count()],
            keeps_run_times: false,
            failed_logins: 0,
            errors: BTreeMap::new(),
            error_replies: 0,
            calls: 0,
            connections: 0,
            input_bytes: 0,
            output_bytes: 0,
            input_limit_closes: 0,
            output_limit_closes: 0,
            samples: VecDeque::new(),
        }
    }
}

impl CoreStats {
    #[inline]
    pub fn count_call(&mut self, command: &Command, nanos: u64, failed: bool) {
        let stats = &mut self.commands[command.index];
        stats.calls += 1;
        stats.nanos += nanos;
        stats.failed += u64::from(failed);
        self.calls += 1;
        if self.keeps_run_times {
            self.run_times[command.index].add(nanos);
        }
    }

    #[inline]
    pub fn count_reply(&mut self, command: &Command, nanos: u64, reply: &[u8]) {
        let failed = reply.starts_with(b"-");
        self.count_call(command, nanos, failed);
        if failed {
            self.count_error(reply);
        }
    }

    #[cold]
    pub fn count_error(&mut self, reply: &[u8]) {
        let code = reply.iter().skip(1).take_while(|byte| !byte.is_ascii_whitespace()).take(32);
        let code: String = code
            .map(|byte| if byte.is_ascii_alphanumeric() { char::from(*byte) } else { '_' })
            .collect();
        self.error_replies += 1;
        if self.errors.len() < MOST_ERROR_CODES || self.errors.contains_key(&code) {
            *self.errors.entry(code).or_default() += 1;
        }
    }

    pub fn sample_rates(&mut self, now: Instant) {
        if self.samples.len() == RATE_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((now, [self.calls, self.input_bytes, self.output_bytes]));
    }

    /// Calls, input bytes and output bytes a second, lately.
    pub fn rates(&self) -> [f64; 3] {
        let Some(((start, first), (end, last))) = self.samples.front().zip(self.samples.back())
        else {
            return [0.0; 3];
        };
        std::array::from_fn(|at| {
            (last[at] - first[at]) as f64 / (*end - *start).as_secs_f64().max(0.001)
        })
    }
}
