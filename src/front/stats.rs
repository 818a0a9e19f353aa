//! One core's counters. INFO and the metrics add up those of all cores.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use shardkeep_commands::{Command, Table};

use super::Front;
use super::histogram::Histogram;
use super::sample::{CommandSample, CoreSample};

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
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub calls: u64,
    pub connections: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub input_limit_closes: u64,
    pub output_limit_closes: u64,
    pub evicted_clients: u64,
    pub moved_clients: u64,
    samples: VecDeque<(Instant, [u64; 3])>,
}

impl Default for CoreStats {
    fn default() -> Self {
        Self {
            commands: vec![CommandStats::default(); Table::get().count()],
            run_times: vec![Histogram::default(); Table::get().count()],
            keeps_run_times: false,
            errors: BTreeMap::new(),
            error_replies: 0,
            calls: 0,
            connections: 0,
            input_bytes: 0,
            output_bytes: 0,
            input_limit_closes: 0,
            output_limit_closes: 0,
            evicted_clients: 0,
            moved_clients: 0,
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
    pub fn count_refusal(&mut self, command: &Command, reply: &[u8]) {
        self.commands[command.index].rejected += 1;
        self.count_error(reply);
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

impl Front {
    pub(super) fn sample(&self) -> CoreSample {
        let stats = &self.stats;
        let cpu_micros = getrusage(UsageWho::RUSAGE_THREAD)
            .map_or(0, |usage| (usage.user_time() + usage.system_time()).num_microseconds());
        let commands = Table::get().all().filter_map(|command| {
            let CommandStats { calls, nanos, rejected, failed } = stats.commands[command.index];
            (calls + rejected > 0).then(|| {
                let run_times = stats.run_times[command.index].counts_by_bit_length();
                CommandSample { name: command.name, calls, rejected, failed, nanos, run_times }
            })
        });
        let mut sample = CoreSample {
            cpu_time: Duration::from_micros(cpu_micros as u64),
            connections: stats.connections,
            input_bytes: stats.input_bytes,
            output_bytes: stats.output_bytes,
            input_limit_closes: stats.input_limit_closes,
            output_limit_closes: stats.output_limit_closes,
            evicted_clients: stats.evicted_clients,
            errors: stats.errors.clone().into_iter().collect(),
            commands: commands.collect(),
            ..CoreSample::default()
        };
        for (token, client) in self.clients.iter() {
            let is_blocked = self.shows_as_blocked(client);
            sample.clients += 1;
            sample.blocked_clients += u64::from(is_blocked);
            sample.client_buffer_bytes += self.memory_bytes_of(token) as u64;
        }
        sample
    }
}
