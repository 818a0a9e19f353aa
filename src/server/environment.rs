//! The real clocks, threads and memory behind the engine's `Environment`.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use shardkeep_engine::{Environment, Listener};
use shardkeep_process::Allocator;
use shardkeep_runtime::{Choice, Doorbell, take_errand};
use shardkeep_store::Garbage;

type Errand = Box<dyn FnOnce(&Host) + Send>;

/// Wakes a thread that is no core.
#[derive(Default)]
pub struct Bell {
    is_rung: Mutex<bool>,
    signal: Condvar,
}

impl Bell {
    pub(super) fn ring(&self) {
        *self.is_rung.lock() = true;
        self.signal.notify_one();
    }

    /// Returns at once if it was rung since the last wait.
    pub fn wait(&self, timeout: Duration) {
        let mut is_rung = self.is_rung.lock();
        self.signal.wait_while_for(&mut is_rung, |is_rung| !*is_rung, timeout);
        *is_rung = false;
    }
}

pub struct Host {
    pub doorbells: Vec<Arc<Doorbell>>,
    /// It is set before any core runs.
    pub io_backend: OnceLock<Choice>,
    pub keeper_bell: Bell,
    pub feeder_bell: Bell,
    pub link_bell: Bell,
    errands: Sender<Errand>,
    unfreed: AtomicUsize,
    freed: AtomicUsize,
    epoch: Instant,
}

impl Host {
    /// The receiver is for [`Self::run_errands`].
    pub fn new(shards: usize) -> io::Result<(Arc<Self>, Receiver<Errand>)> {
        let (errands, receiver) = mpsc::channel();
        let host = Self {
            doorbells: (0..shards)
                .map(|_| Doorbell::new().map(Arc::new))
                .collect::<Result<_, _>>()?,
            io_backend: OnceLock::new(),
            keeper_bell: Bell::default(),
            feeder_bell: Bell::default(),
            link_bell: Bell::default(),
            errands,
            unfreed: AtomicUsize::new(0),
            freed: AtomicUsize::new(0),
            epoch: Instant::now(),
        };
        Ok((Arc::new(host), receiver))
    }

    /// The life of the janitor: the thread that frees large values and does other slow odd jobs.
    pub fn run_errands(&self, receiver: Receiver<Errand>) {
        receiver.into_iter().for_each(|errand| errand(self));
    }

    /// Has the janitor do `work`, after what it was given before.
    pub fn run_blocking(&self, work: impl FnOnce(&Self) + Send + 'static) {
        self.errands.send(Box::new(work)).expect("the janitor runs as long as the process");
    }

    pub fn freed_count(&self) -> usize {
        self.freed.load(SeqCst)
    }

    pub fn reset_freed_count(&self) {
        self.freed.store(0, SeqCst);
    }

    pub fn unfreed_count(&self) -> usize {
        self.unfreed.load(SeqCst)
    }
}

impl Environment for Host {
    #[inline]
    fn ring(&self, listener: Listener) {
        match listener {
            Listener::Shard(shard) if take_errand(shard) => {}
            Listener::Core(shard) | Listener::Shard(shard) => self.doorbells[shard.index()].ring(),
            Listener::Keeper => self.keeper_bell.ring(),
            Listener::Feeder => self.feeder_bell.ring(),
            Listener::Link => self.link_bell.ring(),
        }
    }

    fn wall_ms(&self) -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
    }

    fn monotonic_us(&self) -> u64 {
        self.epoch.elapsed().as_micros() as u64
    }

    fn discard(&self, garbage: Garbage) {
        self.unfreed.fetch_add(1, SeqCst);
        self.run_blocking(|host| {
            drop(garbage);
            Allocator::settle();
            host.freed.fetch_add(1, SeqCst);
            if host.unfreed.fetch_sub(1, SeqCst) == 1 {
                host.doorbells.iter().for_each(|doorbell| doorbell.ring());
            }
        });
    }
}
