//! Moves connections off a core that has stepped aside for want of a CPU, and home again.
//!
//! Only a client that is between commands moves, and only one that nothing else knows by its core. It
//! moves when it is next active, so idle ones cost nothing. Its socket first stops receiving, and the
//! client is served as ever until that has happened. If it starts something that ties it to the core
//! meanwhile, or takes too long, it stays.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_runtime::{DetachedSocket, Token};

use super::Front;
use super::client::{Client, Handle, Phase};

/// A client that pipelines more commands than this gains more from any core than it loses by waiting.
const MOST_DEPTH: usize = 4;
/// More clients than this wait longer for one another than for a CPU, and take long to move.
const MOST_CLIENTS: usize = 256;
/// A client that reads only when it has sent everything would otherwise wait for ever.
const PATIENCE: Duration = Duration::from_millis(50);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// Each core that steps aside leaves the others more room, which they should get to notice.
const PAUSE_BETWEEN_CORES: Duration = Duration::from_millis(200);
/// Fewer threads get less of a machine that is overloaded, so most CPUs keep a serving core.
const SPARE_CPUS_DIVISOR: usize = 4;

/// Which cores are aside.
pub struct Roster {
    is_aside: Vec<AtomicBool>,
    least_serving: usize,
    cpus: usize,
    last_step: Mutex<Option<Instant>>,
}

impl Roster {
    pub fn new(cores: usize) -> Self {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            is_aside: (0..cores).map(|_| AtomicBool::new(false)).collect(),
            least_serving: (cores.min(cpus) - cores.min(cpus).div_ceil(SPARE_CPUS_DIVISOR)).max(1),
            cpus,
            last_step: Mutex::new(None),
        }
    }

    #[inline]
    pub fn is_aside(&self, core: ShardId) -> bool {
        self.is_aside[core.index()].load(Relaxed)
    }

    pub fn set_aside(&self, core: ShardId, is_aside: bool) {
        self.is_aside[core.index()].store(is_aside, Relaxed);
    }

    fn serving(&self) -> impl Iterator<Item = ShardId> {
        ShardId::all(self.is_aside.len()).filter(|core| !self.is_aside(*core))
    }

    fn try_step_aside(&self, core: ShardId, now: Instant) -> bool {
        let (mut last_step, serving) = (self.last_step.lock(), self.serving().count());
        let is_due =
            serving > self.cpus || last_step.is_none_or(|then| now >= then + PAUSE_BETWEEN_CORES);
        let may = is_due && serving > self.least_serving;
        if may {
            *last_step = Some(now);
            self.set_aside(core, true);
        }
        may
    }

    /// Where a client that is now on `core` belongs.
    #[inline]
    fn place_of(&self, client: &Client, core: ShardId) -> ShardId {
        if !self.is_aside(client.home) || client.depth > MOST_DEPTH {
            client.home
        } else if !self.is_aside(core) {
            core
        } else {
            let place = client.number() as usize % self.serving().count().max(1);
            self.serving().nth(place).unwrap_or(core)
        }
    }
}

/// A core's clients whose sockets are being stopped, each with the time at which it gives up.
#[derive(Default)]
pub struct Departures(Vec<(Handle, Instant)>);

impl Client {
    /// Whether anything may look for it on this core.
    fn is_tied(&self) -> bool {
        self.is_subscribed()
            || self.tracking.is_some()
            || self.as_target.is_some()
            || self.is_monitor
            || self.introduction.is_some()
            || self.is_replica
            || self.is_held
            || self.is_in_line
            || self.has_ended
            || !matches!(self.phase, Phase::Ready | Phase::InBatch)
    }
}

impl Front {
    pub(super) fn try_step_aside(&mut self) -> bool {
        self.server.client_counts[self.id.index()].load(Relaxed) <= MOST_CLIENTS
            && !self.pace.is_slow()
            && self.post.roster.try_step_aside(self.id, self.now)
    }

    /// For a client that has just been active.
    #[inline]
    pub(super) fn review_place(&mut self, token: Token) {
        let (client, roster) = (&mut self.clients[token], &self.post.roster);
        if roster.place_of(client, self.id) != self.id
            && self.now >= client.may_move_from
            && !client.is_tied()
        {
            client.may_move_from = self.now + PAUSE_AFTER_FAILURE;
            self.sockets.set_detaching(token, true);
            self.departures.0.push((self.clients.handle(token), self.now + PATIENCE));
        }
    }

    #[inline]
    pub(super) fn move_clients(&mut self) {
        if !self.departures.0.is_empty() {
            let mut departures = std::mem::take(&mut self.departures.0);
            departures.retain(|(handle, deadline)| {
                self.clients.find(*handle).is_some_and(|token| !self.settle_move(token, *deadline))
            });
            self.departures.0 = departures;
        }
    }

    /// Returns true once the client has gone, or is known to stay.
    #[cold]
    fn settle_move(&mut self, token: Token, deadline: Instant) -> bool {
        let (post, client) = (self.post.clone(), &self.clients[token]);
        let place = post.roster.place_of(client, self.id);
        let may_move = place != self.id && !client.is_tied() && !self.floor.is_closed();
        if may_move
            && matches!(client.phase, Phase::Ready)
            && client.pending_bytes() == 0
            && self.sockets.is_quiet(token)
        {
            let has_gone = post.hand_over(self.id, place, || {
                let (client, socket) = (self.clients.remove(token), self.sockets.detach(token));
                move |front: &mut Front| front.take_over(client, socket)
            });
            if has_gone {
                return true;
            }
        }
        let stays = !may_move || self.now >= deadline;
        if stays {
            self.sockets.set_detaching(token, false);
        }
        stays
    }

    fn take_over(&mut self, mut client: Box<Client>, socket: DetachedSocket) {
        // One that pipelines only now and then would otherwise go to and fro.
        if client.depth <= MOST_DEPTH {
            client.may_move_from = self.now;
        }
        client.caller.client.core = self.id;
        let token = self.sockets.attach(socket);
        self.clients.insert(token, *client);
        self.clients.mark_readable(token);
        self.stats.moved_clients += 1;
        // The users may have changed here before they did there.
        self.refresh();
        self.follow_user(token);
    }
}
