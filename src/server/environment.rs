//! The real clocks, threads and memory behind the engine's `Environment`.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use shardkeep_engine::{Environment, Listener};
use shardkeep_store::Garbage;

use crate::process::Allocator;
use crate::runtime::Doorbell;

type Errand = Box<dyn FnOnce(&Host) + Send>;

pub struct Host {
    pub doorbells: Vec<Arc<Doorbell>>,
    is_keeper_rung: Mutex<bool>,
    keeper_bell: Condvar,
    errands: Sender<Errand>,
    unfreed: AtomicUsize,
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
            is_keeper_rung: Mutex::new(false),
            keeper_bell: Condvar::new(),
            errands,
            unfreed: AtomicUsize::new(0),
            epoch: Instant::now(),
        };
        Ok((Arc::new(host), receiver))
    }

    pub fn wait_for_keeper_bell(&self, timeout: Duration) {
        let mut is_rung = self.is_keeper_rung.lock();
        self.keeper_bell.wait_while_for(&mut is_rung, |is_rung| !*is_rung, timeout);
        *is_rung = false;
    }

    /// The life of the janitor: the thread that frees large values and does other slow odd jobs.
    pub fn run_errands(&self, receiver: Receiver<Errand>) {
        receiver.into_iter().for_each(|errand| errand(self));
    }

    /// Has the janitor do `work`, after what it was given before.
    pub fn run_blocking(&self, work: impl FnOnce(&Self) + Send + 'static) {
        self.errands.send(Box::new(work)).expect("the janitor runs as long as the process");
    }

    pub fn unfreed_count(&self) -> usize {
        self.unfreed.load(SeqCst)
    }
}

impl Environment for Host {
    #[inline]
    fn ring(&self, listener: Listener) {
        match listener {
            Listener::Core(shard) => self.doorbells[shard.index()].ring(),
            Listener::Keeper => {
                *self.is_keeper_rung.lock() = true;
                self.keeper_bell.notify_one();
            }
        }
    }

    fn wall_ms(&self) -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
    }

    fn monotonic_ms(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    fn discard(&self, garbage: Garbage) {
        self.unfreed.fetch_add(1, SeqCst);
        self.run_blocking(|host| {
            drop(garbage);
            Allocator::settle();
            if host.unfreed.fetch_sub(1, SeqCst) == 1 {
                host.doorbells.iter().for_each(|doorbell| doorbell.ring());
            }
        });
    }

    fn is_freeing(&self) -> bool {
        self.unfreed_count() > 0
    }

    fn used_memory_bytes(&self) -> usize {
        Allocator::used_bytes()
    }
}
