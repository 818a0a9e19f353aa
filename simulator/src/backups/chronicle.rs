//! What the data was at each true time, over all of the server's lives.

use shardkeep_engine::Ticket;

use crate::history::History;
use crate::state::State;

/// The newest ticket when a millisecond ended.
struct Entry {
    true_ms: i64,
    life: usize,
    ticket: Ticket,
    is_log_off: bool,
}

#[derive(Default)]
pub struct Chronicle {
    entries: Vec<Entry>,
    /// Each life that got past its start, with the oldest ticket that its crash may have gone back to.
    lives: Vec<(History, Ticket)>,
    /// When a start crashed. It may have chosen other data than the last life had.
    failed_starts_ms: Vec<i64>,
}

impl Chronicle {
    pub fn note(&mut self, true_ms: i64, ticket: Ticket, is_log_off: bool) {
        self.entries.push(Entry { true_ms, life: self.lives.len(), ticket, is_log_off });
    }

    pub fn note_failed_start(&mut self, true_ms: i64) {
        self.failed_starts_ms.push(true_ms);
    }

    pub fn close_life(&mut self, history: History) {
        self.lives.push((history, Ticket::default()));
    }

    /// A crash in a later start can still take back what the last life had not synced.
    pub fn note_crash(&mut self, oldest_allowed: Ticket) {
        if let Some((_, oldest)) = self.lives.last_mut() {
            *oldest = oldest_allowed;
        }
    }

    /// A time soon after something happened. A millisecond with tickets is not one state, so it is none of those.
    pub fn choose_time(&self, random: &mut fastrand::Rng) -> Option<i64> {
        let recent = &self.entries
            [self.entries.len().saturating_sub(if random.bool() { 20 } else { usize::MAX })..];
        let time_ms = random.choice(recent)?.true_ms + random.i64(1..100);
        let last_ms = self.entries.iter().rfind(|entry| entry.true_ms <= time_ms)?.true_ms;
        let follows_failed_start =
            self.failed_starts_ms.iter().any(|ms| (last_ms..=time_ms).contains(ms));
        (last_ms != time_ms && !follows_failed_start).then_some(time_ms)
    }

    /// Whether that time falls inside a life, where the oracle has followed every ticket.
    pub fn was_serving(&self, true_ms: i64) -> bool {
        let next = self.entries.partition_point(|entry| entry.true_ms <= true_ms);
        let life = |index: usize| self.entries.get(index).map(|entry| entry.life);
        next > 0 && life(next - 1) == life(next)
    }

    /// The state at that time. Where a crash took back logged writes, also those that it may have left.
    pub fn states_at(&self, true_ms: i64) -> Vec<&State> {
        let Some(entry) = self.entries.iter().rfind(|entry| entry.true_ms <= true_ms) else {
            return Vec::new();
        };
        let (history, oldest) = &self.lives[entry.life];
        let from = if entry.is_log_off { entry.ticket } else { entry.ticket.min(*oldest) };
        history.cuts_between(from, Some(entry.ticket)).collect()
    }
}
