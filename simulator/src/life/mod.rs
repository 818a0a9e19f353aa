//! One life of the primary, from its start to its crash: who acts when, and the checks at both ends.

use shardkeep_aof::ShardId;
use shardkeep_commands::Shard;
use shardkeep_engine::{Environment, Room};
use shardkeep_keeper::{InTurn, SyncPolicy};

use crate::Failure;
use crate::clients::Clients;
use crate::disk::Faults;
use crate::files::Files;
use crate::machine::{Machine, Thread};
use crate::operator::{Operator, random_policy};
use crate::oracle::{Oracle, count_recovered};
use crate::replica::{Primary, Source};
use crate::run::Run;
use crate::state::State;

pub struct Life<'r, 'a> {
    run: &'r mut Run<'a>,
    machine: Machine,
    clients: Clients<'a>,
    operator: Operator,
    oracle: Oracle,
    source: Source,
    has_started: bool,
}

impl<'r, 'a> Life<'r, 'a> {
    /// Checks what the last crash has left on the disk.
    pub fn begin(run: &'r mut Run<'a>) -> Result<Self, Failure> {
        let Run { features, random, disk, promises, tally, .. } = run;
        let policy = random_policy(random);
        // The clock may have stepped back while the machine was down.
        let wall_ms = run.clock_ms + random.i64(-500..2_000);
        let settings = features.primary_settings();
        let machine =
            Machine::new(disk, policy.clone(), settings, run.shards, wall_ms, random.fork());

        disk.set_faults(Faults::default());
        let files = Files { disk, policy: &policy, settings: features.settings(), now_ms: wall_ms };
        let recovered = files.read()?;
        count_recovered(&recovered.keyspace, tally);
        // The reads to come show whether the server serves what was found here.
        let oracle = Oracle::new(recovered, features, &machine.hub);
        let (state, latest_ms) = (&oracle.history.newest().state, run.clock_ms.max(wall_ms));
        if !promises.allows_recovery(state, latest_ms) {
            return Err(Failure::WrongRecovery);
        }
        tally.lost_tails += u64::from(!state.looks_like(promises.last_state(), latest_ms));
        let (clients, operator) = (Clients::new(features), Operator::new(policy));
        let source = Source::default();
        Ok(Self { run, machine, clients, operator, oracle, source, has_started: false })
    }

    fn is_alive(&self) -> bool {
        !self.operator.has_shut_down && !self.run.disk.is_dead()
    }

    pub fn live(&mut self) -> Result<(), Failure> {
        self.run.disk.set_faults(Faults::during_start(&mut self.run.random));
        let started =
            self.machine.keeper.start(&InTurn).map_err(Failure::from).and_then(|()| self.settle());
        if !self.is_alive() {
            return Ok(());
        }
        started?;
        self.has_started = true;
        self.run.promises.restart();
        self.change_memory_limit();
        // Otherwise the full sync runs under load, and a short life may not see its end.
        if self.run.random.u8(..3) > 0 {
            self.quieten_replica()?;
        }

        for _ in 0..self.run.random.usize(..self.run.features.most_acts) {
            if self.is_alive() {
                self.act()?;
            }
        }
        Ok(())
    }

    pub fn crash(mut self) -> Result<(), Failure> {
        let Run { random, tally, promises, .. } = &mut *self.run;
        let (persistence, is_power_cut) = (&self.machine.persistence, random.bool());
        tally.crashes += 1;
        tally.power_cuts += u64::from(is_power_cut);
        tally.during_start += u64::from(persistence.is_loading());
        tally.during_snapshot += u64::from(persistence.status().job.is_some());
        tally.during_log_fault += u64::from(self.machine.hub.has_log_fault());
        promises.crash(is_power_cut);
        self.run.clock_ms = self.run.clock_ms.max(self.machine.hub.clock_ms());
        self.run.replica.iter_mut().for_each(|replica| replica.keep_time(self.run.clock_ms));
        if self.has_started {
            self.complete_history()?;
            if let Some(replica) = &mut self.run.replica {
                replica.lose_primary(self.oracle.history.clone(), self.run.tally)?;
            }
            self.run.promises.close_life(self.oracle.history);
        }
        if is_power_cut {
            self.run.disk.cut_power();
        }

        let Run { disk, features, promises, tally, clock_ms, .. } = self.run;
        let (policy, now_ms) = (&self.operator.policy, self.machine.world.wall_ms());
        let dump = Files { disk, policy, settings: features.settings(), now_ms }.read_dump()?;
        tally.dumps_checked += u64::from(dump.is_some());
        let allows = |dump: Shard| promises.allows_dump(&State::of_shards(&[dump]), *clock_ms);
        if dump.map_or(!promises.has_dump, allows) { Ok(()) } else { Err(Failure::WrongDump) }
    }

    /// The disk may hold tickets of which no client has heard. So the dead process runs on without
    /// its disk, until its clients have told the oracle what those did.
    fn complete_history(&mut self) -> Result<(), Failure> {
        if !self.oracle.is_idle() {
            self.machine.run_out_without_disk();
            ShardId::all(self.run.shards).try_for_each(|core| self.serve_clients(core))?;
        }
        if self.oracle.is_idle() { Ok(()) } else { Err(Failure::Stuck) }
    }

    fn act(&mut self) -> Result<(), Failure> {
        let Self { run, machine, clients, operator, oracle, .. } = self;
        let random = &mut run.random;
        match random.u16(..1000) {
            0..200 => clients.send_batch(random, machine, operator, oracle),
            200..225 => machine.pass_time(random.u64(..400)),
            225..228 => machine.world.0.lock().wall_ms -= random.i64(0..2_000),
            228..250 if operator.is_idle() => operator.ask(random, machine, &mut run.promises),
            250..258 => run.disk.change_faults(random),
            258..262 => self.recover_health()?,
            262..265 => machine.hub.compact(),
            265..270 if run.features.eviction.is_some() => self.change_memory_limit(),
            270..285 if run.features.has_blocking => clients.give_up(random, oracle, run.tally),
            _ => _ = self.run_something()?,
        }
        if self.is_alive()
            && let Some(replica) = &mut self.run.replica
        {
            replica.act(
                Primary { machine: &self.machine, source: &mut self.source },
                self.run.tally,
            )?;
        }
        Ok(())
    }

    fn change_memory_limit(&mut self) {
        if self.run.features.eviction.is_some() {
            let keys = self.run.features.types.iter().map(|it| it.keys.len()).sum::<usize>();
            self.machine.limit_memory(self.run.random.usize(2..=keys));
        }
    }

    /// Mends the disk and gives the server time. It must then have answered, and synced, everything.
    fn recover_health(&mut self) -> Result<(), Failure> {
        let had_faults = self.run.disk.mend() || self.machine.hub.has_log_fault();
        self.settle()?;
        if had_faults || self.machine.hub.has_log_fault() {
            self.machine.pass_time(60_000);
            self.settle()?;
        }
        let is_done = self.clients.are_answered()
            && self.operator.is_idle()
            && !self.oracle.waiters.is_reply_owed()
            && !self.machine.hub.has_log_fault();
        if !is_done && self.is_alive() {
            return Err(Failure::Stuck);
        }
        let is_rarely = self.operator.policy.sync == SyncPolicy::Rarely;
        self.machine.pass_time(if is_rarely { 30_000 } else { 1_000 });
        self.settle()?;
        if !self.is_alive() {
            return Ok(());
        } else if self.machine.hub.room() == Room::Soon {
            return Err(Failure::Stuck);
        } else if self.run.promises.is_log_on {
            self.run.promises.promise_sync_of_acknowledged();
        }
        self.quieten_replica()
    }

    /// Gives a replica time, while the primary is healthy and idle. The two must then be equal.
    fn quieten_replica(&mut self) -> Result<(), Failure> {
        while self.is_alive()
            && let Some(replica) = &mut self.run.replica
        {
            let primary = Primary { machine: &self.machine, source: &mut self.source };
            if replica.catch_up(primary, self.run.tally)? {
                break;
            } else if !self.run_something()? {
                return Err(Failure::Stuck);
            }
            self.settle()?;
        }
        Ok(())
    }

    /// Runs those who were rung, and only those, until nobody is. So a lost wake-up shows.
    fn settle(&mut self) -> Result<(), Failure> {
        while self.is_alive() && (self.run_something()? || self.machine.await_sync_round()) {}
        Ok(())
    }

    fn run_something(&mut self) -> Result<bool, Failure> {
        match self.machine.run_something()? {
            None => return Ok(false),
            Some(Thread::Core(core)) => {
                if self.run.features.has_subscriber {
                    self.oracle
                        .note_chores(self.machine.newest_ticket(), self.machine.hub.clock_ms());
                }
                self.serve_clients(core)?;
            }
            Some(Thread::Keeper) => {
                self.operator.read_answer(&self.machine, &mut self.run.promises)
            }
            Some(Thread::Feeder) => self.source.feed(&self.machine, self.oracle.judged()),
            Some(Thread::Guest(_) | Thread::Kernel | Thread::Link) => {}
        }
        Ok(true)
    }

    fn serve_clients(&mut self, core: ShardId) -> Result<(), Failure> {
        let Self { run, machine: Machine { hub, .. }, clients, operator, oracle, .. } = self;
        clients.collect_events(hub, oracle);
        clients.read(core, hub, operator, oracle, &mut run.promises)?;
        oracle.catch_up(hub, run.tally)
    }
}
