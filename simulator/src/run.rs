//! One seed's run: start, work, crash, and again, on one disk.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use fastrand::Rng;
use shardkeep_aof::{LogDir, ShardId, StoredManifest, survey};
use shardkeep_disk::Disk;
use shardkeep_engine::{Environment, InFlight, Listener};
use shardkeep_keeper::load::{DumpOptions, LoadError, Loader, Progress};
use shardkeep_keeper::{Answer, InTurn, Policy, Refusal, Request, SaveMode, SyncPolicy};

use crate::disk::{Faults, SimDisk};
use crate::machine::{Machine, Thread};
use crate::model::State;
use crate::promises::Promises;
use crate::workload;

const LIVES: usize = 20;
const MOST_BATCHES_IN_FLIGHT: usize = 12;
const ROOT: &str = "/data";

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the reply to {command} is {got:?}, but should be {expected:?}")]
    WrongReply { command: String, got: String, expected: String },
    #[error("the start was refused: {0}")]
    Refused(#[from] LoadError),
    #[error("the recovered data is no state that existed, or older than was promised")]
    WrongRecovery,
    #[error("the dump is no state that existed during a save, or is gone")]
    WrongDump,
    #[error("work is left undone on a healthy disk")]
    Stuck,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Tally {
    pub crashes: u64,
    pub power_cuts: u64,
    pub during_start: u64,
    pub during_snapshot: u64,
    pub during_log_fault: u64,
    /// Recoveries to a state before the newest.
    pub lost_tails: u64,
    pub dumps_checked: u64,
    pub replies_checked: u64,
}

/// Runs one seed, and adds what happened to `tally`.
pub fn run(seed: u64, tally: &mut Tally) -> Result<(), Failure> {
    shardkeep_store::seed_hash(1);
    let mut random = Rng::with_seed(seed);
    let disk = SimDisk::new(Path::new(ROOT), random.u64(..));
    let (mut promises, mut clock_ms, mut shards) = (Promises::default(), 1_000_000, 1);
    for _ in 0..LIVES {
        if random.u8(..3) == 0 {
            shards = random.usize(1..=8);
        }
        let policy = random_policy(&mut random);
        // The clock may have stepped back while the machine was down.
        let wall_ms = clock_ms + random.i64(-500..2_000);
        let machine = Machine::new(&disk, policy.clone(), shards, wall_ms, random.u64(..));
        let (random, promises, in_flight) = (&mut random, &mut promises, Vec::new());
        let mut life = Life {
            machine,
            disk: &disk,
            policy,
            random,
            promises,
            tally,
            in_flight,
            admin: None,
            is_over: false,
        };
        life.live(clock_ms.max(wall_ms))?;
        clock_ms = clock_ms.max(life.machine.hub.clock_ms());
        life.crash(clock_ms)?;
    }
    Ok(())
}

fn random_policy(random: &mut Rng) -> Policy {
    Policy {
        log_on: true,
        sync: random
            .choice([SyncPolicy::Always, SyncPolicy::EverySecond, SyncPolicy::Rarely])
            .expect("three"),
        compress: random.u8(..8) == 0,
        hold_syncs_during_snapshots: random.bool(),
        rewrite_min_bytes: random.u64(2_000..50_000),
        ..Policy::in_dir(ROOT.into())
    }
}

struct Sent {
    core: ShardId,
    batch: InFlight,
    /// Each command, and its reply from the model.
    expected: Vec<(String, String)>,
    state: usize,
    has_writes: bool,
    is_under_always: bool,
}

/// An operator's request that has not been answered, and the newest state when it was made.
struct Admin {
    request: Request,
    answer: Receiver<Result<Answer, Refusal>>,
    state: usize,
}

struct Life<'a> {
    machine: Machine,
    disk: &'a SimDisk,
    policy: Policy,
    random: &'a mut Rng,
    promises: &'a mut Promises,
    tally: &'a mut Tally,
    in_flight: Vec<Sent>,
    admin: Option<Admin>,
    is_over: bool,
}

impl Life<'_> {
    fn is_alive(&self) -> bool {
        !self.is_over && !self.disk.is_dead()
    }

    fn live(&mut self, latest_ms: i64) -> Result<(), Failure> {
        self.disk.set_faults(Faults::default());
        let recovered = self.read_files()?;
        if !self.promises.allows_recovery(&recovered, latest_ms) {
            return Err(Failure::WrongRecovery);
        }
        self.tally.lost_tails +=
            u64::from(!recovered.looks_like(self.promises.current(), latest_ms));
        let changes_until_crash = (self.random.u8(..6) == 0).then(|| self.random.u32(..80));
        self.disk.set_faults(Faults { changes_until_crash, ..Faults::default() });
        let started =
            self.machine.keeper.start(&InTurn).map_err(Failure::from).and_then(|()| self.settle());
        if !self.is_alive() {
            return Ok(());
        }
        started?;
        // The reads to come show whether the server serves what `read_files` found.
        self.promises.restart_from(recovered);

        for _ in 0..self.random.usize(..400) {
            if self.is_alive() {
                self.act()?;
            }
        }
        Ok(())
    }

    /// The data that a start will find.
    fn read_files(&self) -> Result<State, LoadError> {
        let dir = LogDir::new(
            Arc::new(self.disk.clone()),
            self.policy.log_dir.clone(),
            &self.policy.log_prefix,
        );
        let Some(StoredManifest::Live(manifest)) = dir.read_manifest()? else {
            return Ok(self.read_dump()?.unwrap_or_default());
        };
        let survey = survey(&dir, manifest)?;
        survey.check()?;
        self.read_with(|loader| loader.load_log(&dir, &survey))
    }

    fn read_dump(&self) -> Result<Option<State>, LoadError> {
        let options =
            DumpOptions { keep_expired: false, verify_checksum: true, skip_module_data: false };
        let file = self.disk.open(&self.policy.dump_path)?;
        file.map(|file| self.read_with(|loader| loader.load_dump(file, options).map(drop)))
            .transpose()
    }

    fn read_with(
        &self,
        load: impl FnOnce(&mut Loader) -> Result<(), LoadError>,
    ) -> Result<State, LoadError> {
        let (progress, now_ms) = (Progress::default(), self.machine.world.wall_ms());
        let mut loader = Loader::new(&InTurn, &progress, &Default::default(), now_ms, 1);
        load(&mut loader)?;
        Ok(State::of_shards(&loader.finish(1)))
    }

    fn crash(&mut self, now_ms: i64) -> Result<(), Failure> {
        let (persistence, is_power_cut) = (&self.machine.persistence, self.random.bool());
        self.tally.crashes += 1;
        self.tally.power_cuts += u64::from(is_power_cut);
        self.tally.during_start += u64::from(persistence.is_loading());
        self.tally.during_snapshot += u64::from(persistence.status().job.is_some());
        self.tally.during_log_fault += u64::from(self.machine.hub.has_log_fault());
        self.promises.crash(is_power_cut);
        if is_power_cut {
            self.disk.cut_power();
        }
        let dump = self.read_dump()?;
        self.tally.dumps_checked += u64::from(dump.is_some());
        let is_right =
            dump.map_or(!self.promises.has_dump, |dump| self.promises.allows_dump(&dump, now_ms));
        if is_right { Ok(()) } else { Err(Failure::WrongDump) }
    }

    fn act(&mut self) -> Result<(), Failure> {
        match self.random.u16(..1000) {
            0..200 => self.send_batch(),
            200..225 => self.machine.pass_time(self.random.u64(..400)),
            225..228 => self.machine.world.0.lock().wall_ms -= self.random.i64(0..2_000),
            228..250 if self.admin.is_none() => self.ask_keeper(),
            250..258 => self.change_faults(),
            258..262 => self.recover_health()?,
            262..265 => self.machine.hub.compact(),
            _ => _ = self.run_something()?,
        }
        Ok(())
    }

    fn change_faults(&mut self) {
        let mut faults = self.disk.faults();
        match self.random.u8(..4) {
            0 => faults.is_full = true,
            1 => faults.errors_per_mille = 100,
            2 => faults.changes_until_crash = Some(self.random.u32(1..40)),
            _ => (faults.is_full, faults.errors_per_mille) = (false, 0),
        }
        self.disk.set_faults(faults);
    }

    /// Mends the disk and gives the server time. It must then have answered, and synced, everything.
    fn recover_health(&mut self) -> Result<(), Failure> {
        let had_faults = self.machine.hub.has_log_fault()
            || self.disk.faults().is_full
            || self.disk.faults().errors_per_mille > 0;
        self.disk.set_faults(Faults::default());
        self.settle()?;
        if had_faults || self.machine.hub.has_log_fault() {
            self.machine.pass_time(60_000);
            self.settle()?;
        }
        if self.is_alive()
            && (!self.in_flight.is_empty()
                || self.admin.is_some()
                || self.machine.hub.has_log_fault())
        {
            return Err(Failure::Stuck);
        }
        self.machine.pass_time(if self.policy.sync == SyncPolicy::Rarely { 30_000 } else { 1_000 });
        self.settle()?;
        if self.is_alive() && self.promises.is_log_on {
            self.promises.promise_sync_of_acknowledged();
        }
        Ok(())
    }

    /// Runs those who were rung, and only those, until nobody is. So a lost wake-up shows.
    fn settle(&mut self) -> Result<(), Failure> {
        while self.is_alive() && (self.run_something()? || self.machine.await_sync_round()) {}
        Ok(())
    }

    fn run_something(&mut self) -> Result<bool, Failure> {
        let mut surroundings = self.machine.world.0.lock();
        let Some(choice) = self.random.choice(0..surroundings.rung.len() + self.machine.io.len())
        else {
            return Ok(false);
        };
        let thread = surroundings
            .rung
            .iter()
            .nth(choice)
            .copied()
            .inspect(|thread| _ = surroundings.rung.remove(thread));
        let io_index = choice.wrapping_sub(surroundings.rung.len());
        drop(surroundings);
        match thread {
            None => self.machine.advance_io(io_index),
            Some(Thread::Guest(shard)) => self.machine.turn_as_guest(shard, self.random.bool()),
            Some(Thread::Core(core)) => {
                self.machine.turn(core, self.random.bool());
                self.read_replies(core)?;
            }
            Some(Thread::Keeper) => {
                if self.machine.keeper.step()? {
                    self.machine.world.ring(Listener::Keeper);
                }
                self.read_admin_answer();
            }
        }
        Ok(true)
    }

    fn send_batch(&mut self) {
        if self.in_flight.len() == MOST_BATCHES_IN_FLIGHT {
            return;
        }
        let hub = &self.machine.hub;
        let requests = workload::batch(self.random, !hub.has_log_fault());
        let (mut state, now_ms) = (self.promises.current().clone(), hub.clock_ms());
        let expected = requests.commands.into_iter().map(|(db, line)| {
            let reply = state.apply(db, &line.split(' ').collect::<Vec<_>>(), now_ms);
            (line, reply)
        });
        let (expected, core) =
            (expected.collect(), ShardId(self.random.u16(..hub.shard_count() as u16)));
        let has_writes = !state.looks_like(self.promises.current(), now_ms);
        self.promises.record(state);
        let is_changing = matches!(self.admin, Some(Admin { request: Request::Configure(_), .. }));
        let is_under_always = self.policy.sync == SyncPolicy::Always && !is_changing;
        let (batch, state) = (hub.submit(core, requests.builder), self.promises.newest());
        self.in_flight.push(Sent { core, batch, expected, state, has_writes, is_under_always });
        self.machine.world.ring(Listener::Core(core));
    }

    fn read_replies(&mut self, core: ShardId) -> Result<(), Failure> {
        let hub = &self.machine.hub;
        for mut sent in
            self.in_flight.extract_if(.., |sent| sent.core == core && sent.batch.is_ready(hub))
        {
            let mut answers = sent.batch.answers();
            for (command, expected) in sent.expected {
                let mut got = Vec::new();
                answers.write_next(&mut got);
                if got != expected.as_bytes() {
                    return Err(Failure::WrongReply {
                        command,
                        got: String::from_utf8_lossy(&got).into_owned(),
                        expected,
                    });
                }
                self.tally.replies_checked += 1;
            }
            // While the log has a fault, a read may show what is not written, except under `always`.
            let is_still_always = sent.is_under_always
                && self.policy.sync == SyncPolicy::Always
                && self.admin.is_none();
            if sent.has_writes || is_still_always || !hub.has_log_fault() {
                self.promises.acknowledge(sent.state, sent.is_under_always);
            }
        }
        Ok(())
    }

    fn ask_keeper(&mut self) {
        let request = match self.random.u8(..20) {
            0..6 => Request::Save(SaveMode::Wait),
            6..13 => Request::Rewrite,
            13 => Request::Shutdown { save: false, force: false },
            14 => Request::Configure(Box::new(Policy {
                log_on: !self.policy.log_on,
                ..self.policy.clone()
            })),
            _ => Request::Configure(Box::new(random_policy(self.random))),
        };
        match &request {
            Request::Save(_) => self.promises.begin_save(),
            Request::Configure(policy) if !policy.log_on => self.promises.is_log_on = false,
            Request::Configure(_) | Request::Rewrite if !self.policy.log_on => {
                self.promises.may_lack_log = true
            }
            _ => {}
        }
        let (sender, answer) = mpsc::channel();
        self.machine.persistence.request(request.clone(), move |result| _ = sender.send(result));
        self.admin = Some(Admin { request, answer, state: self.promises.newest() });
    }

    fn read_admin_answer(&mut self) {
        let Some(result) = self.admin.as_ref().and_then(|admin| admin.answer.try_recv().ok())
        else {
            return;
        };
        let Admin { request, state, .. } = self.admin.take().expect("it was answered");
        if self.disk.is_dead() {
            return;
        }
        match request {
            Request::Save(_) => self.promises.end_save(result.is_ok()),
            Request::Shutdown { .. } => {
                if !self.machine.hub.has_log_fault() {
                    self.promises.acknowledge(state, true);
                }
                self.is_over = true;
            }
            Request::Configure(policy) if !matches!(result, Err(Refusal::Failed(_))) => {
                let is_turned_on = policy.log_on && !self.policy.log_on;
                if is_turned_on {
                    (self.promises.is_log_on, self.promises.may_lack_log) = (true, false);
                }
                let is_new_always =
                    policy.sync == SyncPolicy::Always && self.policy.sync != SyncPolicy::Always;
                if is_turned_on || (is_new_always && result.is_ok()) {
                    self.promises.acknowledge(state, true);
                }
                self.policy = *policy;
            }
            Request::Configure(policy) => self.policy = Policy { log_on: false, ..*policy },
            Request::Rewrite
            | Request::Backup { .. }
            | Request::Transfer { .. }
            | Request::Replace(_) => {}
        }
    }
}
