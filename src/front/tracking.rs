//! Client tracking: tells clients when keys that they may have cached change.
//!
//! Reads and changes reach a core as events, in the one order and once they have committed. Each
//! core keeps the table for its own clients. As in Redis, a key is the same in every database.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use shardkeep_aof::ShardId;
use shardkeep_commands::{CacheEvent, ClientId};
use shardkeep_config::Config;
use shardkeep_engine::{Environment, Listener};
use shardkeep_resp::{Protocol, Reply};

use super::Post;
use super::client::{Client, Clients, Phase};
use crate::server::Server;

/// How many keys a turn drops from a table that is over its limit, beside as many as it added.
const EVICTION_SLICE_KEYS: usize = 256;

type Key = Box<[u8]>;
/// The keys that are no longer valid. `None` is all of them.
type Stale = Option<Vec<Key>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    EveryRead,
    OptIn,
    OptOut,
    Broadcast,
}

/// A client that gets another's invalidations.
#[derive(Clone)]
pub struct Target {
    id: ClientId,
    /// With this, a tracker hears of a broken redirect before its next reply, however busy the
    /// target's core is.
    has_left: Arc<AtomicBool>,
}

pub struct Tracking {
    pub mode: Mode,
    /// It is not told of its own changes.
    pub no_loop: bool,
    pub redirect: Option<Target>,
    pub is_redirect_broken: bool,
    /// CLIENT CACHING has reversed the mode's default for the next command.
    pub has_chosen: bool,
    pub prefixes: BTreeSet<Key>,
}

/// A core's clients that have tracking on, and the keys that they have read.
pub struct Trackers {
    core: ShardId,
    server: Arc<Server>,
    post: Arc<Post>,
    /// How many of this core's clients have tracking on.
    count: usize,
    /// The numbers of those who read each key, sorted. Some may have stopped tracking since.
    readers: BTreeMap<Key, Vec<u64>>,
    item_count: usize,
    added_keys: usize,
    /// Eviction goes round the table from here.
    last_evicted: Key,
    by_prefix: BTreeMap<Key, BTreeSet<u64>>,
    /// What changed under each client's prefixes, to be sent at the end of the events.
    broadcasts: BTreeMap<(u64, Key), BTreeSet<Key>>,
}

impl Client {
    pub fn become_target(&mut self) -> Target {
        let id = self.caller.client;
        self.as_target.get_or_insert_with(|| Target { id, has_left: Arc::default() }).clone()
    }

    /// Before the client can see that its connection ends.
    pub fn cease_as_target(&self) {
        self.as_target.iter().for_each(|target| target.has_left.store(true, Release));
    }

    /// As CLIENT GETREDIR gives it.
    pub fn redirect_number(&self) -> i64 {
        let tracking = self.tracking.as_ref();
        tracking
            .map_or(-1, |tracking| tracking.redirect.as_ref().map_or(0, |it| it.id.number as i64))
    }

    pub fn set_caching_choice(&mut self, has_chosen: bool) {
        let Some(tracking) = &mut self.tracking else { return };
        tracking.has_chosen = has_chosen;
        self.caller.caches = match tracking.mode {
            Mode::EveryRead => true,
            Mode::OptIn => has_chosen,
            Mode::OptOut => !has_chosen,
            Mode::Broadcast => false,
        };
    }

    /// CLIENT CACHING holds for one command, or one transaction. Returns whether it has ended now.
    pub fn end_caching_choice(&mut self) -> bool {
        let ends =
            !self.transaction.is_open() && self.tracking.as_ref().is_some_and(|it| it.has_chosen);
        if ends {
            self.set_caching_choice(false);
        }
        ends
    }

    /// Whether it is to be told of a change that the client numbered `by` made.
    fn hears_of(&self, by: Option<u64>) -> bool {
        self.tracking
            .as_ref()
            .is_some_and(|tracking| !tracking.no_loop || by != Some(self.number()))
    }
}

impl Trackers {
    pub fn new(core: ShardId, server: Arc<Server>, post: Arc<Post>) -> Self {
        Self {
            core,
            server,
            post,
            count: 0,
            readers: BTreeMap::new(),
            item_count: 0,
            added_keys: 0,
            last_evicted: Key::default(),
            by_prefix: BTreeMap::new(),
            broadcasts: BTreeMap::new(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The pairs of a key and a client that has read it.
    pub fn item_count(&self) -> usize {
        self.item_count
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &Key> {
        self.by_prefix.keys()
    }

    /// Turns tracking on, or changes its options. Earlier prefixes stay.
    pub fn start(&mut self, client: &mut Client, mut tracking: Tracking) {
        for prefix in &tracking.prefixes {
            self.by_prefix.entry(prefix.clone()).or_default().insert(client.number());
        }
        if let Some(mut earlier) = client.tracking.take() {
            tracking.prefixes.append(&mut earlier.prefixes);
        } else {
            self.count += 1;
            self.server.hub.settings().subscriptions.add_tracker();
        }
        client.tracking = Some(Box::new(tracking));
        client.set_caching_choice(false);
        // The reads that follow in the same transaction have already run, untracked.
        if client.transaction.owes_data_replies() {
            let number = client.number();
            self.post.send(self.core, move |front| {
                front.trackers.invalidate(&mut front.clients, number, None)
            });
        }
    }

    pub fn stop(&mut self, client: &mut Client) {
        let Some(tracking) = client.tracking.take() else { return };
        client.caller.caches = false;
        for prefix in &tracking.prefixes {
            let numbers = self.by_prefix.get_mut(prefix);
            if numbers.is_some_and(|numbers| numbers.remove(&client.number()) && numbers.is_empty())
            {
                self.by_prefix.remove(prefix);
            }
        }
        self.count -= 1;
        self.server.hub.settings().subscriptions.remove_tracker();
        if self.count == 0 {
            self.forget_all_reads();
        }
    }

    pub fn note(&mut self, clients: &mut Clients, event: &CacheEvent) {
        match event {
            _ if self.count == 0 => {}
            CacheEvent::Read { client, keys } if client.core == self.core => {
                keys.iter().for_each(|key| self.remember_read(clients, key, client.number))
            }
            CacheEvent::Read { .. } => {}
            CacheEvent::Changed { key, by } => {
                self.forget_read(clients, key, *by);
                self.note_for_broadcast(clients, key, *by);
            }
            CacheEvent::Flushed => {
                self.forget_all_reads();
                let tracking = clients.iter().filter(|(_, client)| client.tracking.is_some());
                let numbers: Vec<_> = tracking.map(|(_, client)| client.number()).collect();
                numbers.into_iter().for_each(|number| self.invalidate(clients, number, None));
            }
        }
    }

    /// Follows each run of events.
    #[inline]
    pub fn finish_events(&mut self, clients: &mut Clients, config: &Config) {
        if self.count > 0 {
            for ((number, _), keys) in std::mem::take(&mut self.broadcasts) {
                self.invalidate(clients, number, Some(keys.into_iter().collect()));
            }
            self.keep_table_in_limit(clients, config);
        }
    }

    fn remember_read(&mut self, clients: &Clients, key: &Key, number: u64) {
        let readers = self.readers.entry(key.clone()).or_insert_with(|| {
            self.server.tracked_keys.fetch_add(1, Relaxed);
            self.added_keys += 1;
            Vec::with_capacity(1)
        });
        if let Err(place) = readers.binary_search(&number) {
            self.item_count -= readers.len();
            readers.insert(place, number);
            // Connections come and go, and must not pile up on a key that never changes.
            if readers.len() > 2 * self.count {
                readers.retain(|number| clients.by_number(*number).is_some());
            }
            self.item_count += readers.len();
        }
    }

    /// Tells those who read `key`, once.
    fn forget_read(&mut self, clients: &mut Clients, key: &Key, by: Option<u64>) {
        let Some(readers) = self.readers.remove(key) else { return };
        self.item_count -= readers.len();
        self.server.tracked_keys.fetch_sub(1, Relaxed);
        for number in readers {
            let wants_it = |client: &Client| {
                client.hears_of(by)
                    && client.tracking.as_ref().is_some_and(|it| it.mode != Mode::Broadcast)
            };
            if clients.by_number(number).is_some_and(|token| wants_it(&clients[token])) {
                self.invalidate(clients, number, Some(vec![key.clone()]));
            }
        }
    }

    fn forget_all_reads(&mut self) {
        let readers = std::mem::take(&mut self.readers);
        self.item_count = 0;
        self.server.tracked_keys.fetch_sub(readers.len(), Relaxed);
        if readers.len() > EVICTION_SLICE_KEYS {
            self.server.host.run_blocking(|_| drop(readers));
        }
    }

    fn note_for_broadcast(&mut self, clients: &Clients, key: &Key, by: Option<u64>) {
        let Trackers { by_prefix, broadcasts, .. } = self;
        for (prefix, numbers) in by_prefix.iter().filter(|(prefix, _)| key.starts_with(prefix)) {
            for number in numbers {
                if clients.by_number(*number).is_some_and(|token| clients[token].hears_of(by)) {
                    broadcasts.entry((*number, prefix.clone())).or_default().insert(key.clone());
                }
            }
        }
    }

    /// Only a core with more than its share evicts, or a full table on one would starve the others.
    fn keep_table_in_limit(&mut self, clients: &mut Clients, config: &Config) {
        let limit = config.tracking_table_max_keys;
        for _ in 0..EVICTION_SLICE_KEYS + std::mem::take(&mut self.added_keys) {
            let is_over_share = self.readers.len() > limit / config.shards;
            if limit == 0 || !is_over_share || self.server.tracked_keys.load(Relaxed) <= limit {
                return;
            }
            let Trackers { readers, last_evicted, .. } = self;
            let next =
                readers.range::<Key, _>(&*last_evicted..).next().or(readers.first_key_value());
            let Some(key) = next.map(|(key, _)| key.clone()) else { return };
            self.forget_read(clients, &key, None);
            self.last_evicted = key;
        }
        self.server.host.ring(Listener::Core(self.core));
    }

    fn invalidate(&self, clients: &mut Clients, number: u64, stale: Stale) {
        let Some(token) = clients.by_number(number) else { return };
        let client = &clients[token];
        let (id, Some(tracking)) = (client.caller.client, &client.tracking) else { return };
        match tracking.redirect.as_ref().map(|it| (it.id, it.has_left.load(Acquire))) {
            None if client.caller.protocol == Protocol::Resp2 => {}
            None => clients.push(token, |reply| write_invalidation(reply, &stale)),
            Some((target, true)) => break_redirect(clients, id, target),
            Some((target, _)) if target.core == self.core => {
                self.pass_on(clients, id, target, &stale)
            }
            Some((target, _)) => self.post.send(target.core, move |front| {
                front.trackers.pass_on(&mut front.clients, id, target, &stale)
            }),
        }
    }

    /// Runs on the core of `target`, to which `tracker` redirects.
    fn pass_on(&self, clients: &mut Clients, tracker: ClientId, target: ClientId, stale: &Stale) {
        let token = clients.by_number(target.number);
        let Some(token) = token.filter(|token| !matches!(clients[*token].phase, Phase::Closing))
        else {
            return self.post.send(tracker.core, move |front| {
                break_redirect(&mut front.clients, tracker, target)
            });
        };
        let client = &clients[token];
        if client.caller.protocol == Protocol::Resp3 || client.is_subscribed() {
            clients.push(token, |reply| write_invalidation(reply, stale));
        }
    }
}

fn break_redirect(clients: &mut Clients, tracker: ClientId, target: ClientId) {
    let Some(token) = clients.by_number(tracker.number) else { return };
    let Client { tracking: Some(tracking), caller, .. } = &mut clients[token] else {
        return;
    };
    tracking.is_redirect_broken |= tracking.redirect.as_ref().is_some_and(|it| it.id == target);
    if caller.protocol == Protocol::Resp3 {
        clients.push(token, |reply| {
            reply.push(2);
            reply.bulk("tracking-redir-broken");
            reply.integer(target.number as i64);
        });
    }
}

fn write_invalidation(reply: &mut Reply, stale: &Stale) {
    let label: &[&str] =
        if reply.is_resp3() { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
    reply.push(label.len() + 1);
    label.iter().for_each(|word| reply.bulk(word));
    match stale {
        Some(keys) => reply.bulks(keys),
        None => reply.null(),
    }
}
