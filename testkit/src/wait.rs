//! Waiting for what a server does in its own time.

use std::thread;
use std::time::{Duration, Instant};

/// Long enough for a debug build on a busy machine: only a test that fails waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `done` holds, and panics with `what` if it never does.
#[track_caller]
pub fn wait_until(what: &str, done: impl FnMut() -> bool) {
    assert!(holds_in_time(done), "waited {PATIENCE:?} in vain until {what}");
}

pub(crate) fn holds_in_time(mut done: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !done() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(5));
    }
    true
}
