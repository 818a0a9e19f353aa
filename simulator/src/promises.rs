//! What the server has promised, judged only from what its clients saw.

use crate::model::State;

pub struct Promises {
    /// The state after each batch since the start. The first is the recovered one.
    history: Vec<State>,
    /// The oldest of those that may come back after `kill -9`, and after a power cut.
    written: usize,
    synced: usize,
    /// The states that the dump may hold.
    dumps: Vec<State>,
    /// Where in `dumps` those of the running save begin.
    saving_from: Option<usize>,
    pub has_dump: bool,
    /// Acknowledgements promise something only while the log is known to be on.
    pub is_log_on: bool,
    /// There may be no log at all, so that a start falls back on the dump.
    pub may_lack_log: bool,
}

impl Default for Promises {
    fn default() -> Self {
        Self {
            history: vec![State::default()],
            written: 0,
            synced: 0,
            dumps: Vec::new(),
            saving_from: None,
            has_dump: false,
            is_log_on: false,
            may_lack_log: false,
        }
    }
}

impl Promises {
    pub fn current(&self) -> &State {
        &self.history[self.newest()]
    }

    pub fn newest(&self) -> usize {
        self.history.len() - 1
    }

    pub fn record(&mut self, state: State) {
        self.dumps.extend(self.saving_from.map(|_| state.clone()));
        self.history.push(state);
    }

    /// A client has seen the state `index`.
    pub fn acknowledge(&mut self, index: usize, is_synced: bool) {
        if self.is_log_on {
            self.written = self.written.max(index);
            self.synced = self.synced.max(if is_synced { index } else { 0 });
        }
    }

    pub fn promise_sync_of_acknowledged(&mut self) {
        self.synced = self.written;
    }

    pub fn begin_save(&mut self) {
        self.saving_from = Some(self.dumps.len());
        self.dumps.push(self.current().clone());
    }

    pub fn end_save(&mut self, is_durable: bool) {
        if let Some(from) = self.saving_from.take().filter(|_| is_durable) {
            self.dumps.drain(..from);
            self.has_dump = true;
        }
    }

    /// The process has died. After a power cut, less is certain.
    pub fn crash(&mut self, is_power_cut: bool) {
        (self.saving_from, self.is_log_on) = (None, false);
        if is_power_cut {
            self.written = self.synced;
        }
    }

    pub fn allows_dump(&self, state: &State, now_ms: i64) -> bool {
        self.dumps.iter().any(|dump| dump.looks_like(state, now_ms))
    }

    pub fn allows_recovery(&self, state: &State, now_ms: i64) -> bool {
        let is_fallback =
            || self.allows_dump(state, now_ms) || (!self.has_dump && *state == State::default());
        self.history[self.written..].iter().any(|past| past.looks_like(state, now_ms))
            || (self.may_lack_log && is_fallback())
    }

    /// The server serves `state` now, so no later crash may take it back.
    pub fn restart_from(&mut self, state: State) {
        (self.history, self.written, self.synced) = (vec![state], 0, 0);
        (self.is_log_on, self.may_lack_log) = (true, false);
    }
}
