//! CLIENT PAUSE.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

use parking_lot::Mutex;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseScope {
    Writes,
    All,
}

#[derive(Default)]
pub struct Pause {
    is_set: AtomicBool,
    state: Mutex<Option<(PauseScope, Instant)>>,
}

impl Pause {
    /// A pause never shortens or narrows the one in force.
    pub fn start(&self, scope: PauseScope, until: Instant) {
        let mut state = self.state.lock();
        let (old_scope, old_until) =
            state.filter(|(_, until)| *until > Instant::now()).unwrap_or((scope, until));
        *state = Some((scope.max(old_scope), until.max(old_until)));
        self.is_set.store(true, Release);
    }

    pub fn end(&self) {
        *self.state.lock() = None;
    }

    /// What is paused, and until when.
    #[inline]
    pub fn current(&self, now: Instant) -> Option<(PauseScope, Instant)> {
        if !self.is_set.load(Acquire) {
            return None;
        }
        let mut state = self.state.lock();
        state.take_if(|(_, until)| *until <= now);
        self.is_set.store(state.is_some(), Release);
        *state
    }
}
