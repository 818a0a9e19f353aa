//! Follows a primary, and changes the server's role.
//!
//! One thread does both, so a role changes only while nothing of a primary's is being applied.

use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use shardkeep_client::without_arguments;
use shardkeep_config::{Address, OnPropagationError};
use shardkeep_engine::Listener;

use super::apply::Applier;
use super::connection::{Break, Connection};
use super::{full_sync, reload};
use crate::replication::state::{
    Failover, FailoverStage, LinkState, OWN_CAPABILITY, Order, Reload, Upstream,
};
use crate::server::Server;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
const IDLE_INTERVAL: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// The pause before another try grows up to these. A full sync costs the primary much more than a
/// connection does, so that pause also grows faster.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_BEFORE_SYNC: Duration = Duration::from_secs(60);
/// After a sync that only an operator can make loadable.
const PAUSES_AFTER_REFUSAL: RangeInclusive<Duration> =
    Duration::from_secs(15)..=Duration::from_secs(300);

pub struct Link<'a> {
    server: &'a Server,
    /// Returns once every core has submitted what it admitted until now.
    fence: &'a dyn Fn(),
    /// The database that the stream has selected.
    db: u32,
    pause: Duration,
}

/// `lasted` is for a link that was up.
fn next_pause(last: Duration, cause: &Break, lasted: Option<Duration>) -> Duration {
    let (growth, longest) = match cause {
        Break::Beyond(_) => {
            return (2 * last).clamp(*PAUSES_AFTER_REFUSAL.start(), *PAUSES_AFTER_REFUSAL.end());
        }
        Break::Diverged(_) | Break::Sync(_) => (8, LONGEST_PAUSE_BEFORE_SYNC),
        _ => (2, LONGEST_PAUSE),
    };
    if lasted.is_some_and(|time| time > longest) { FIRST_PAUSE } else { longest.min(growth * last) }
}

impl<'a> Link<'a> {
    pub fn new(server: &'a Server, fence: &'a dyn Fn()) -> Self {
        Self { server, fence, db: 0, pause: FIRST_PAUSE }
    }

    /// The life of the link's thread.
    pub fn run(mut self) {
        while self.server.persistence.is_loading() {
            std::thread::sleep(5 * POLL_INTERVAL);
        }
        self.server.hub.allow_replica_eviction(self.server.replication.is_replica());
        loop {
            let mut state = self.server.replication.lock();
            let order = state.orders.pop_front();
            let primary = state.upstream.as_ref().map(|upstream| upstream.address.clone());
            drop(state);
            match (order, primary) {
                (Some((order, done)), _) => {
                    self.obey(order);
                    done();
                }
                (None, Some(address)) => self.follow(&address),
                (None, None) => self.server.host.link_bell.wait(IDLE_INTERVAL),
            }
        }
    }

    fn obey(&mut self, order: Order) {
        self.pause = FIRST_PAUSE;
        let is_demotion = order.is_demotion();
        match order {
            Order::Follow(address) => self.demote(address),
            Order::Lead => self.promote(),
            Order::Failover(failover) => self.fail_over(failover),
            Order::AbortFailover => self.abort_failover("FAILOVER ABORT was given"),
            Order::Reload(what, failure) => {
                if let Err(error) = self.reload(what) {
                    _ = failure
                        .set(format!("The data stands, since it cannot be reloaded: {error}"));
                }
            }
        }
        if is_demotion {
            self.server.replication.end_demotion();
            self.server.hub.ring_cores();
        }
    }

    /// Waits until all that the cores have admitted has committed, and is in the stream.
    fn settle(&self) {
        (self.fence)();
        let hub = &self.server.hub;
        let ticket = hub.await_newest(Listener::Link);
        while !hub.is_committed(ticket) {
            self.server.host.link_bell.wait(IDLE_INTERVAL);
        }
        self.wait_for_feeder();
    }

    /// Runs `work` while nothing writes, expires or is evicted.
    fn at_rest<T>(&self, work: impl FnOnce() -> T) -> T {
        let Server { hub, replication, .. } = self.server;
        replication.hold_writes(true);
        hub.set_following(true);
        hub.allow_replica_eviction(false);
        self.settle();
        let outcome = work();
        hub.allow_replica_eviction(replication.is_replica());
        hub.set_following(replication.is_replica());
        replication.hold_writes(false);
        hub.ring_cores();
        outcome
    }

    fn reload(&self, what: Reload) -> anyhow::Result<()> {
        self.at_rest(|| {
            reload::reload(self.server, what)?;
            let has_log = self.server.configuration.get().appendonly;
            if what == Reload::OldDump || (what == Reload::Log && !has_log) {
                // The stream does not lead to this data.
                let mut state = self.server.replication.lock();
                let offset = state.offset();
                self.server.hub.set_feeding(false);
                state.restart(None, offset);
            }
            Ok(())
        })
    }

    fn wait_for_feeder(&self) {
        while !self.server.hub.is_feed_idle() {
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Writes are held meanwhile.
    fn demote(&mut self, address: Address) {
        let Server { hub, replication, .. } = self.server;
        tracing::info!("This server is now a replica of {address}");
        // The stream must end with this server's last write, for the primary to go on from there.
        hub.set_following(true);
        self.settle();
        self.server.note_primary(Some(address.clone()));
        let mut state = replication.lock();
        hub.set_feeding(false);
        replication.set_replica(true);
        state.upstream = Some(Upstream::new(address));
        state.drop_replicas();
        drop(state);
        hub.allow_replica_eviction(true);
        (self.fence)();
    }

    fn promote(&mut self) {
        let Server { hub, replication, .. } = self.server;
        if !replication.is_replica() {
            return;
        }
        hub.allow_replica_eviction(false);
        if !self.server.configuration.get().replica_ignore_maxmemory {
            self.settle();
        }
        self.server.note_primary(None);
        let mut state = replication.lock();
        (state.upstream, state.has_synced) = (None, false);
        if hub.may_lack_keys() {
            // A replica that went on from the old stream would keep what was evicted here.
            let offset = state.offset();
            state.restart(None, offset);
            hub.forget_evictions();
        } else {
            state.branch(None);
        }
        hub.set_feeding(state.is_recording);
        hub.set_following(false);
        replication.set_replica(false);
        tracing::info!("This server is now a primary, from offset {} on", state.offset());
    }

    fn fail_over(&mut self, Failover { target, timeout, is_forced }: Failover) {
        let (Server { hub, replication, .. }, start) = (self.server, Instant::now());
        if replication.is_replica() {
            tracing::warn!("The failover is called off: a REPLICAOF came before it");
            return self.end_failover();
        }
        replication.hold_writes(true);
        hub.set_following(true);
        self.settle();
        // Asking for confirmations would move the end of the stream, so this waits for the next.
        let goal = Some(replication.lock().offset());
        let chosen = loop {
            let state = replication.lock();
            let ready = state.replicas.iter().filter(|it| it.is_online() && it.applied >= goal);
            let mut addresses = ready.map(|replica| &replica.address);
            let found = addresses.find(|it| target.as_ref().is_none_or(|target| target == *it));
            if !state.orders.is_empty() {
                return;
            } else if found.is_some() || timeout.is_some_and(|limit| start.elapsed() >= limit) {
                break found.cloned().or(target.filter(|_| is_forced));
            }
            drop(state);
            std::thread::sleep(POLL_INTERVAL);
        };
        let Some(address) = chosen else {
            return self.abort_failover("no replica caught up in time");
        };
        replication.lock().failover = Some(FailoverStage::HandingOver);
        self.demote(address);
    }

    fn abort_failover(&mut self, cause: &str) {
        if self.server.replication.lock().failover.is_some() {
            tracing::warn!("The failover is called off: {cause}");
            self.promote();
            self.server.hub.set_following(false);
            self.end_failover();
        }
    }

    fn end_failover(&self) {
        self.server.replication.lock().failover = None;
        self.server.replication.hold_writes(false);
        self.server.hub.ring_cores();
    }

    /// One connection, and the pause after it.
    fn follow(&mut self, address: &Address) {
        let start = Instant::now();
        let Err(cause) = self.stream_from(address);
        if let Break::Diverged(cause) = &cause {
            self.stop_if_told_to(cause);
        }
        self.wait_for_feeder();
        let mut state = self.server.replication.lock();
        state.break_link();
        if let Break::Diverged(_) = cause {
            state.counts.failures += 1;
            state.restart(None, 0);
        }
        let (is_ordered, text) = (!state.orders.is_empty(), cause.to_string());
        let upstream = state.upstream.as_mut().expect("only this thread changes the role");
        let was_up = std::mem::replace(&mut upstream.link, LinkState::Down) == LinkState::Up;
        if was_up {
            upstream.down_since = Some(Instant::now());
        }
        let is_news = std::mem::replace(&mut upstream.last_error, text.clone()) != text;
        drop(state);
        let is_costly = matches!(cause, Break::Diverged(_) | Break::Sync(_) | Break::Beyond(_));
        if is_costly || (is_news && !is_ordered) {
            tracing::warn!("The link to {address} is down: {cause}");
        }
        if let Break::Refused { command: "PSYNC", .. } = cause {
            self.abort_failover(&text);
        }
        self.pause = next_pause(self.pause, &cause, was_up.then(|| start.elapsed()));
        let end = Instant::now() + self.pause;
        while let Some(left) = end
            .checked_duration_since(Instant::now())
            .filter(|_| !self.server.replication.has_orders())
        {
            self.server.host.link_bell.wait(left);
        }
    }

    /// `propagation-error-behavior`. No dump is saved, since the data is no longer the primary's.
    fn stop_if_told_to(&self, cause: &str) {
        let behavior = self.server.configuration.get().propagation_error_behavior;
        if behavior != OnPropagationError::Ignore {
            tracing::error!(
                "Stopping, because propagation-error-behavior is {}, and the primary sent what \
                 cannot be applied: {cause}",
                behavior.as_str()
            );
            self.server.halt(true);
        }
    }

    fn stream_from(&mut self, address: &Address) -> Result<Infallible, Break> {
        self.server.replication.set_link(LinkState::Connecting);
        let mut connection = Connection::open(self.server, address)?;
        self.introduce(&mut connection)?;
        self.synchronise(&mut connection)?;
        tracing::info!("The link to {address} is up");
        self.server.hub.set_relayed_db(self.db);
        let mut state = self.server.replication.lock();
        state.has_synced = true;
        if let Some(upstream) = &mut state.upstream {
            (upstream.link, upstream.last_error) = (LinkState::Up, String::new());
        }
        drop(state);
        Err(Applier::new(self.server, connection, &mut self.db).run())
    }

    fn introduce(&self, connection: &mut Connection) -> Result<(), Break> {
        let config = self.server.configuration.get();
        if let Some(password) = &config.masterauth {
            let user = Some(config.masteruser.as_bytes()).filter(|user| !user.is_empty());
            let words = [Some(&b"AUTH"[..]), user, Some(password.as_bytes())];
            let reply = connection.ask(&words.into_iter().flatten().collect::<Vec<_>>())?;
            if !reply.starts_with('+') {
                return Err(Break::Refused {
                    command: "AUTH",
                    reply: without_arguments(&reply).into(),
                });
            }
        }
        let port = config.announced_port().to_string();
        let facts = [
            ("listening-port", port.as_str()),
            ("ip-address", &config.replica_announce_ip),
            ("capa", "eof"),
            ("capa", "psync2"),
            ("capa", OWN_CAPABILITY),
            // Valkey picks the RDB format by this, and an older one has no field expiry.
            ("version", "9.0.0"),
        ];
        for (name, value) in facts.into_iter().filter(|(_, value)| !value.is_empty()) {
            // A primary may refuse what it does not know.
            connection.ask(&[b"REPLCONF", name.as_bytes(), value.as_bytes()])?;
        }
        Ok(())
    }

    /// PSYNC, and the full sync if the primary cannot go on from this server's offset.
    fn synchronise(&mut self, connection: &mut Connection) -> Result<(), Break> {
        let state = self.server.replication.lock();
        let (is_recording, is_failover) = (state.is_recording, state.failover.is_some());
        let (id, next) = match is_recording {
            true => (state.id.clone(), (state.offset() + 1).to_string()),
            false => ("?".into(), "-1".into()),
        };
        drop(state);
        let words = [b"PSYNC", id.as_bytes(), next.as_bytes(), b"FAILOVER"];
        let reply = connection.ask(&words[..3 + usize::from(is_failover)])?;
        let words: Vec<_> = reply.split(' ').collect();
        let offset = words.get(2).and_then(|it| u64::try_from(it.parse::<i64>().ok()?).ok());
        if is_failover && reply.starts_with('+') {
            self.end_failover();
        }
        match (&words[..], offset) {
            (["+CONTINUE", rest @ ..], _) if is_recording => {
                if let Some(new) = rest.first().filter(|new| **new != id) {
                    self.server.replication.lock().branch(Some(new.to_string()));
                }
                Ok(())
            }
            (["+FULLRESYNC", id, _], Some(offset)) => self.sync_fully(connection, id, offset),
            _ => Err(Break::Refused { command: "PSYNC", reply }),
        }
    }

    fn sync_fully(
        &mut self,
        connection: &mut Connection,
        id: &str,
        offset: u64,
    ) -> Result<(), Break> {
        let (server, start) = (self.server, Instant::now());
        let file = full_sync::receive(server, connection)?;
        let (size, received) = (file.size().map_err(full_sync::failed)?, start.elapsed());
        self.db = full_sync::showing_life(connection, || {
            let (keyspaces, db) = full_sync::load(server, file)?;
            if self.server.replication.has_orders() {
                return Err(Break::Ordered);
            }
            server.replication.lock().drop_replicas();
            let install =
                || reload::install(server, keyspaces).map(|()| server.hub.forget_evictions());
            self.at_rest(install).map(|()| db).map_err(full_sync::failed)
        })?;
        server.replication.lock().restart(Some(id.to_owned()), offset);
        connection.restart_timeout();
        let (received, loaded) = (received.as_millis(), (start.elapsed() - received).as_millis());
        tracing::info!("Full sync: {size} bytes received in {received} ms, loaded in {loaded} ms");
        Ok(())
    }
}
