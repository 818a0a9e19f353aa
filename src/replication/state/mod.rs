//! What the cores, the feeder and the link share about replication: the stream with its history,
//! the replicas that read it, and the primary that it may come from.

mod backlog;
mod misfits;
mod reading;
mod release;
mod replicas;
mod report;
mod role;
mod sender;

use std::collections::VecDeque;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use backlog::Backlog;
use misfits::Misfits;
use parking_lot::{Mutex, MutexGuard};
pub use release::{OWN_CAPABILITY, Release, dialect_of_valkey};
pub use replicas::{Confirmed, Goal, Introduction};
use replicas::{Replica, Transfer};
pub use report::{Counts, ReplicaStage, Report};
pub use role::{Failover, FailoverStage, LinkState, Order, Reload, Upstream};
pub use sender::{Filled, Outlet, Sender};
use shardkeep_config::Address;
use shardkeep_engine::{Environment, Hub};
use shardkeep_keeper::Persistence;
use socket2::Socket;

/// The lowest bit of [`Gate::write_holds`], and the unit of the count above it.
const LINK_HOLD: usize = 1;
const DEMOTION_HOLD: usize = 2;

pub struct Replication {
    state: Mutex<State>,
    gate: Gate,
    hub: Arc<Hub>,
    persistence: Arc<Persistence>,
    environment: Arc<dyn Environment>,
}

/// What admission reads for every write, away from the lock's cache line.
#[derive(Default)]
#[repr(align(128))]
struct Gate {
    is_replica: AtomicBool,
    /// The link's thread holds them, as do the demotions that it has yet to finish.
    write_holds: AtomicUsize,
    good_replicas: AtomicUsize,
}

pub struct State {
    /// Names the stream's history.
    pub id: String,
    /// The history before, and the offset up to which the two are the same.
    pub previous: Option<(String, u64)>,
    pub backlog: Backlog,
    /// Whether the backlog ends where the data is. Otherwise writes have gone unrecorded.
    pub is_recording: bool,
    /// Where the stream ends but for PINGs and the like.
    pub last_write_offset: u64,
    /// Counts the breaks after which no replica can be taken to know anything about the stream.
    pub breaks: u64,
    pub replicas: Vec<Replica>,
    /// The snapshot that has been asked for, until its cut.
    pub next_transfer: Option<Arc<Transfer>>,
    /// Waits for which the replicas have not been asked yet.
    pub goals: Vec<Goal>,
    pub upstream: Option<Upstream>,
    /// A link has been up, to any primary, since this server last became a replica.
    pub has_synced: bool,
    /// A second handle of the link's socket, to break the link from another thread.
    pub link_socket: Option<Socket>,
    pub failover: Option<FailoverStage>,
    pub orders: VecDeque<(Order, Box<dyn FnOnce() + Send>)>,
    pub counts: Counts,
    misfits: Misfits,
    transfers: u64,
}

fn new_id() -> String {
    (0..40).map(|_| fastrand::digit(16)).collect()
}

impl Replication {
    pub fn new(
        primary: Option<Address>,
        hub: Arc<Hub>,
        persistence: Arc<Persistence>,
        environment: Arc<dyn Environment>,
    ) -> Self {
        let gate = Gate { is_replica: primary.is_some().into(), ..Gate::default() };
        let state = State {
            id: new_id(),
            previous: None,
            backlog: Backlog::default(),
            is_recording: false,
            last_write_offset: 0,
            breaks: 0,
            replicas: Vec::new(),
            next_transfer: None,
            goals: Vec::new(),
            upstream: primary.map(Upstream::new),
            has_synced: false,
            link_socket: None,
            failover: None,
            orders: VecDeque::new(),
            counts: Counts::default(),
            misfits: Misfits::default(),
            transfers: 0,
        };
        Self { state: Mutex::new(state), gate, hub, persistence, environment }
    }

    /// The hub and the keeper may be called under this lock, but not the configuration.
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.gate.is_replica.load(SeqCst)
    }

    pub(super) fn set_replica(&self, is_replica: bool) {
        self.gate.is_replica.store(is_replica, SeqCst);
    }

    /// Whether clients' writes must wait: for a demotion, a failover or the end of a full sync.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.gate.write_holds.load(SeqCst) != 0
    }

    pub(super) fn hold_writes(&self, holds: bool) {
        match holds {
            true => self.gate.write_holds.fetch_or(LINK_HOLD, SeqCst),
            false => self.gate.write_holds.fetch_and(!LINK_HOLD, SeqCst),
        };
    }

    /// Ends the hold that [`Self::order`] began for a demotion.
    pub(super) fn end_demotion(&self) {
        self.gate.write_holds.fetch_sub(DEMOTION_HOLD, SeqCst);
    }

    /// Those that are online, and within `min-replicas-max-lag`.
    pub fn good_replicas(&self) -> usize {
        self.gate.good_replicas.load(SeqCst)
    }

    pub(super) fn set_good_replicas(&self, count: usize) {
        if self.good_replicas() != count {
            self.gate.good_replicas.store(count, SeqCst);
        }
    }
}

impl State {
    pub fn offset(&self) -> u64 {
        self.backlog.end()
    }

    pub fn is_link_down(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.link != LinkState::Up)
    }

    /// Returns whether there was a connection to break.
    pub fn break_link(&mut self) -> bool {
        self.link_socket.take().is_some_and(|socket| socket.shutdown(Shutdown::Both).is_ok())
    }

    /// Their cores close them on the next turn.
    pub fn drop_replicas(&mut self) {
        self.replicas.clear();
        self.next_transfer = None;
        self.breaks += 1;
    }

    /// Goes on under another id. The replicas learn it when they come back.
    pub fn branch(&mut self, id: Option<String>) {
        let old = std::mem::replace(&mut self.id, id.unwrap_or_else(new_id));
        self.previous = Some((old, self.offset())).filter(|_| self.is_recording);
        self.drop_replicas();
    }

    /// Starts a primary's history, or else one that nobody shares and that is not recorded.
    pub fn restart(&mut self, id: Option<String>, offset: u64) {
        self.is_recording = id.is_some();
        (self.id, self.previous) = (id.unwrap_or_else(new_id), None);
        (self.backlog, self.last_write_offset) = (Backlog::at(offset), offset);
        self.drop_replicas();
    }
}
