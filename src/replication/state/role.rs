//! This server's role: the primary that it follows, and the requests to change that.
//!
//! The link's thread carries a request out. A method that takes `on_accept` calls it only if the
//! request is accepted, and the link's thread runs the closure that it returns once the role has
//! changed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use shardkeep_commands::{Error, Result};
use shardkeep_config::Address;
use shardkeep_engine::Listener;

use super::{DEMOTION_HOLD, Replication, State};

/// The primary that this server follows.
#[derive(Clone)]
pub struct Upstream {
    pub address: Address,
    pub link: LinkState,
    pub last_heard: Instant,
    /// `None` if the link has never been up.
    pub down_since: Option<Instant>,
    pub last_error: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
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

/// A change of role or of all data, for the link's thread to carry out.
pub enum Order {
    Follow(Address),
    Lead,
    Failover(Failover),
    AbortFailover,
    /// With the place for why it failed.
    Reload(Reload, Arc<OnceLock<String>>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reload {
    NewDump,
    OldDump,
    Log,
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

impl Upstream {
    pub(in crate::replication) fn new(address: Address) -> Self {
        Self {
            address,
            link: LinkState::Down,
            last_heard: Instant::now(),
            down_since: None,
            last_error: String::new(),
        }
    }
}

impl State {
    fn check_no_failover(&self) -> Result {
        match self.failover {
            Some(_) => Err(Error::new("ERR REPLICAOF not allowed while failing over.")),
            None => Ok(()),
        }
    }
}

impl Replication {
    pub fn is_link_down(&self) -> bool {
        self.lock().is_link_down()
    }

    pub fn awaits_first_sync(&self) -> bool {
        let state = self.lock();
        state.upstream.is_some() && !state.has_synced
    }

    /// Returns whether there was a connection to the primary. The link makes a new one.
    pub fn break_link(&self) -> bool {
        self.lock().break_link()
    }

    /// DEBUG CHANGE-REPL-ID: no replica can resume from the history so far.
    pub fn change_id(&self) {
        let mut state = self.lock();
        (state.id, state.previous) = (super::new_id(), None);
    }

    /// Fails as [`Self::promote`] and [`Self::follow`] do during a failover.
    pub fn check_no_failover(&self) -> Result {
        self.lock().check_no_failover()
    }

    /// REPLICAOF NO ONE.
    pub fn promote<Done: FnOnce() + Send + 'static>(
        &self,
        on_accept: impl FnOnce() -> Done,
    ) -> Result {
        let mut state = self.lock();
        state.check_no_failover()?;
        self.order(&mut state, Order::Lead, on_accept());
        Ok(())
    }

    /// REPLICAOF. Returns false, and does nothing, if `primary` is followed already.
    pub fn follow<Done: FnOnce() + Send + 'static>(
        &self,
        primary: Address,
        on_accept: impl FnOnce() -> Done,
    ) -> Result<bool> {
        let mut state = self.lock();
        state.check_no_failover()?;
        if state.orders.is_empty()
            && state.upstream.as_ref().is_some_and(|it| it.address == primary)
        {
            return Ok(false);
        }
        self.order(&mut state, Order::Follow(primary), on_accept());
        Ok(true)
    }

    pub fn begin_failover(&self, plan: Failover) -> Result {
        let mut state = self.lock();
        let target = state.replicas.iter().find(|it| Some(&it.address) == plan.target.as_ref());
        let refusal = if state.failover.is_some() {
            "ERR FAILOVER already in progress."
        } else if self.is_replica() || !state.orders.is_empty() {
            "ERR FAILOVER is not valid when server is a replica."
        } else if state.replicas.is_empty() {
            "ERR FAILOVER requires connected replicas."
        } else if plan.is_forced && (plan.timeout.is_none() || plan.target.is_none()) {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        } else if plan.target.is_some() && target.is_none() {
            "ERR FAILOVER target HOST and PORT is not a replica."
        } else if target.is_some_and(|replica| !replica.is_online()) {
            "ERR FAILOVER target replica is not online."
        } else {
            state.failover = Some(FailoverStage::WaitingForReplica);
            self.order(&mut state, Order::Failover(plan), || {});
            return Ok(());
        };
        Err(Error::new(refusal))
    }

    pub fn abort_failover<Done: FnOnce() + Send + 'static>(
        &self,
        on_accept: impl FnOnce() -> Done,
    ) -> Result {
        let mut state = self.lock();
        state.failover.ok_or(Error::new("ERR No failover in progress."))?;
        self.order(&mut state, Order::AbortFailover, on_accept());
        Ok(())
    }

    /// PSYNC FAILOVER: the primary, whose history is `id`, hands its role to this server.
    pub fn take_over<Done: FnOnce() + Send + 'static>(
        &self,
        id: &[u8],
        on_accept: impl FnOnce() -> Done,
    ) -> Result {
        let mut state = self.lock();
        if state.upstream.is_none() {
            return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
        } else if id != state.id.as_bytes() {
            return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
        }
        self.order(&mut state, Order::Lead, on_accept());
        Ok(())
    }

    /// DEBUG RELOAD or LOADAOF. The closure gets the outcome.
    pub fn reload<Done: FnOnce(Result) + Send + 'static>(
        &self,
        what: Reload,
        on_accept: impl FnOnce() -> Done,
    ) -> Result {
        let mut state = self.lock();
        if state.failover.is_some() {
            return Err(Error::new("ERR The data cannot be reloaded while failing over."));
        }
        let (failure, done) = (Arc::new(OnceLock::<String>::new()), on_accept());
        self.order(&mut state, Order::Reload(what, failure.clone()), move || {
            done(failure.get().map_or(Ok(()), |cause| Err(format!("ERR {cause}").into())))
        });
        Ok(())
    }

    /// A demotion holds writes from now on, since the link's thread may take a while to get to it.
    fn order(&self, state: &mut State, order: Order, done: impl FnOnce() + Send + 'static) {
        if order.is_demotion() {
            self.gate.write_holds.fetch_add(DEMOTION_HOLD, SeqCst);
        }
        state.orders.push_back((order, Box::new(done)));
        state.break_link();
        self.environment.ring(Listener::Link);
    }

    pub(in crate::replication) fn has_orders(&self) -> bool {
        !self.lock().orders.is_empty()
    }

    pub(in crate::replication) fn set_link(&self, link: LinkState) {
        self.lock().upstream.iter_mut().for_each(|upstream| upstream.link = link);
    }
}
