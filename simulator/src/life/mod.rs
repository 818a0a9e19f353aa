//! One life of the primary, from its start to its crash: who acts when, and the checks at both ends.

mod mishaps;

use shardkeep_aof::ShardId;
use shardkeep_commands::Shard;
use shardkeep_engine::{Environment, Room};
use shardkeep_keeper::load::LoadError;
use shardkeep_keeper::{InTurn, Policy, SyncPolicy};

use crate::Failure;
use crate::backups::{Backups, check_restores};
use crate::clients::Clients;
use crate::disk::Faults;
use crate::files::{Files, Found};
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
    /// Once the start is over, if the seed has backups.
    backups: Option<Backups>,
    has_started: bool,
}

impl<'r, 'a> Life<'r, 'a> {
    /// Checks what the last crash has left on the disk.
    pub fn begin(run: &'r mut Run<'a>) -> Result<Self, Failure> {
        let Run { features, random, disk, promises, tally, clock, .. } = run;
        let may_lack_log = features.switches_log
            && !promises.has_left_log()
            && !promises.has_no_log
            && !promises.is_log_lost;
        let policy =
            Policy { log_on: !may_lack_log || random.u8(..6) > 0, ..random_policy(random) };
        clock.pass_downtime(features, random);
        let (settings, wall_ms) = (features.primary_settings(), clock.wall_ms());
        let mut machine =
            Machine::new(disk, policy.clone(), settings, run.shards, wall_ms, random.fork());
        if features.has_backups {
            machine.keeper.serve_backups();
        }

        disk.set_faults(Faults::default());
        let files = Files { disk, policy: &policy, settings: features.settings(), now_ms: wall_ms };
        // A dump from before a step back looks newer than the log that has gone on since.
        let is_refused = (promises.has_left_log() || features.has_clock_steps)
            && matches!(files.read(), Err(LoadError::DumpApartFromLog { .. }));
        if is_refused || std::mem::take(&mut promises.is_log_lost) {
            // The operator gives up the log.
            disk.destroy(&policy.log_dir);
            promises.has_no_log = true;
            tally.starts_refused += u64::from(is_refused);
        }
        let (recovered, found) = files.read()?;
        count_recovered(&recovered.keyspace, tally);
        tally.newer_dumps_taken += u64::from(found == Found::NewerDump);
        // The reads to come show whether the server serves what was found here.
        let oracle = Oracle::new(recovered, features, &machine.hub);
        clock.peak_ms = clock.peak_ms.max(wall_ms);
        let (state, peak_ms) = (&oracle.history.newest().state, clock.peak_ms);
        promises.may_lack_expired_keys |= found != Found::Log;
        // Where the oracle hears of every sweep, a log must hold even the keys that have expired.
        let now_ms = if features.has_subscriber && !promises.may_lack_expired_keys {
            i64::MIN
        } else {
            peak_ms
        };
        if policy.log_on && !promises.allows_recovery(state, now_ms, peak_ms) {
            return Err(Failure::WrongRecovery);
        }
        promises.may_lack_expired_keys = true;
        tally.lost_tails += u64::from(!state.looks_like(promises.last_state(), peak_ms));
        let (clients, operator) = (Clients::new(features), Operator::new(policy, disk.failures()));
        let source = Source::default();
        Ok(Self {
            run,
            machine,
            clients,
            operator,
            oracle,
            source,
            backups: None,
            has_started: false,
        })
    }

    fn true_ms(&self) -> i64 {
        self.machine.world.wall_ms() - self.run.clock.error_ms
    }

    /// Tells the chronicle what the server has come to. Call it before time passes.
    fn note_time(&mut self) {
        if self.run.features.has_backups && self.has_started {
            let (true_ms, ticket) = (self.true_ms(), self.machine.newest_ticket());
            self.run.chronicle.note(true_ms, ticket, self.operator.is_log_marked_off);
        }
    }

    fn pass_time(&mut self, ms: u64) {
        self.note_time();
        self.machine.pass_time(ms);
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
        if self.operator.policy.log_on {
            self.run.promises.restart();
        } else {
            let state = &self.oracle.history.between(Default::default(), None)[0].state;
            let may_evict = self.run.features.eviction.is_some();
            self.run.promises.restart_without_log(state, self.run.clock.peak_ms, may_evict);
            self.run.tally.starts_without_log += 1;
        }
        if self.run.features.has_backups {
            self.backups = Some(Backups::new(self.run.features, &mut self.run.random));
        }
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
        self.note_time();
        self.run.clock.true_ms = self.true_ms();
        self.run.clock.peak_ms = self.run.clock.peak_ms.max(self.machine.hub.clock_ms());
        let Run { random, tally, promises, .. } = &mut *self.run;
        tally.during_turning_on += u64::from(self.operator.is_turning_log_on());
        let (persistence, is_power_cut) = (&self.machine.persistence, random.bool());
        tally.crashes += 1;
        tally.power_cuts += u64::from(is_power_cut);
        tally.during_start += u64::from(persistence.is_loading());
        tally.during_snapshot += u64::from(persistence.status().job.is_some());
        tally.during_log_fault += u64::from(self.machine.hub.has_log_fault());
        let reports = self.machine.hub.reports();
        tally.narrow_scripts += reports.iter().map(|it| it.stats.narrow_scripts).sum::<u64>();
        promises.crash(is_power_cut);
        self.run.replica.iter_mut().for_each(|replica| replica.keep_time(self.run.clock.peak_ms));
        if self.has_started {
            self.complete_history()?;
            if let Some(replica) = &mut self.run.replica {
                replica.lose_primary(self.oracle.history.clone(), self.run.tally)?;
            }
            if self.run.features.has_backups {
                self.run.chronicle.close_life(self.oracle.history.clone());
            }
            self.run.promises.close_life(self.oracle.history);
        } else {
            self.run.chronicle.note_failed_start(self.run.clock.true_ms);
        }
        if is_power_cut {
            self.run.disk.cut_power();
        }

        self.run.chronicle.note_crash(self.run.promises.oldest_allowed());
        let Run { disk, features, promises, tally, clock, .. } = &mut *self.run;
        let (policy, now_ms) = (&self.operator.policy, self.machine.world.wall_ms());
        let dump = Files { disk, policy, settings: features.settings(), now_ms }.read_dump()?;
        tally.dumps_checked += u64::from(dump.is_some());
        let allows = |dump: Shard| promises.allows_dump(&State::of_shards(&[dump]), clock.peak_ms);
        if !dump.map_or(!promises.has_dump, allows) {
            return Err(Failure::WrongDump);
        }
        if features.has_backups { check_restores(self.run, policy) } else { Ok(()) }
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
            200..225 => {
                let ms = random.u64(..400);
                self.pass_time(ms)
            }
            285..297 if run.features.has_clock_steps => self.step_clock()?,
            297..300 if run.features.loses_files => self.lose_files(),
            300..330 if run.features.has_backups => _ = self.keep_backups(),
            228..250 if operator.is_idle() => {
                operator.ask(run.features, random, machine, &mut run.promises)
            }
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

    /// One round of the archiver, which may fail while the disk does.
    fn keep_backups(&mut self) -> Result<(), Failure> {
        let Some(backups) = &mut self.backups else { return Ok(()) };
        backups.round(&self.machine, &self.operator.policy, &mut self.run.random)
    }

    fn change_memory_limit(&mut self) {
        if self.run.features.eviction.is_some() {
            let keys = self.run.features.types.iter().map(|it| it.keys.len()).sum::<usize>();
            // About what a key takes, with its share of a table.
            let key_bytes = if self.run.features.has_large_values { 2000 } else { 250 };
            self.machine.hub.set_memory_limit(self.run.random.usize(2..=keys) * key_bytes);
        }
    }

    /// Mends the disk and gives the server time. It must then have answered, and synced, everything.
    fn recover_health(&mut self) -> Result<(), Failure> {
        let had_faults = self.run.disk.mend() || self.machine.hub.has_log_fault();
        self.settle()?;
        if had_faults || self.machine.hub.has_log_fault() {
            self.pass_time(60_000);
            self.settle()?;
        }
        let is_done = self.clients.are_answered()
            && self.operator.is_idle()
            && !self.oracle.waiters.is_reply_owed()
            && !self.machine.hub.has_log_fault();
        if !is_done && self.is_alive() {
            return Err(Failure::Stuck);
        }
        let acknowledged = self.run.promises.oldest_allowed();
        let is_rarely = self.operator.policy.sync == SyncPolicy::Rarely;
        self.pass_time(if is_rarely { 30_000 } else { 1_000 });
        self.settle()?;
        if !self.is_alive() {
            return Ok(());
        } else if self.machine.hub.room() == Room::Soon {
            return Err(Failure::Stuck);
        } else if self.run.promises.is_log_on {
            self.run.promises.promise_sync(acknowledged);
            self.check_log_files()?;
        }
        self.keep_backups()?;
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
        while self.is_alive() && (self.run_something()? || self.await_sync_round()) {}
        Ok(())
    }

    fn await_sync_round(&mut self) -> bool {
        self.note_time();
        self.machine.await_sync_round()
    }

    fn run_something(&mut self) -> Result<bool, Failure> {
        match self.machine.run_something()? {
            None => return Ok(false),
            Some(Thread::Core(core)) => {
                self.note_chores();
                self.serve_clients(core)?;
            }
            Some(Thread::Guest(_)) => self.note_chores(),
            Some(Thread::Keeper) => {
                self.operator.read_answer(&self.machine, &mut self.run.promises, self.run.tally)
            }
            Some(Thread::Feeder) => self.source.feed(&self.machine, self.oracle.judged()),
            Some(Thread::Kernel | Thread::Link) => {}
        }
        Ok(true)
    }

    fn note_chores(&mut self) {
        if self.run.features.has_subscriber {
            self.oracle.note_chores(self.machine.newest_ticket(), self.machine.hub.clock_ms());
        }
    }

    fn serve_clients(&mut self, core: ShardId) -> Result<(), Failure> {
        let Self { run, machine: Machine { hub, .. }, clients, operator, oracle, .. } = self;
        clients.collect_events(hub, oracle);
        clients.read(core, hub, operator, oracle, &mut run.promises)?;
        oracle.catch_up(hub, run.tally)
    }
}
