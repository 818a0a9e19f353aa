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
    /// Files of the log were taken away, and it has not been seen to be whole since.
    pub is_log_lost: bool,
    /// A start finds no log, and nothing has been promised since but the dump.
    pub has_no_log: bool,
    /// A start since the last life has loaded a dump, or has swept keys and then crashed.
    pub may_lack_expired_keys: bool,
    /// If the last life began without the log.
    left_log: Option<LeftLog>,
}

/// A log that a start passed over.
struct LeftLog {
    /// What it may hold.
    states: Vec<State>,
    /// Whether the dump that was loaded in its place had all that it had synced.
    is_outlived: bool,
    /// The operator has asked for a new log, and so given it up.
    is_given_up: bool,
    /// A dump that differs only by evictions has no write of its own.
    may_evict: bool,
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
            is_log_lost: false,
            has_no_log: false,
            may_lack_expired_keys: false,
            left_log: None,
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

    pub fn promise_sync(&mut self, ticket: Ticket) {
        self.synced = self.synced.max(ticket);
    }

    /// The oldest ticket whose state may come back.
    pub fn oldest_allowed(&self) -> Ticket {
        self.written
    }

    pub fn begin_new_log(&mut self) {
        self.left_log.iter_mut().for_each(|log| log.is_given_up = true);
    }

    /// A new log is durable.
    pub fn turn_log_on(&mut self) {
        (self.is_log_on, self.is_log_lost, self.left_log) = (true, false, None);
    }

    /// Whether the dump and the log may each have writes of their own.
    pub fn has_left_log(&self) -> bool {
        self.left_log.is_some()
    }

    pub fn begin_save(&mut self, newest: Ticket) {
        self.saves.push(Save { from: newest, to: None });
    }

    pub fn end_save(&mut self, newest: Ticket, is_durable: bool) {
        let save = Save { to: Some(newest), ..self.saves.pop().expect("one has begun") };
        if is_durable {
            // A start takes the dump if the log lacks something of it.
            (self.written, self.synced) = (self.written.max(save.from), self.synced.max(save.from));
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

    /// Keys that have expired by `now_ms` do not count, nor by `dump_ms` if a dump held the state.
    pub fn allows_recovery(&self, state: &State, now_ms: i64, dump_ms: i64) -> bool {
        let is_dump =
            || self.allows_dump(state, dump_ms) || (!self.has_dump && *state == State::default());
        let mut promised = self.history.cuts_between(self.written, None);
        if self.has_no_log && is_dump() {
            return true;
        }
        let Some(log) = &self.left_log else {
            return promised.any(|past| past.looks_like(state, now_ms));
        };
        let first =
            self.history.cuts_between(Ticket::default(), None).next().expect("it has a start");
        let has_saved_nothing =
            log.may_evict || promised.clone().any(|past| past.looks_like(first, dump_ms));
        (has_saved_nothing && log.states.iter().any(|past| past.looks_like(state, dump_ms)))
            || ((log.is_outlived || log.is_given_up)
                && promised.any(|past| past.looks_like(state, dump_ms)))
    }

    /// The server serves what it has recovered, so no later crash may take that back.
    pub fn restart(&mut self) {
        (self.written, self.synced, self.has_no_log, self.may_lack_expired_keys) =
            Default::default();
        self.turn_log_on();
    }

    /// The server serves the dump `state`, and leaves the log as it is.
    pub fn restart_without_log(&mut self, state: &State, dump_ms: i64, may_evict: bool) {
        let states: Vec<_> = self.history.cuts_between(self.synced, None).cloned().collect();
        let is_outlived = states.iter().any(|past| past.looks_like(state, dump_ms));
        self.restart();
        self.is_log_on = false;
        self.left_log = Some(LeftLog { states, is_outlived, is_given_up: false, may_evict });
    }
}
