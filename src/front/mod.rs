//! One core's connections: it parses their commands into a batch, submits it, and sends the replies
//! once the commit point has passed.
//!
//! A connection has commands in one batch at a time. So batches can be answered in any order, and a
//! command that needs the earlier ones finished simply waits in the input until they are.

mod access;
mod admission;
mod answering;
mod client;
mod client_memory;
mod commands;
mod draft;
mod early;
mod floor;
mod histogram;
mod hot_keys;
mod input;
mod intake;
mod moving;
mod observer;
mod pace;
mod post;
mod pubsub;
mod redirect;
mod sample;
mod scripts;
mod secrets;
mod stats;
mod timers;
mod tracking;
mod transaction;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use access::Login;
use client::{Client, Clients, Handle, Phase};
use draft::{Draft, Submitted};
use observer::Observer;
pub use post::Post;
use pubsub::Subscribers;
pub use sample::{CommandSample, CoreSample};
use shardkeep_aof::ShardId;
use shardkeep_commands::acl::Users;
use shardkeep_commands::{Event, Scripting};
use shardkeep_config::Config;
use shardkeep_engine::{Environment, Listener};
use shardkeep_runtime::{Crew, Service, SocketEvent, Sockets, Token};
use tracking::Trackers;

use crate::server::{Accepted, PauseScope, Server};

pub struct Front {
    id: ShardId,
    server: Arc<Server>,
    post: Arc<Post>,
    scripting: Arc<Scripting>,
    sockets: Sockets,
    clients: Clients,
    /// Copies that are brought up to date at the start of each turn.
    now: Instant,
    config: Arc<Config>,
    config_version: u64,
    sweeps_expired: bool,
    /// The users that the clients' logins were last brought in line with.
    followed_users: Users,
    pause: Option<(PauseScope, Instant)>,
    floor: floor::Floor,
    draft: Draft,
    pace: pace::Pace,
    submitted: VecDeque<Submitted>,
    /// Clients whose next command must wait. They are tried again on every turn.
    held: Vec<Handle>,
    evictions_awaited_since: Option<Instant>,
    departures: moving::Departures,
    subscribers: Subscribers,
    trackers: Trackers,
    observer: Observer,
    timers: timers::Timers,
    stats: stats::CoreStats,
}

impl Front {
    pub fn new(id: ShardId, server: Arc<Server>, post: Arc<Post>, sockets: Sockets) -> Self {
        Self {
            id,
            config_version: server.configuration.version(),
            config: server.configuration.get(),
            sweeps_expired: server.hub.settings().sweeps_expired,
            followed_users: server.configuration.get().users.clone(),
            scripting: server.hub.settings().scripting.clone(),
            subscribers: Subscribers::new(server.hub.settings().subscriptions.clone()),
            trackers: Trackers::new(id, server.clone(), post.clone()),
            observer: Observer::new(id, server.clone(), post.clone()),
            server,
            post,
            sockets,
            clients: Clients::default(),
            now: Instant::now(),
            pause: None,
            floor: Default::default(),
            draft: Draft::default(),
            pace: Default::default(),
            submitted: VecDeque::new(),
            held: Vec::new(),
            evictions_awaited_since: None,
            departures: Default::default(),
            timers: Default::default(),
            stats: Default::default(),
        }
    }

    pub fn add_client(&mut self, mut accepted: Accepted) {
        // It may have come after a change that this turn has not seen.
        self.refresh();
        let (login, tls) = (Login::initial(&self.config.users), accepted.tls.take());
        let (client, socket) = Client::new(self.id, accepted, login, self.now);
        tracing::debug!("Accepted {}", client.address);
        let token = self.sockets.add(socket, tls);
        self.clients.insert(token, client);
        self.clients.mark_writable(token);
        self.stats.connections += 1;
    }

    fn close(&mut self, token: Token) {
        if self.floor.is_closed() && self.puts_off_closing(token) {
            return;
        }
        self.stop_pushes(token);
        self.cancel_timeout(token);
        let client = self.clients.remove(token);
        client.cease_as_target();
        self.uncount_client(&client);
        tracing::debug!("Closed {}", client.address);
        if client.is_replica {
            self.server.replication.remove_replica(client.caller.client);
        }
        self.sockets.close(token);
        self.server.client_counts[client.home.index()].fetch_sub(1, Relaxed);
    }

    /// Ends all that a client is sent unasked: subscriptions, tracking and MONITOR.
    fn stop_pushes(&mut self, token: Token) {
        self.trackers.stop(&mut self.clients[token]);
        self.observer.remove_monitor(&mut self.clients[token]);
        self.subscribers.unsubscribe_all(&mut self.clients, token);
    }

    fn refresh(&mut self) {
        self.now = Instant::now();
        self.pause = self.server.pause.current(self.now);
        let version = self.server.configuration.version();
        if std::mem::replace(&mut self.config_version, version) != version {
            self.config = self.server.configuration.get();
            self.sweeps_expired = self.server.hub.settings().sweeps_expired;
        }
        self.observer.refresh(&self.config);
        self.stats.keeps_run_times = self.config.latency_tracking;
    }

    fn take_in_news(&mut self) {
        self.reap_sockets();
        self.refresh();
        self.post.collect(self.id).into_iter().for_each(|letter| letter(self));
        self.follow_users();
        self.run_timers();
        self.server.hub.begin_due_syncs();
    }

    fn reap_sockets(&mut self) {
        let (clients, stats, mut gone) = (&mut self.clients, &mut self.stats, Vec::new());
        self.sockets.reap(|token, event| match event {
            SocketEvent::Received(bytes) => {
                stats.input_bytes += bytes.len() as u64;
                let client = &mut clients[token];
                client.totals.input_bytes += bytes.len() as u64;
                client.input.extend(bytes);
                clients.mark_readable(token);
            }
            SocketEvent::Sent => clients.mark_writable(token),
            // What it sent before it stopped is still run, unless it is waiting for a key.
            SocketEvent::Ended if !matches!(clients[token].phase, Phase::Blocked(_)) => {
                clients[token].has_ended = true;
                clients.mark_readable(token);
            }
            SocketEvent::Ended | SocketEvent::Failed => gone.push(clients.handle(token)),
        });
        for handle in gone {
            self.clients.find(handle).inspect(|token| self.close(*token));
        }
    }

    /// Sends the events and the replies that have committed, in ticket order.
    fn deliver_committed(&mut self) {
        // A batch that gets ready after this may have events ahead of it that are not taken here.
        for submitted in &mut self.submitted {
            submitted.was_ready = submitted.batch.is_ready(&self.server.hub);
        }
        for (ticket, events) in self.server.hub.take_events(self.id) {
            self.answer_ready_batches(|submitted| !submitted.batch.follows(ticket));
            self.clients.pushes_lead = true;
            self.deliver_events(&events);
            self.clients.pushes_lead = false;
        }
        self.answer_ready_batches(|submitted| submitted.was_ready);
        self.answer_early_reads();
        // Another core may have filled the table.
        self.trackers.finish_events(&mut self.clients, &self.config);
    }

    fn deliver_events(&mut self, events: &[Event]) {
        for event in events {
            match event {
                Event::Message { channel, payload, sharded } => {
                    self.subscribers.deliver(&mut self.clients, channel, payload, *sharded)
                }
                Event::Served(waiter) if waiter.client().core == self.id => {
                    waiter.commit();
                    self.clients
                        .by_number(waiter.client().number)
                        .inspect(|token| self.wake_if_served(*token));
                }
                Event::Served(_) => {}
                Event::Cache(event) => self.trackers.note(&mut self.clients, event),
            }
        }
        self.trackers.finish_events(&mut self.clients, &self.config);
    }

    /// Starts sending for every client that has output, and closes those that are done.
    fn flush(&mut self) {
        while let Some(token) = self.clients.next_writable() {
            let (unread_bytes, client) = (self.unread_bytes(token), &mut self.clients[token]);
            if client.exceeds_output_limit(unread_bytes, &self.config, self.now) {
                tracing::warn!(
                    "Closing {}: {unread_bytes} bytes of replies exceed client-output-buffer-limit",
                    client.address
                );
                self.stats.output_limit_closes += 1;
                self.close(token);
            } else if unread_bytes == 0 && matches!(client.phase, Phase::Closing) {
                self.close(token);
            } else if self.review_client_memory(token) {
                let client = &mut self.clients[token];
                let before = client.pending_bytes();
                self.sockets.send_spliced(token, &mut client.output, &mut client.splices);
                let sent_bytes = (before - client.pending_bytes()) as u64;
                self.stats.output_bytes += sent_bytes;
                client.totals.output_bytes += sent_bytes;
                if client.is_backed_up && !intake::is_backed_up(unread_bytes, &self.config) {
                    self.clients.mark_readable(token);
                }
                self.review_place(token);
            }
        }
        self.review_floor();
        self.move_clients();
    }

    fn ring_self(&self) {
        self.server.host.ring(Listener::Core(self.id));
    }
}

impl Service for Front {
    fn sockets(&mut self) -> &mut Sockets {
        &mut self.sockets
    }

    fn turn(&mut self, crew: &mut Crew) {
        self.take_in_news();
        // A message that was published before a command arrived goes ahead of that command's reply.
        self.deliver_committed();

        self.take_in_commands();
        let may_reclaim = self.pause.is_none();
        crew.work(self, may_reclaim);
        self.deliver_committed();
        self.flush();
        if self.clients.has_readable() {
            self.ring_self();
        }
    }

    fn step_aside(&mut self) -> bool {
        self.try_step_aside()
    }

    fn come_back(&mut self) {
        self.post.roster.set_aside(self.id, false);
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn deadline(&self) -> Instant {
        let next = self.timers.next();
        let sync_round = self.server.hub.time_to_sync_round().map(|time| Instant::now() + time);
        self.pause.map(|(_, until)| until).into_iter().chain(sync_round).fold(next, Instant::min)
    }
}
