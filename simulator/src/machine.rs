//! One life of the server: its cores, its keeper and the I/O that is under way.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use shardkeep_aof::{Generation, IoKind, IoRequest, ShardId};
use shardkeep_engine::{Environment, Hub, IoResult, Listener, ShardRunner};
use shardkeep_keeper::{Keeper, Persistence, Policy};
use shardkeep_store::Garbage;

use crate::disk::SimDisk;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Thread {
    Keeper,
    Core(ShardId),
    /// Some other core, at work on this shard.
    Guest(ShardId),
}

#[derive(Default)]
pub struct Surroundings {
    pub wall_ms: i64,
    pub monotonic_ms: u64,
    pub rung: BTreeSet<Thread>,
}

#[derive(Default)]
pub struct World(pub Mutex<Surroundings>);

impl Environment for World {
    fn ring(&self, listener: Listener) {
        let mut surroundings = self.0.lock();
        match listener {
            Listener::Core(core) => surroundings.rung.insert(Thread::Core(core)),
            Listener::Shard(shard) => surroundings.rung.insert(Thread::Guest(shard)),
            _ => surroundings.rung.insert(Thread::Keeper),
        };
    }

    fn wall_ms(&self) -> i64 {
        self.0.lock().wall_ms
    }

    fn monotonic_us(&self) -> u64 {
        self.0.lock().monotonic_ms * 1000
    }

    fn discard(&self, _: Garbage) {}

    fn is_freeing(&self) -> bool {
        false
    }

    fn used_memory_bytes(&self) -> usize {
        0
    }
}

/// The kernel does a request at one moment, and the core hears of it at a later one.
pub enum Io {
    Asked(IoRequest),
    Done(Generation, IoResult),
}

pub struct Machine {
    pub world: Arc<World>,
    pub hub: Arc<Hub>,
    pub persistence: Arc<Persistence>,
    pub keeper: Keeper,
    pub io: Vec<(ShardId, Io)>,
    runners: Vec<ShardRunner>,
    disk: SimDisk,
}

impl Machine {
    pub fn new(disk: &SimDisk, policy: Policy, shards: usize, wall_ms: i64, seed: u64) -> Self {
        let world =
            Arc::new(World(Mutex::new(Surroundings { wall_ms, ..Surroundings::default() })));
        let hub = Hub::new(shards, Default::default(), world.clone());
        let persistence = Persistence::new(hub.clone());
        Self {
            keeper: Keeper::new(persistence.clone(), Arc::new(disk.clone()), policy, seed),
            runners: ShardId::all(shards)
                .map(|id| ShardRunner::new(hub.clone(), id, seed))
                .collect(),
            io: Vec::new(),
            disk: disk.clone(),
            world,
            hub,
            persistence,
        }
    }

    /// Lets time pass. Every thread has a tick, so all of them wake.
    pub fn pass_time(&self, ms: u64) {
        let mut surroundings = self.world.0.lock();
        surroundings.wall_ms += ms as i64;
        surroundings.monotonic_ms += ms;
        surroundings
            .rung
            .extend(ShardId::all(self.runners.len()).map(Thread::Core).chain([Thread::Keeper]));
    }

    /// Lets time pass until the next round of syncs is due, if one is held back.
    pub fn await_sync_round(&self) -> bool {
        let wait = self.hub.time_to_sync_round();
        wait.inspect(|wait| {
            let mut surroundings = self.world.0.lock();
            surroundings.monotonic_ms += wait.as_millis() as u64;
            surroundings.rung.insert(Thread::Core(ShardId(0)));
        })
        .is_some()
    }

    pub fn turn_as_guest(&mut self, shard: ShardId, writes_directly: bool) {
        let runner = &mut self.runners[shard.index()];
        let needs_owner = runner.turn_as_guest();
        if writes_directly {
            runner.write_directly();
        }
        if needs_owner || runner.wants_io() {
            self.world.ring(Listener::Core(shard));
        }
    }

    pub fn turn(&mut self, core: ShardId, writes_directly: bool) {
        let runner = &mut self.runners[core.index()];
        self.hub.begin_due_syncs();
        runner.turn();
        if writes_directly {
            runner.write_directly();
        }
        self.io.extend(
            std::iter::from_fn(|| runner.next_io()).map(|request| (core, Io::Asked(request))),
        );
    }

    pub fn advance_io(&mut self, index: usize) {
        match self.io.swap_remove(index) {
            (core, Io::Asked(IoRequest { generation, file, kind })) => {
                let result = match kind {
                    IoKind::Write { offset, pieces } => {
                        let bytes =
                            pieces.iter().map(|it| it.as_slice()).collect::<Vec<_>>().concat();
                        IoResult::Wrote(file.write_at(&bytes, offset).map_err(|error| error.source))
                    }
                    IoKind::Sync => IoResult::Synced(file.sync().map_err(|error| error.source)),
                    IoKind::Reserve { .. } => {
                        IoResult::Reserved(self.disk.reserve(&*file).map_err(|error| error.source))
                    }
                };
                self.io.push((core, Io::Done(generation, result)));
            }
            (core, Io::Done(generation, result)) => {
                self.runners[core.index()].finish_io(generation, result);
                self.world.ring(Listener::Core(core));
            }
        }
    }
}
