//! The directives that commands depend on. A batch carries one copy, so all its parts agree.

use std::sync::Arc;
use std::time::Duration;

use crate::{Class, Scripting, Subscriptions};

/// Which key goes first when memory is short.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ranking {
    LeastRecent,
    LeastFrequent,
    Random,
    SoonestExpiry,
    LeastRecentlyModified,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Eviction {
    pub ranking: Ranking,
    pub only_expiring: bool,
}

/// What stands in a message for what `hide-user-data-from-log` keeps out of it.
pub const REDACTED: &str = "*redacted*";

#[derive(Clone)]
pub struct Settings {
    /// Not a copy: every batch sees the same one.
    pub subscriptions: Arc<Subscriptions>,
    /// Shared likewise.
    pub scripting: Arc<Scripting>,
    /// How long a script runs before other clients get BUSY.
    pub busy_threshold: Option<Duration>,
    pub is_replica: bool,
    /// Messages leave out keys, and errors that may quote them.
    pub hides_user_data: bool,
    /// Another server's AOF does not load if one of its commands fails.
    pub refuses_failed_replays: bool,
    /// DEBUG SET-ACTIVE-EXPIRE
    pub sweeps_expired: bool,
    pub databases: u32,
    pub max_string_bytes: usize,
    pub compress_dumps: bool,
    pub notify: Class,
    pub eviction: Option<Eviction>,
    pub eviction_samples: usize,
    /// Replicas are told of an eviction with UNLINK, and not with DEL.
    pub evicts_with_unlink: bool,
    pub lfu_log_factor: u32,
    pub lfu_decay_minutes: u32,
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: usize,
    pub stream_idmp_duration_seconds: u64,
    pub stream_idmp_maxsize: usize,
    pub hll_sparse_max_bytes: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            subscriptions: Arc::default(),
            scripting: Arc::default(),
            busy_threshold: None,
            is_replica: false,
            hides_user_data: false,
            refuses_failed_replays: false,
            sweeps_expired: true,
            databases: 16,
            max_string_bytes: 512 << 20,
            compress_dumps: true,
            notify: Class::empty(),
            eviction: None,
            eviction_samples: 5,
            evicts_with_unlink: false,
            lfu_log_factor: 10,
            lfu_decay_minutes: 1,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
            stream_idmp_duration_seconds: 100,
            stream_idmp_maxsize: 100,
            hll_sparse_max_bytes: 3000,
        }
    }
}

impl Settings {
    #[inline]
    pub(crate) fn counts_frequency(&self) -> bool {
        self.eviction.is_some_and(|eviction| eviction.ranking == Ranking::LeastFrequent)
    }

    /// For replaying a log: what was accepted once must not be refused by a limit lowered since.
    pub fn for_replay(&self) -> Self {
        let (max_string_bytes, hll_sparse_max_bytes) = (u32::MAX as usize, usize::MAX);
        Self { max_string_bytes, hll_sparse_max_bytes, notify: Class::empty(), ..self.clone() }
    }
}
