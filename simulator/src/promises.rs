//! What the server has promised, judged only from what its clients saw.

use shardkeep_engine::Ticket;

use crate::history::History;
use crate::state::State;

/// A save whose file the dump may be. It holds a state between these tickets.
struct Save {
    from: Ticket,
    to: Option<Ticket>,
}

pub struct Promises {
    /// Of the last life that got past its start and has ended.
    history: History,
    /// The oldest ticket whose state may come back after `kill -9`, and after a power cut.
    written: Ticket,
    synced: Ticket,
    /// The dump holds one of these states of earlier lives, or is from one of this life's saves.
    dumps: Vec<State>,
    saves: Vec<Save>,
    pub has_dump: bool,
    /// Acknowledgements promise something only while the log is known to be on.
    pub is_log_on: bool,
    /// There may be no log at all, so that a start falls back on the dump.
    pub may_lack_log: bool,
}

impl Default for Promises {
    fn default() -> Self {
        Self {
            history: History::starting_with(State::default(), 0),
            written: Ticket::default(),
            synced: Ticket::default(),
            dumps: Vec::new(),
            saves: Vec::new(),
            has_dump: false,
            is_log_on: false,
            may_lack_log: false,
        }
    }
}

impl Promises {
    /// The newest state before the last crash.
    pub fn last_state(&self) -> &State {
        &self.history.newest().state
    }

    /// A client has seen the state that `ticket` left.
    pub fn acknowledge(&mut self, ticket: Ticket, is_synced: bool) {
        if self.is_log_on {
            self.written = self.written.max(ticket);
            if is_synced {
                self.synced = self.synced.max(ticket);
            }
        }
    }

    pub fn promise_sync_of_acknowledged(&mut self) {
        self.synced = self.written;
    }

    pub fn begin_save(&mut self, newest: Ticket) {
        self.saves.push(Save { from: newest, to: None });
    }

    pub fn end_save(&mut self, newest: Ticket, is_durable: bool) {
        let save = Save { to: Some(newest), ..self.saves.pop().expect("one has begun") };
        if is_durable {
            self.dumps.clear();
            self.saves.clear();
            self.has_dump = true;
        }
        self.saves.push(save);
    }

    /// The process has died. After a power cut, less is certain.
    pub fn crash(&mut self, is_power_cut: bool) {
        self.is_log_on = false;
        if is_power_cut {
            self.written = self.synced;
        }
    }

    /// Says what the life since [`Self::restart`] went through, which is known only once it is over.
    pub fn close_life(&mut self, history: History) {
        for Save { from, to } in self.saves.drain(..) {
            self.dumps.extend(history.cuts_between(from, to).cloned());
        }
        self.history = history;
    }

    pub fn allows_dump(&self, state: &State, now_ms: i64) -> bool {
        self.dumps.iter().any(|dump| dump.looks_like(state, now_ms))
    }

    pub fn allows_recovery(&self, state: &State, now_ms: i64) -> bool {
        let is_fallback =
            || self.allows_dump(state, now_ms) || (!self.has_dump && *state == State::default());
        self.history.cuts_between(self.written, None).any(|past| past.looks_like(state, now_ms))
            || (self.may_lack_log && is_fallback())
    }

    /// The server serves what it has recovered, so no later crash may take that back.
    pub fn restart(&mut self) {
        (self.written, self.synced) = Default::default();
        (self.is_log_on, self.may_lack_log) = (true, false);
    }
}
