//! Scenes at the memory limit, and with large values: their peak of memory, the keys that they cost, and
//! the longest that a command of theirs waits.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::control::{Control, PATIENCE};
use crate::figures::{Figures, metric};
use crate::target::Target;
use crate::wire::{Reply, put_command};

const ELEMENT_BYTES: usize = 1000;
const COMMANDS_A_ROUND: usize = 200;

#[derive(Clone, Copy)]
pub struct Scene {
    /// Beside the log, which is on.
    pub config: &'static str,
    play: fn(&mut Stage) -> Result<()>,
}

pub const MOVE: Scene =
    Scene { config: "maxmemory 200mb\nmaxmemory-policy allkeys-lru\n", play: move_list };
pub const FILL: Scene =
    Scene { config: "maxmemory 100mb\nmaxmemory-policy allkeys-lru\n", play: fill };
pub const SAVE: Scene = Scene { config: "maxmemory-policy allkeys-lru\n", play: save_full_cache };
pub const FLOOD: Scene =
    Scene { config: "maxmemory 24mb\nmaxmemory-policy allkeys-lru\n", play: flood };
pub const SMALL: Scene =
    Scene { config: "maxmemory-policy allkeys-lru\n", play: fill_small_allowance };
pub const BITMAPS: Scene = Scene { config: "maxmemory 50mb\n", play: grow_bitmaps };
pub const LOWER: Scene = Scene { config: "maxmemory-policy allkeys-lru\n", play: lower_limit };
pub const REPLICATED_MOVE: Scene =
    Scene { config: "repl-diskless-sync-delay 0\n", play: move_list_with_replica };
/// Redis refuses it under 1 GB, for the size of its own input buffer.
pub const STRING: Scene = Scene { config: "maxmemory 2gb\n", play: set_long_string };
pub const SAVED_LIST: Scene = Scene { config: "", play: write_while_list_is_saved };

impl Scene {
    /// With `most_keys`, no step of it has more keys or elements than that.
    pub fn run(self, most_keys: Option<u32>, target: &Target) -> Result<Figures> {
        let most_keys = most_keys.map_or(usize::MAX, |keys| keys as usize);
        let (control, mut random) = (target.connect()?, fastrand::Rng::with_seed(1));
        let value = (0..ELEMENT_BYTES).map(|_| random.alphanumeric()).collect();
        let mut stage = Stage { target, control, value, most_keys, worst_wait: None };
        (self.play)(&mut stage)?;
        stage.control.settle()?;
        // Whatever reads the log once a second, as backups do, gets its turn.
        thread::sleep(Duration::from_millis(1500));
        let mut figures = Figures::default();
        figures.add(&metric::PEAK, target.peak_resident_mib()?);
        figures.add(&metric::EVICTED, stage.control.info("stats")?.number("evicted_keys"));
        figures.add(&metric::WORST_WAIT, stage.worst_wait.map(|it| it.as_secs_f64() * 1000.0));
        Ok(figures)
    }
}

struct Stage<'a> {
    target: &'a Target,
    control: Control,
    value: String,
    most_keys: usize,
    worst_wait: Option<Duration>,
}

impl Stage<'_> {
    /// Sends a command for each number below `count`, with that number for `#` and the value for `$`.
    fn repeat(&mut self, count: usize, template: &str) -> Result<()> {
        let count = count.min(self.most_keys);
        for first in (0..count).step_by(COMMANDS_A_ROUND) {
            let put = |step: usize, out: &mut _| {
                let line = template.replace('#', &(first + step).to_string());
                let words =
                    line.split(' ').map(|word| if word == "$" { &self.value } else { word });
                put_command(out, &words.collect::<Vec<_>>());
            };
            self.control.pipeline(COMMANDS_A_ROUND.min(count - first), put, |_, reply| {
                ensure!(!matches!(reply, Reply::Error(_)), "{template} was answered {reply}");
                Ok(())
            })?;
        }
        Ok(())
    }

    fn timed(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let started = Instant::now();
        work(self)?;
        self.worst_wait = self.worst_wait.max(Some(started.elapsed()));
        Ok(())
    }

    fn call(&mut self, args: &[&str]) -> Result<()> {
        self.control.call(args).map(drop)
    }

    /// Sets `maxmemory` to what counts towards it now, and `change` more.
    fn move_limit(&mut self, change: f64) -> Result<()> {
        self.control.settle()?;
        let info = self.control.info("memory")?;
        let used = info.number("used_memory").context("the server does not tell its memory")?;
        let counted = used - info.number("mem_not_counted_for_evict").unwrap_or(0.0);
        self.call(&["CONFIG", "SET", "maxmemory", &((counted + change) as u64).to_string()])
    }

    fn long_value(&self, thousands: usize) -> String {
        self.value.repeat(thousands.min(self.most_keys))
    }
}

/// These two are in different halves of the hash slots.
fn rename(stage: &mut Stage) -> Result<()> {
    stage.timed(|stage| stage.call(&["RENAME", "a", "b"]))
}

fn move_list(stage: &mut Stage) -> Result<()> {
    stage.repeat(50_000, "SET key:# $")?;
    stage.repeat(80_000, "RPUSH a $")?;
    stage.control.settle()?;
    rename(stage)
}

fn fill(stage: &mut Stage) -> Result<()> {
    stage.repeat(80_000, "SET key:# $")
}

fn save_full_cache(stage: &mut Stage) -> Result<()> {
    let value = stage.long_value(4000);
    (0..80).try_for_each(|number| stage.call(&["SET", &format!("key:{number}"), &value]))?;
    stage.move_limit(0.0)?;
    stage.call(&["BGSAVE"])?;
    ["a", "b"].iter().try_for_each(|key| stage.timed(|stage| stage.call(&["SET", key, &value])))
}

fn flood(stage: &mut Stage) -> Result<()> {
    stage.repeat(1000, "SET sess:# $")?;
    (0..100).try_for_each(|round| {
        stage.repeat(1000, "STRLEN sess:#")?;
        stage.repeat(1000, &format!("SET {{cache}}:{round}:# $"))
    })
}

fn fill_small_allowance(stage: &mut Stage) -> Result<()> {
    stage.move_limit(100_000.0)?;
    (0..1000).try_for_each(|n| stage.call(&["SET", &format!("key:{n}"), &"v".repeat(100)]))
}

fn grow_bitmaps(stage: &mut Stage) -> Result<()> {
    let put = |n, out: &mut _| put_command(out, &["SETBIT", &format!("day{n}"), "80000000", "1"]);
    stage.control.pipeline(60, put, |_, reply| {
        let is_refusal = matches!(reply, Reply::Error(text) if text.starts_with(b"OOM"));
        ensure!(reply == Reply::Int(0) || is_refusal, "SETBIT was answered {reply}");
        Ok(())
    })
}

fn lower_limit(stage: &mut Stage) -> Result<()> {
    stage.repeat(100_000, "SET key:# $")?;
    // From the second second on, 75,000 expire in each.
    for hundredth in 0..300 {
        stage.repeat(750, &format!("SET brief:{hundredth}:# v PX {}", 1000 + hundredth * 10))?;
    }
    thread::sleep(Duration::from_millis(700));
    let change = -500.0 * stage.most_keys.min(100_000) as f64;
    stage.move_limit(change)?;
    (0..2000).try_for_each(|n| stage.timed(|stage| stage.call(&["SET", &format!("new:{n}"), "v"])))
}

/// Asks for the replication stream, and drops it.
fn replicate(mut link: &TcpStream) -> io::Result<()> {
    link.write_all(b"SYNC\r\n")?;
    let mut buffer = vec![0; 1 << 20];
    while link.read(&mut buffer)? > 0 {}
    Ok(())
}

fn move_list_with_replica(stage: &mut Stage) -> Result<()> {
    let link = stage.target.connect()?.into_stream();
    thread::scope(|scope| {
        scope.spawn(|| replicate(&link));
        let mut play = || {
            stage.control.settle()?;
            stage.repeat(286_000, "RPUSH a $")?;
            stage.control.settle()?;
            rename(stage)?;
            stage.control.settle()?;
            ensure!(
                stage.control.info("replication")?.is_set("connected_slaves"),
                "the replica was dropped"
            );
            Ok(())
        };
        let result = play();
        link.shutdown(Shutdown::Both)?;
        result
    })
}

fn set_long_string(stage: &mut Stage) -> Result<()> {
    let value = stage.long_value(500_000);
    stage.timed(|stage| stage.call(&["SET", "a", &value]))
}

fn write_while_list_is_saved(stage: &mut Stage) -> Result<()> {
    stage.repeat(480_000, "RPUSH a $")?;
    let hundred = |stage: &mut Stage, round| stage.repeat(100, &format!("SET key:{round}:# $"));
    (0..1000).try_for_each(|round| hundred(stage, round))?;
    stage.control.settle()?;
    stage.call(&["BGSAVE"])?;
    // The list is saved first if it is written to first.
    stage.call(&["RPUSH", "a", "more"])?;
    let started = Instant::now();
    for round in (0..1000).cycle() {
        stage.timed(|stage| hundred(stage, round))?;
        if !stage.control.info("persistence")?.is_set("rdb_bgsave_in_progress") {
            break;
        }
        ensure!(started.elapsed() < PATIENCE, "BGSAVE does not end");
    }
    Ok(())
}
