//! What the cores, the feeder and the link share about replication: the stream with its history,
//! the replicas that read it, and the primary that it may come from.

mod backlog;
mod replicas;

use std::collections::VecDeque;
use std::net::Shutdown;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

pub use backlog::Backlog;
use parking_lot::{Mutex, MutexGuard};
pub use replicas::{Introduction, Replica, Stage, Transfer};
use shardkeep_config::Address;
use shardkeep_engine::{Environment, Listener};
use socket2::Socket;

use super::Server;

/// The lowest bit of [`Gate::write_holds`], and the unit of the count above it.
const LINK_HOLD: usize = 1;
const DEMOTION_HOLD: usize = 2;

pub struct Replication {
    state: Mutex<State>,
    gate: Gate,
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
    pub failover: Option<FailoverStage>,
    pub orders: VecDeque<(Order, Box<dyn FnOnce() + Send>)>,
    pub counts: Counts,
    transfers: u64,
}

/// The offset that covers a client's writes, once they are in the stream.
pub type Goal = Arc<OnceLock<u64>>;

#[derive(Default)]
pub struct Counts {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Commands from the primary that could not be applied.
    pub failures: u64,
}

pub struct Upstream {
    pub address: Address,
    pub link: Link,
    /// A second handle, to break the link from another thread.
    pub socket: Option<Socket>,
    pub last_heard: Instant,
    /// `None` if the link has never been up.
    pub down_since: Option<Instant>,
    pub last_error: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Down,
    Connecting,
    Syncing { read_bytes: u64, total_bytes: Option<u64> },
    Up,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailoverStage {
    WaitingForReplica,
    HandingOver,
}

/// A change of role, for the link's thread to carry out.
pub enum Order {
    Follow(Address),
    Lead,
    Failover(Failover),
    AbortFailover,
}

impl Order {
    pub fn is_demotion(&self) -> bool {
        matches!(self, Self::Follow(_) | Self::Failover(_))
    }
}

#[derive(Default)]
pub struct Failover {
    pub target: Option<Address>,
    pub timeout: Option<Duration>,
    pub is_forced: bool,
}

fn new_id() -> String {
    (0..40).map(|_| fastrand::digit(16)).collect()
}

impl Upstream {
    pub fn new(address: Address) -> Self {
        Self {
            address,
            link: Link::Down,
            socket: None,
            last_heard: Instant::now(),
            down_since: None,
            last_error: String::new(),
        }
    }
}

impl Replication {
    pub fn new(primary: Option<Address>) -> Self {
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
            failover: None,
            orders: VecDeque::new(),
            counts: Counts::default(),
            transfers: 0,
        };
        Self { state: Mutex::new(state), gate }
    }

    /// The hub and the keeper may be called under this lock, but not the configuration.
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.gate.is_replica.load(SeqCst)
    }

    pub fn set_replica(&self, is_replica: bool) {
        self.gate.is_replica.store(is_replica, SeqCst);
    }

    /// Whether clients' writes must wait: for a demotion, a failover or the end of a full sync.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.gate.write_holds.load(SeqCst) != 0
    }

    pub fn hold_writes(&self, holds: bool) {
        match holds {
            true => self.gate.write_holds.fetch_or(LINK_HOLD, SeqCst),
            false => self.gate.write_holds.fetch_and(!LINK_HOLD, SeqCst),
        };
    }

    /// Ends the hold that [`Server::order`] began for a demotion.
    pub fn end_demotion(&self) {
        self.gate.write_holds.fetch_sub(DEMOTION_HOLD, SeqCst);
    }

    /// Those that are online, and within `min-replicas-max-lag`.
    pub fn good_replicas(&self) -> usize {
        self.gate.good_replicas.load(SeqCst)
    }

    pub fn set_good_replicas(&self, count: usize) {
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
        self.upstream.as_ref().is_some_and(|upstream| upstream.link != Link::Up)
    }

    /// Returns whether there was a connection to break.
    pub fn break_link(&mut self) -> bool {
        let socket = self.upstream.as_mut().and_then(|upstream| upstream.socket.take());
        socket.is_some_and(|socket| socket.shutdown(Shutdown::Both).is_ok())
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

impl Server {
    /// `done` runs on the link's thread. A demotion holds writes from now on, since that thread may
    /// take a while to get to it.
    pub fn order(&self, state: &mut State, order: Order, done: impl FnOnce() + Send + 'static) {
        if order.is_demotion() {
            self.replication.gate.write_holds.fetch_add(DEMOTION_HOLD, SeqCst);
        }
        state.orders.push_back((order, Box::new(done)));
        state.break_link();
        self.host.ring(Listener::Link);
    }

    /// The goal for all that has committed. Replicas that are not known to have it are asked.
    pub fn replication_goal(&self) -> Goal {
        let (goal, is_idle) = (Goal::default(), self.hub.is_feed_idle());
        let mut state = self.replication.lock();
        if is_idle {
            goal.get_or_init(|| state.last_write_offset);
        }
        if !is_idle || state.count_confirmed(&goal, |it| it.applied) < state.replicas.len() {
            state.goals.push(goal.clone());
            self.host.ring(Listener::Feeder);
        }
        goal
    }

    /// Before the process exits: gives the replicas `shutdown-timeout` to take the last writes.
    pub(super) fn wait_for_replicas(&self) {
        let timeout = Duration::from_secs(self.configuration.get().shutdown_timeout_seconds);
        let (goal, start) = (self.replication_goal(), Instant::now());
        loop {
            let state = self.replication.lock();
            let online = state.replicas.iter().filter(|replica| replica.is_online());
            let expected = online.filter(|replica| replica.introduction.acknowledges).count();
            if state.count_confirmed(&goal, |it| it.applied) >= expected {
                return;
            } else if start.elapsed() >= timeout {
                return tracing::warn!("Stopping although a replica lacks the last writes");
            }
            drop(state);
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
