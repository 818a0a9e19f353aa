//! What the clock brings due on a core: the timeouts of blocked clients, and the housekeeping tick.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shardkeep_disk::OsDisk;
use shardkeep_process::Allocator;
use shardkeep_runtime::Token;

use super::Front;
use super::client::{Handle, Phase};
use super::draft::Draft;

const TICK: Duration = Duration::from_millis(100);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const TICKS_A_SECOND: u32 = 10;

/// Looks whether a client's command can go on, and returns true once there is no more to look for.
type Poll = Box<dyn FnMut(&mut Front, Token) -> bool>;

pub struct Timers {
    polls: Vec<(Handle, Poll)>,
    timeouts: BTreeSet<(Instant, Handle)>,
    next_tick: Instant,
    ticks: u32,
    next_outside_sync: Instant,
    /// The most memory in use since free pages were last given back.
    untrimmed_peak_bytes: usize,
    compactions_at_trim: u64,
    batches_at_tick: u64,
    batches_at_rest: u64,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            polls: Vec::new(),
            timeouts: BTreeSet::new(),
            next_tick: Instant::now(),
            ticks: 0,
            next_outside_sync: Instant::now(),
            untrimmed_peak_bytes: 0,
            compactions_at_trim: 0,
            batches_at_tick: 0,
            batches_at_rest: 0,
        }
    }
}

impl Timers {
    pub fn add(&mut self, deadline: Instant, client: Handle) {
        self.timeouts.insert((deadline, client));
    }

    pub fn next(&self) -> Instant {
        self.timeouts.first().map_or(self.next_tick, |(deadline, _)| self.next_tick.min(*deadline))
    }
}

impl Front {
    pub(super) fn cancel_timeout(&mut self, token: Token) {
        if let Phase::Blocked(wait) = &self.clients[token].phase
            && let Some(deadline) = wait.deadline
        {
            self.timers.timeouts.remove(&(deadline, self.clients.handle(token)));
        }
    }

    /// Runs `poll` on every turn, until it returns true or the client has gone.
    pub(super) fn poll(
        &mut self,
        token: Token,
        poll: impl FnMut(&mut Self, Token) -> bool + 'static,
    ) {
        self.timers.polls.push((self.clients.handle(token), Box::new(poll)));
        self.ring_self();
    }

    #[cold]
    fn run_polls(&mut self) {
        for (handle, mut poll) in std::mem::take(&mut self.timers.polls) {
            if self.clients.find(handle).is_some_and(|token| !poll(self, token)) {
                self.timers.polls.push((handle, poll));
            }
        }
    }

    #[inline]
    pub(super) fn run_timers(&mut self) {
        if !self.timers.polls.is_empty() {
            self.run_polls();
        }
        while let Some((deadline, handle)) = self.timers.timeouts.first().copied()
            && deadline <= self.now
        {
            self.timers.timeouts.pop_first();
            self.clients.find(handle).inspect(|token| self.time_out(*token));
        }
        if self.timers.next_tick <= self.now {
            self.timers.next_tick = self.now + TICK;
            if self.server.diagnostics.is_housekeeping_paused.load(Relaxed) {
                return;
            }
            self.timers.ticks += 1;
            self.stats.sample_rates(self.now);
            self.rest_if_quiet();
            if self.timers.ticks.is_multiple_of(TICKS_A_SECOND) {
                self.check_clients();
                self.clients.shrink_input(self.now - TICK);
            }
            self.trim_memory();
        }
    }

    /// A long script keeps this core from syncing writes that were acknowledged before it.
    pub(super) fn sync_log_from_outside(&mut self) {
        if self.now < self.timers.next_outside_sync {
            return;
        }
        self.timers.next_outside_sync = self.now + TICK * TICKS_A_SECOND;
        let persistence = self.server.persistence.clone();
        // A failure has refused further writes by the time it is returned.
        self.server.host.run_blocking(move |_| _ = persistence.sync_segments(&OsDisk));
    }

    /// Closes idle clients, and has the output limits of the others looked at.
    fn check_clients(&mut self) {
        let timeout = Duration::from_secs(self.config.timeout_seconds);
        let (mut idle, mut unread) = (Vec::new(), Vec::new());
        for (token, client) in self.clients.iter() {
            let may_idle = client.is_subscribed()
                || client.is_monitor
                || client.is_replica
                || client.is_held
                || !matches!(client.phase, Phase::Ready | Phase::Closing);
            if self.now - client.created > HANDSHAKE_TIMEOUT && self.sockets.is_handshaking(token) {
                idle.push(token);
            } else if self.sockets.unsent_bytes(token) > 0 {
                unread.push(token);
            } else if !timeout.is_zero() && !may_idle && self.now - client.last_active > timeout {
                idle.push(token);
            }
        }
        idle.into_iter().for_each(|token| self.close(token));
        unread.into_iter().for_each(|token| self.clients.mark_writable(token));
    }

    /// Lets go of empty pages once a good part of the memory has been freed or moved.
    fn trim_memory(&mut self) {
        const WORTH_BYTES: usize = 8 << 20;
        let (used, timers) = (Allocator::used_bytes(), &mut self.timers);
        let (peak, compactions) =
            (used.max(timers.untrimmed_peak_bytes), self.server.hub.compactions());
        timers.untrimmed_peak_bytes = peak;
        if peak - used > WORTH_BYTES.max(used / 8) || compactions != timers.compactions_at_trim {
            (timers.untrimmed_peak_bytes, timers.compactions_at_trim) = (used, compactions);
            Allocator::release_empty_pages();
        }
    }

    /// Lets go of the buffers that a burst of commands needed, once the server has gone quiet.
    fn rest_if_quiet(&mut self) {
        const BURST_BATCHES: u64 = 100;
        let (batches, timers) = (self.server.hub.traffic().batches, &mut self.timers);
        let is_quiet = std::mem::replace(&mut timers.batches_at_tick, batches) == batches;
        // A poll may have added calls in this turn.
        if is_quiet
            && self.draft.order.items.is_empty()
            && batches - timers.batches_at_rest >= BURST_BATCHES
        {
            timers.batches_at_rest = batches;
            self.draft = Draft::default();
            self.clients.shrink_input(self.now);
            Allocator::release_empty_pages();
        }
    }
}
