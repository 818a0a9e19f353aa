//! What a script can leave behind for the next, and what several Lua states must therefore share to
//! pass for one. Only a script that runs alone sets these, so no order is needed between them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU64};

use crate::libraries::{JSON_DEFAULTS, RANDOM_START};

pub(crate) struct Commons {
    /// The state of `math.random`.
    pub(crate) random: AtomicU64,
    /// The settings of the global `cjson`.
    pub(crate) json: [AtomicI32; JSON_DEFAULTS.len()],
}

impl Default for Commons {
    fn default() -> Self {
        Self { random: RANDOM_START.into(), json: JSON_DEFAULTS.map(AtomicI32::new) }
    }
}

impl Commons {
    pub(crate) fn reset(&self) {
        self.random.store(RANDOM_START, Relaxed);
        self.json.iter().zip(JSON_DEFAULTS).for_each(|(it, default)| it.store(default, Relaxed));
    }
}
