//! Replication, as far as it concerns the order: what committed tickets feed to the replicas, and
//! how a primary's commands get their tickets.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use shardkeep_aof::Body;
use shardkeep_commands::Settings;

use crate::{BatchBuilder, Cut, Hub, InFlight, Listener, Ticket};

/// Writers wait before their ticket while this much of the feed is not in the stream yet.
const WRITER_LIMIT_BYTES: usize = 32 << 20;

/// What one committed ticket means for the replicas.
pub enum Fed {
    /// Frame bodies, to be merged.
    Effects(Vec<Vec<u8>>),
    /// Likewise, where some have long commands.
    LongEffects(Vec<Body>),
    /// A piece of a primary's stream, which has been applied.
    Relayed(Vec<u8>),
    /// The cut of the snapshot with this number.
    Cut(u64),
}

impl Fed {
    pub(crate) fn of(bodies: Vec<Body>) -> Self {
        if bodies.iter().any(Body::has_long_commands) {
            Self::LongEffects(bodies)
        } else {
            Self::Effects(bodies.into_iter().map(Body::into_bytes).collect())
        }
    }

    pub fn len_bytes(&self) -> usize {
        match self {
            Self::Effects(bodies) => bodies.iter().map(Vec::len).sum(),
            Self::LongEffects(bodies) => bodies.iter().map(Body::len_bytes).sum(),
            Self::Relayed(bytes) => bytes.len(),
            Self::Cut(_) => 0,
        }
    }
}

/// The ledger's share.
#[derive(Default)]
pub(crate) struct Feed {
    /// Whether new tickets keep their effects for it.
    pub(crate) is_on: bool,
    /// The database that the relayed stream has selected, as of the newest ticket.
    pub(crate) relayed_db: u32,
    pub(crate) committed: Vec<Fed>,
    /// Committed since the hub last counted.
    pub(crate) uncounted_bytes: usize,
}

/// What can be read without the ledger's lock.
#[derive(Default)]
pub(crate) struct FeedGauges {
    pub(crate) waiting_bytes: AtomicUsize,
    buffered_bytes: AtomicUsize,
    is_following: AtomicBool,
    /// A follower evicts only if the operator wants that, and the link allows it.
    wants_replica_eviction: AtomicBool,
    allows_replica_eviction: AtomicBool,
    may_lack_keys: AtomicBool,
}

impl FeedGauges {
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.waiting_bytes.load(Relaxed) >= WRITER_LIMIT_BYTES
    }
}

impl Hub {
    /// For later tickets. While it is off, a write costs nothing beyond the log.
    pub fn set_feeding(&self, is_on: bool) {
        self.update(|ledger| ledger.feed.is_on = is_on);
    }

    /// In ticket order. Report to [`Self::feed_passed_on`].
    pub fn take_feed(&self) -> Vec<Fed> {
        self.update(|ledger| std::mem::take(&mut ledger.feed.committed))
    }

    pub fn feed_passed_on(&self, bytes: usize) {
        if self.feed.waiting_bytes.fetch_sub(bytes, SeqCst) >= WRITER_LIMIT_BYTES {
            self.ring_cores();
        }
    }

    /// Whether all that has committed is in the stream.
    pub fn is_feed_idle(&self) -> bool {
        self.feed.waiting_bytes.load(SeqCst) == 0
    }

    /// What has committed and is not in the stream yet.
    pub fn waiting_feed_bytes(&self) -> usize {
        self.feed.waiting_bytes.load(Relaxed)
    }

    /// Says how much of the stream is kept only for replicas that lag.
    pub fn set_replica_buffer_bytes(&self, bytes: usize) {
        self.feed.buffered_bytes.store(bytes, Relaxed);
    }

    /// All that is kept for the replicas beyond the backlog.
    pub fn replica_buffer_bytes(&self) -> usize {
        self.feed.buffered_bytes.load(Relaxed) + self.feed.waiting_bytes.load(Relaxed)
    }

    /// While it is set, nothing expires or is evicted by itself, and snapshots keep expired keys.
    pub fn set_following(&self, is_following: bool) {
        self.leave_excess_to_chores();
        self.feed.is_following.store(is_following, SeqCst);
    }

    #[inline]
    pub(crate) fn is_following(&self) -> bool {
        self.feed.is_following.load(SeqCst)
    }

    /// `replica-ignore-maxmemory no`: the limit holds even while following.
    pub fn want_replica_eviction(&self, is_wanted: bool) {
        if self.feed.wants_replica_eviction.swap(is_wanted, SeqCst) != is_wanted {
            self.leave_excess_to_chores();
            self.ring_cores();
        }
    }

    /// The link allows it except while the role changes or the data is replaced, when nothing may write.
    pub fn allow_replica_eviction(&self, is_allowed: bool) {
        self.feed.allows_replica_eviction.store(is_allowed, SeqCst);
    }

    /// Before keys are evicted.
    pub(crate) fn note_eviction(&self) {
        if self.is_following() {
            self.feed.may_lack_keys.store(true, SeqCst);
        }
    }

    /// Whether it has evicted while following, so that its data is not what its stream says.
    pub fn may_lack_keys(&self) -> bool {
        self.feed.may_lack_keys.load(SeqCst)
    }

    /// For when the data and the stream start anew.
    pub fn forget_evictions(&self) {
        self.feed.may_lack_keys.store(false, SeqCst);
    }

    #[inline]
    pub(crate) fn may_evict(&self) -> bool {
        !self.is_following()
            || (self.feed.wants_replica_eviction.load(SeqCst)
                && self.feed.allows_replica_eviction.load(SeqCst))
    }

    /// Whether a shard may delete the expired keys that it was given by a replica's own clients.
    pub(crate) fn may_sweep_own_keys(&self) -> bool {
        !self.is_following() || self.feed.allows_replica_eviction.load(SeqCst)
    }

    /// The ticket step for a primary's commands. They came as `stream`, which leaves `db` selected.
    pub fn submit_relayed(
        self: &Arc<Self>,
        mut requests: BatchBuilder,
        stream: Vec<u8>,
        db: u32,
    ) -> InFlight {
        (requests.may_write, requests.is_relayed) = (true, true);
        // What the primary accepted must not be refused by a limit here.
        let settings =
            Settings { max_string_bytes: u32::MAX as usize, ..(*self.settings()).clone() };
        self.admit(requests, None, Arc::new(settings), |ledger| {
            ledger.feed.relayed_db = db;
            ledger.feed_newest(Fed::Relayed(stream));
        })
    }

    /// Says which database a primary's stream starts in.
    pub fn set_relayed_db(&self, db: u32) {
        self.update(|ledger| ledger.feed.relayed_db = db);
    }

    /// A cut that shows in the feed. Returns the database that a relayed stream has selected there.
    pub fn cut_for_replicas(&self, cuts: Vec<Cut>, number: u64) -> (Ticket, u32) {
        self.cut_with(cuts, false, |ledger| {
            ledger.feed_newest(Fed::Cut(number));
            ledger.feed.relayed_db
        })
    }

    /// The newest ticket. `listener` is rung when it commits.
    pub fn await_newest(&self, listener: Listener) -> Ticket {
        self.update(|ledger| ledger.await_newest(Some(listener)))
    }
}
