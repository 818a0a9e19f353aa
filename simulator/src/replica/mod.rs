//! A replica: a second machine with its own disk, log and shard count, which outlasts the primary's
//! crashes and has its own.
//!
//! What it serves and what it recovers must be a state that the primary had at the replica's offset.

mod link;
mod probe;
mod sightings;
mod source;

use fastrand::Rng;
use link::{Link, Span};
use shardkeep_aof::ShardId;
use shardkeep_commands::Settings;
use shardkeep_engine::{Environment, InFlight, Listener};
use shardkeep_keeper::{InTurn, Request, SyncPolicy};
use sightings::{Moment, Sighting, Sightings};
pub use source::Source;

use crate::disk::{Faults, SimDisk};
use crate::features::Features;
use crate::files::Files;
use crate::history::History;
use crate::machine::{Machine, Thread};
use crate::operator::random_policy;
use crate::state::State;
use crate::{Failure, Tally};

/// The other end of the link.
pub struct Primary<'a> {
    pub machine: &'a Machine,
    pub source: &'a mut Source,
}

/// One life of the replica.
struct Process {
    machine: Machine,
    link: Link,
    /// A client's read of all data, with the clock at its ticket and what it may show.
    probe: Option<(InFlight, i64, Span)>,
}

pub struct Replica<'a> {
    features: &'a Features,
    random: Rng,
    disk: SimDisk,
    /// Never behind the primary's clock, or it would cut short the idle times of pending entries.
    wall_ms: i64,
    process: Option<Process>,
    /// While it is down: what its files may hold after a power cut, and after none.
    stored: Span,
    written: Moment,
    sightings: Sightings,
}

impl<'a> Replica<'a> {
    pub fn new(features: &'a Features, mut random: Rng, wall_ms: i64) -> Self {
        let disk = SimDisk::new(random.u64(..));
        let (process, stored, written, sightings) = Default::default();
        Self { features, random, disk, wall_ms, process, stored, written, sightings }
    }

    /// The primary has crashed, and this is what it went through.
    pub fn lose_primary(&mut self, history: History, tally: &mut Tally) -> Result<(), Failure> {
        self.process.iter_mut().for_each(|process| process.link.cut(tally));
        self.sightings.end_life(history, tally)
    }

    pub fn act(&mut self, mut primary: Primary, tally: &mut Tally) -> Result<(), Failure> {
        self.keep_time(primary.machine.hub.clock_ms());
        let Some(Process { machine, link, .. }) = &mut self.process else {
            if self.random.u8(..20) == 0 {
                self.disk.set_faults(Faults::during_start(&mut self.random));
                self.start(tally)?;
            }
            return Ok(());
        };
        let (random, source, life) =
            (&mut self.random, &mut *primary.source, self.sightings.life());
        match random.u16(..1000) {
            0..150 => {
                let most_bytes = if random.u8(..3) == 0 { usize::MAX } else { random.usize(..200) };
                link.receive(machine, &primary, life, most_bytes, tally)?;
            }
            150..250 => link.connect(machine, &mut primary, life, random, tally),
            250..270 => link.cut(tally),
            270..282 if link.is_down() => source.backlog_start = source.stream.len(),
            282..287 => source.speak(&[b"PING"]),
            287..290 => source.speak(&[b"REPLCONF", b"GETACK", b"*"]),
            290..297 => self.send_probe(None),
            297..300 => drop(machine.ask_keeper(Request::Rewrite)),
            300..303 => self.disk.change_faults(random),
            303..313 => _ = self.disk.mend(),
            313..316 => self.crash(tally),
            _ => {
                for _ in 0..3 {
                    self.run_something(tally)?;
                }
            }
        }
        Ok(())
    }

    /// Mends the replica and its link, and lets it work for as long as the primary need not. Returns
    /// whether it has caught up; it has then been read, to be compared with the primary's newest.
    pub fn catch_up(&mut self, mut primary: Primary, tally: &mut Tally) -> Result<bool, Failure> {
        self.keep_time(primary.machine.hub.clock_ms());
        let had_faults = self.disk.mend();
        if self.process.is_none() {
            self.start(tally)?;
        }
        self.settle(tally)?;
        let life = self.sightings.life();
        let machine = &self.process.as_ref().ok_or(Failure::Stuck)?.machine;
        if had_faults || machine.hub.has_log_fault() {
            machine.pass_time(60_000);
            self.wall_ms = machine.world.wall_ms();
            self.settle(tally)?;
        }
        // A failed transfer, the connection after it, the snapshot, and the stream.
        for _ in 0..4 {
            let Process { machine, link, .. } = self.process.as_mut().ok_or(Failure::Stuck)?;
            link.connect(machine, &mut primary, life, &mut self.random, tally);
            link.receive(machine, &primary, life, usize::MAX, tally)?;
            self.settle(tally)?;
        }
        let link = &self.process.as_ref().ok_or(Failure::Stuck)?.link;
        if link.awaits_primary() {
            return Ok(false);
        } else if !link.has_applied(primary.source.stream.len()) {
            return Err(Failure::Stuck);
        }
        let newest = Moment { life, ticket: primary.machine.newest_ticket() };
        self.send_probe(Some(Span { from: newest, to: newest }));
        self.settle(tally)?;
        tally.quiet_replicas_checked += 1;
        let is_answered = self.process.as_ref().is_some_and(|process| process.probe.is_none());
        if is_answered { Ok(true) } else { Err(Failure::Stuck) }
    }

    /// Brings its clock up to the primary's.
    pub fn keep_time(&mut self, primary_ms: i64) {
        if let ahead_ms @ 1.. = primary_ms - self.wall_ms {
            self.wall_ms += ahead_ms;
            self.process.iter().for_each(|process| process.machine.pass_time(ahead_ms as u64));
        }
    }

    fn start(&mut self, tally: &mut Tally) -> Result<(), Failure> {
        let Self { disk, random, wall_ms, .. } = self;
        let (policy, now_ms) = (random_policy(random), *wall_ms);
        let settings = Settings { is_replica: true, ..self.features.settings() };
        let (recovered, _) =
            Files { disk, policy: &policy, settings: settings.clone(), now_ms }.read()?;
        let (state, span) =
            (State::of_shards(&[recovered]), Span { from: self.written, ..self.stored });
        self.sightings.add(Sighting {
            did: "recovered",
            state,
            now_ms,
            from: span.from,
            to: span.to,
        });

        let mut link = Link::new(span, policy.sync == SyncPolicy::Always);
        // Until the start has ended, it may not have synced what it found.
        link.synced = self.stored.from;
        let mut machine =
            Machine::new(disk, policy, settings, random.usize(1..=8), now_ms, random.fork());
        let started = machine.keeper.start(&InTurn);
        self.process = Some(Process { machine, link, probe: None });
        if self.disk.is_dead() {
            self.crash(tally);
            return Ok(());
        }
        started?;
        self.settle(tally)?;
        self.process.iter_mut().for_each(|process| process.link.synced = span.from);
        Ok(())
    }

    fn crash(&mut self, tally: &mut Tally) {
        let Some(Process { link, machine, .. }) = self.process.take() else { return };
        tally.replica_crashes += 1;
        // A dead process cleans nothing up.
        self.disk.set_faults(Faults { changes_until_crash: Some(0), ..Faults::default() });
        drop(machine);
        (self.stored, self.written) = (Span { from: link.synced, to: link.newest }, link.written);
        if self.random.bool() {
            self.disk.cut_power();
            self.written = link.synced;
        }
    }

    /// It must show `span`, or else what the link has submitted.
    fn send_probe(&mut self, span: Option<Span>) {
        let Some(Process { machine, link, probe: probe @ None }) = &mut self.process else {
            return;
        };
        let span = span.unwrap_or(Span {
            to: if link.is_replacing() { link.newest } else { link.shown.to },
            ..link.shown
        });
        *probe = Some((probe::send(machine, self.features), machine.hub.clock_ms(), span));
        machine.world.ring(Listener::Core(ShardId(0)));
    }

    fn settle(&mut self, tally: &mut Tally) -> Result<(), Failure> {
        while self.run_something(tally)?
            || self.process.as_ref().is_some_and(|process| process.machine.await_sync_round())
        {
        }
        Ok(())
    }

    fn run_something(&mut self, tally: &mut Tally) -> Result<bool, Failure> {
        let Some(Process { machine, link, probe }) = &mut self.process else { return Ok(false) };
        let thread = machine.run_something();
        // The keeper ends the process if it cannot tell which log a failed full sync has left.
        if self.disk.is_dead() || (thread.is_err() && link.is_replacing() && self.disk.mend()) {
            self.crash(tally);
            return Ok(false);
        }
        match thread? {
            None => return Ok(false),
            Some(Thread::Link) => link.finish_batches(machine)?,
            Some(Thread::Feeder) => link.feed(machine),
            Some(Thread::Keeper) => {
                link.read_answer(machine, self.sightings.life(), &mut self.random, tally)
            }
            Some(Thread::Core(ShardId(0))) => {
                if let Some((batch, now_ms, Span { from, to })) =
                    probe.take_if(|(batch, ..)| batch.is_ready(&machine.hub))
                {
                    let state = probe::read(batch, self.features);
                    self.sightings.add(Sighting { did: "served", state, now_ms, from, to });
                }
            }
            Some(Thread::Core(_) | Thread::Guest(_) | Thread::Kernel) => {}
        }
        Ok(true)
    }
}
