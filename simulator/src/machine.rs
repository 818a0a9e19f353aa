//! One life of a server: its cores, its keeper and the I/O that is under way.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use fastrand::Rng;
use parking_lot::Mutex;
use shardkeep_aof::{Generation, IoKind, IoRequest, ShardId};
use shardkeep_commands::Settings;
use shardkeep_engine::{Cut, Environment, Hub, IoResult, Listener, LogChange, ShardRunner, Ticket};
use shardkeep_keeper::load::LoadError;
use shardkeep_keeper::{Answer, Keeper, Persistence, Policy, Refusal, Request};
use shardkeep_store::Garbage;

use crate::disk::SimDisk;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Thread {
    Keeper,
    Core(ShardId),
    /// Some other core, at work on this shard.
    Guest(ShardId),
    Feeder,
    Link,
    /// It is never rung, but has a turn for each I/O that is under way.
    Kernel,
}

#[derive(Default)]
pub struct Surroundings {
    pub wall_ms: i64,
    pub monotonic_ms: u64,
    rung: BTreeSet<Thread>,
    has_link: bool,
}

#[derive(Default)]
pub struct World(pub Mutex<Surroundings>);

impl Environment for World {
    fn ring(&self, listener: Listener) {
        let mut surroundings = self.0.lock();
        match listener {
            Listener::Core(core) => surroundings.rung.insert(Thread::Core(core)),
            Listener::Shard(shard) => surroundings.rung.insert(Thread::Guest(shard)),
            Listener::Keeper => surroundings.rung.insert(Thread::Keeper),
            Listener::Feeder => surroundings.rung.insert(Thread::Feeder),
            Listener::Link => surroundings.has_link && surroundings.rung.insert(Thread::Link),
        };
    }

    fn wall_ms(&self) -> i64 {
        self.0.lock().wall_ms
    }

    fn monotonic_us(&self) -> u64 {
        self.0.lock().monotonic_ms * 1000
    }

    fn discard(&self, _: Garbage) {}
}

/// The kernel does a request at one moment, and the core hears of it at a later one.
enum Io {
    Asked(IoRequest),
    Done(Generation, IoResult),
}

pub struct Machine {
    pub world: Arc<World>,
    pub hub: Arc<Hub>,
    pub persistence: Arc<Persistence>,
    pub keeper: Keeper,
    pub disk: SimDisk,
    io: Vec<(ShardId, Io)>,
    runners: Vec<ShardRunner>,
    /// Decides who runs next.
    random: Rng,
}

impl Machine {
    pub fn new(
        disk: &SimDisk,
        policy: Policy,
        settings: Settings,
        shards: usize,
        wall_ms: i64,
        mut random: Rng,
    ) -> Self {
        let (has_link, seed) = (settings.is_replica, random.u64(..));
        let surroundings = Surroundings { wall_ms, has_link, ..Surroundings::default() };
        let world = Arc::new(World(Mutex::new(surroundings)));
        let hub = Hub::new(shards, settings, world.clone());
        hub.set_following(has_link);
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
            random,
        }
    }

    /// For a primary. It has no link, so asking wakes nobody.
    pub fn newest_ticket(&self) -> Ticket {
        self.hub.await_newest(Listener::Link)
    }

    pub fn ask_keeper(&self, request: Request) -> Receiver<Result<Answer, Refusal>> {
        let (sender, answer) = mpsc::channel();
        self.persistence.request(request, move |result| _ = sender.send(result));
        answer
    }

    /// Gives a turn to one of those who were rung, and says whom. The work of the feeder, the link
    /// and a core's clients is left to the caller.
    pub fn run_something(&mut self) -> Result<Option<Thread>, LoadError> {
        let mut surroundings = self.world.0.lock();
        let rung = &mut surroundings.rung;
        let Some(choice) = self.random.choice(0..rung.len() + self.io.len()) else {
            return Ok(None);
        };
        let io_index = choice.wrapping_sub(rung.len());
        let thread = rung.iter().nth(choice).copied().unwrap_or(Thread::Kernel);
        rung.remove(&thread);
        drop(surroundings);
        match thread {
            Thread::Kernel => self.advance_io(io_index),
            Thread::Guest(shard) => self.turn_as_guest(shard),
            Thread::Core(core) => self.turn(core),
            Thread::Keeper if self.keeper.step()? => self.world.ring(Listener::Keeper),
            Thread::Keeper | Thread::Feeder | Thread::Link => {}
        }
        Ok(Some(thread))
    }

    /// After a crash: commits all tickets, as turning the log off would, and touches no file.
    pub fn run_out_without_disk(&mut self) {
        self.hub.reopen();
        self.hub.release_generations_before(Generation(u64::MAX));
        self.runners.iter_mut().for_each(|runner| runner.pause_reclaiming(true));
        let stop = |_| Cut { log: LogChange::Stop, ..Cut::default() };
        let last = self.hub.cut(self.runners.iter().map(stop).collect(), false);
        while !self.hub.is_committed(last)
            && !std::mem::take(&mut self.world.0.lock().rung).is_empty()
        {
            self.runners.iter_mut().for_each(ShardRunner::turn);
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
            surroundings.wall_ms += wait.as_millis() as i64;
            surroundings.rung.insert(Thread::Core(ShardId(0)));
        })
        .is_some()
    }

    fn turn_as_guest(&mut self, shard: ShardId) {
        let runner = &mut self.runners[shard.index()];
        let needs_owner = runner.turn_as_guest();
        if self.random.bool() {
            runner.write_directly();
        }
        if needs_owner || runner.wants_io() {
            self.world.ring(Listener::Core(shard));
        }
    }

    fn turn(&mut self, core: ShardId) {
        let runner = &mut self.runners[core.index()];
        self.hub.begin_due_syncs();
        runner.turn();
        if self.random.bool() {
            runner.write_directly();
        }
        self.io.extend(
            std::iter::from_fn(|| runner.next_io()).map(|request| (core, Io::Asked(request))),
        );
    }

    fn advance_io(&mut self, index: usize) {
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
