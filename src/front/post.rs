//! Sends work to a core from another thread. It is for what is rare: new connections, the keeper's
//! answers, and commands that look at every core's clients.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::{Mutex, RwLock};
use shardkeep_aof::ShardId;
use shardkeep_engine::{Environment, Listener};

use super::Front;
use super::client_memory::ClientMemory;
use super::floor::Line;
use super::hot_keys::HotKeys;
use super::moving::Roster;
use super::sample::CoreSample;
use crate::server::Server;

type Letter = Box<dyn FnOnce(&mut Front) + Send>;

#[derive(Default)]
struct Mailbox {
    has_letters: AtomicBool,
    letters: Mutex<Vec<Letter>>,
}

pub struct Post {
    server: Arc<Server>,
    mailboxes: Vec<Mailbox>,
    /// Read while a letter goes to all cores, and written while a client changes cores.
    rounds: RwLock<()>,
    pub(super) roster: Roster,
    pub(super) line: Line,
    pub(super) hot_keys: HotKeys,
    pub(super) client_memory: ClientMemory,
}

impl Post {
    pub fn new(server: Arc<Server>) -> Self {
        let mailboxes = (0..server.hub.shard_count()).map(|_| Mailbox::default()).collect();
        let (rounds, roster) = (RwLock::new(()), Roster::new(server.hub.shard_count()));
        Self {
            server,
            mailboxes,
            rounds,
            roster,
            line: Line::default(),
            hot_keys: HotKeys::default(),
            client_memory: ClientMemory::default(),
        }
    }

    /// Letters from one thread to one core arrive in order.
    pub fn send(&self, core: ShardId, letter: impl FnOnce(&mut Front) + Send + 'static) {
        let mailbox = &self.mailboxes[core.index()];
        let mut letters = mailbox.letters.lock();
        letters.push(Box::new(letter));
        mailbox.has_letters.store(true, Release);
        drop(letters);
        self.server.host.ring(Listener::Core(core));
    }

    /// Runs `then` on a core, with what that core says about itself.
    pub fn sample(&self, core: ShardId, then: impl FnOnce(CoreSample) + Send + 'static) {
        self.send(core, move |front| then(front.sample()));
    }

    /// Runs `ask` on every core, and then `then` with their answers on the last of them.
    pub(super) fn ask_all<T: Send + 'static>(
        &self,
        ask: impl Fn(&mut Front) -> T + Send + Sync + 'static,
        then: impl FnOnce(Vec<T>) + Send + 'static,
    ) {
        let (count, _round) = (self.mailboxes.len(), self.rounds.read());
        let shared = Arc::new((ask, Mutex::new((Vec::new(), then))));
        for (core, shared) in ShardId::all(count).zip(std::iter::repeat_n(shared, count)) {
            self.send(core, move |front| {
                let answer = shared.0(front);
                shared.1.lock().0.push((core, answer));
                if let Some((_, state)) = Arc::into_inner(shared) {
                    let (mut answers, then) = state.into_inner();
                    answers.sort_by_key(|(core, _)| *core);
                    then(answers.into_iter().map(|(_, answer)| answer).collect());
                }
            });
        }
    }

    /// Sends a client from one core to another, in the letter that `pack` makes. Each letter to all
    /// cores still finds it exactly once: one sent before has been read at `from` and is ahead of it
    /// at `to`, and one sent after is behind it. False if `from` must read its letters first.
    pub(super) fn hand_over<L: FnOnce(&mut Front) + Send + 'static>(
        &self,
        from: ShardId,
        to: ShardId,
        pack: impl FnOnce() -> L,
    ) -> bool {
        let _no_round = self.rounds.write();
        let is_read = !self.mailboxes[from.index()].has_letters.load(Acquire);
        is_read.then(|| self.send(to, pack())).is_some()
    }

    /// For a change of role, from a thread that is no core. Returns once each core has submitted all
    /// that it admitted before, and has ended the waits that a replica cannot fulfil.
    pub fn fence(&self) {
        let (passed, all_passed) = std::sync::mpsc::channel();
        let pass = |front: &mut Front| {
            let tokens: Vec<_> = front.clients.iter().map(|(token, _)| token).collect();
            tokens.into_iter().for_each(|token| front.unblock_or_redirect(token));
        };
        self.ask_all(pass, move |_| _ = passed.send(()));
        _ = all_passed.recv();
    }

    #[inline]
    pub(super) fn collect(&self, core: ShardId) -> Vec<Letter> {
        let mailbox = &self.mailboxes[core.index()];
        if !mailbox.has_letters.load(Acquire) {
            return Vec::new();
        }
        let mut letters = mailbox.letters.lock();
        mailbox.has_letters.store(false, Release);
        std::mem::take(&mut letters)
    }
}
