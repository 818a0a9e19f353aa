//! The reference benchmark: `SADD key<i> value<i>`, 10,000 to a MULTI/EXEC, on one connection.
//!
//! Every reply is known in advance, so a whole round is checked by comparing bytes. One round is in
//! flight at a time, and the next is built while the server works on it.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum, value_parser};

use crate::control::{Control, read_some};
use crate::figures::{Figures, MIB, metric};
use crate::target::Target;
use crate::wire::{excerpt, put_bulk, put_header};
use crate::{progress, usage};

pub const KEYS: u32 = 3_000_000;
const KEYS_PER_ROUND: u32 = 10_000;

#[derive(Args)]
#[group(skip)]
pub struct Options {
    /// How many keys to load
    #[arg(long, default_value_t = KEYS, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,
    /// Load nothing: check the keys that an earlier run left in a running server
    #[arg(long, conflicts_with = "start")]
    pub check_only: bool,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Settings {
    /// The AOF, synced every second
    #[default]
    LogOnly,
    /// A snapshot every minute, and no AOF
    SnapshotOnly,
}

impl Settings {
    pub fn config(self) -> &'static str {
        match self {
            Self::LogOnly => include_str!("../../tuning/log-only.conf"),
            Self::SnapshotOnly => include_str!("../../tuning/snapshot-only.conf"),
        }
    }
}

pub fn run(options: &Options, target: &mut Target) -> Result<Figures> {
    let mut figures = Figures::default();
    if !options.check_only {
        let mut control = target.connect()?;
        load(options.keys, target, &mut control, &mut figures)?;
        let dump = measure_at_rest(target, &mut control, &mut figures)?;
        if let Target::Started(process) = target {
            // With the dump gone, keys that come back can only have come from the AOF.
            if control.info("persistence")?.is_set("aof_enabled") {
                fs::remove_file(dump.context("SAVE left no dump")?)?;
            }
            let _note = progress::note("restarting");
            figures.add(&metric::RESTART, process.crash_and_restart()?.as_secs_f64());
        }
    }
    check(options.keys, target)?;
    figures.add(&metric::KEYS_CHECKED, f64::from(options.keys));
    Ok(figures)
}

fn load(keys: u32, target: &Target, control: &mut Control, figures: &mut Figures) -> Result<()> {
    let present = control.key_count()?;
    ensure!(present == 0, "keys3m needs an empty database 0, and this one holds {present} keys");
    let mut stream = target.connect()?.into_stream();
    let server_cpu = target.cpu_seconds(control)?;
    let own_cpu = usage::own_cpu_seconds();
    let started = Instant::now();
    let slowest = exchange(&mut stream, "loading", keys, Round::add)?;
    figures.add(&metric::LOAD, started.elapsed().as_secs_f64());
    figures.add(&metric::SLOWEST_ROUND, slowest.as_secs_f64() * 1e3);
    figures.add(&metric::CLIENT_CPU, usage::own_cpu_seconds() - own_cpu);

    // Whether a rewrite is under way at the last reply is chance, and it would colour every later
    // figure. So each server gets to finish: off the clock, but at the cost of its CPU time.
    let _note = progress::note("settling");
    control.settle()?;
    let server_cpu = target.cpu_seconds(control)?.zip(server_cpu).map(|(end, start)| end - start);
    figures.add(&metric::SERVER_CPU, server_cpu);
    figures.add(&metric::EFFICIENCY, server_cpu.map(|seconds| f64::from(keys) / seconds));
    Ok(())
}

/// Measures memory, the AOF and a SAVE. Returns the dump's path if it can be seen from here.
fn measure_at_rest(
    target: &Target,
    control: &mut Control,
    figures: &mut Figures,
) -> Result<Option<PathBuf>> {
    let in_mib = |bytes: Option<f64>| bytes.map(|bytes| bytes / MIB);
    figures.add(&metric::RESIDENT, in_mib(target.resident_bytes(control)?));
    let info = control.info("persistence")?;
    if info.is_set("aof_enabled") {
        let on_disk = local_path(target, control, "appenddirname")?.as_deref().and_then(size);
        figures.add(&metric::AOF_SIZE, in_mib(on_disk.or(info.number("aof_current_size"))));
        figures.add(&metric::REWRITES, info.number("aof_rewrites"));
    }

    let _note = progress::note("saving");
    let started = Instant::now();
    control.call(&["SAVE"])?;
    figures.add(&metric::SAVE, started.elapsed().as_secs_f64());
    let dump = local_path(target, control, "dbfilename")?;
    figures.add(&metric::RDB_SIZE, in_mib(dump.as_deref().and_then(size)));
    Ok(dump)
}

/// The file that a directive names, if the server is on this machine.
fn local_path(target: &Target, control: &mut Control, directive: &str) -> Result<Option<PathBuf>> {
    if !target.endpoint().address.ip().is_loopback() {
        return Ok(None);
    }
    let place = control.config("dir")?.zip(control.config(directive)?);
    Ok(place.map(|(dir, name)| Path::new(&dir).join(name)))
}

/// The length of a file, or of all the files in a folder.
fn size(path: &Path) -> Option<f64> {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| size(&entry.ok()?.path())).sum(),
        Err(_) => Some(fs::metadata(path).ok()?.len() as f64),
    }
}

fn check(keys: u32, target: &Target) -> Result<()> {
    exchange(&mut target.connect()?.into_stream(), "checking", keys, Round::read_back)?;
    let present = target.connect()?.key_count()?;
    ensure!(present == u64::from(keys), "the server holds {present} keys instead of {keys}");
    Ok(())
}

/// Runs rounds made by `build` until they have covered all the keys, and returns the longest.
fn exchange(
    stream: &mut TcpStream,
    step: &'static str,
    keys: u32,
    build: fn(&mut Round),
) -> Result<Duration> {
    let bar = progress::bar(step, keys.into());
    let prepare = |round: &mut Round, first: u32| {
        round.keys = first..first.saturating_add(KEYS_PER_ROUND).min(keys);
        round.request.clear();
        round.expected.clear();
        round.reply_ends.clear();
        build(round);
    };
    let (mut current, mut next) = (Round::default(), Round::default());
    let mut buffer = vec![0; 256 * 1024];
    prepare(&mut current, 0);
    let mut slowest = Duration::ZERO;
    while !current.keys.is_empty() {
        let started = Instant::now();
        stream.write_all(&current.request).context("cannot send to the server")?;
        prepare(&mut next, current.keys.end);
        current.expect_replies(stream, &mut buffer).context(step)?;
        slowest = slowest.max(started.elapsed());
        bar.set_position(current.keys.end.into());
        std::mem::swap(&mut current, &mut next);
    }
    Ok(slowest)
}

/// Requests for a run of keys, and the exact bytes that must come back.
#[derive(Default)]
struct Round {
    keys: Range<u32>,
    request: Vec<u8>,
    expected: Vec<u8>,
    /// For each reply, where it ends in `expected` and which key it is about.
    reply_ends: Vec<(usize, u32)>,
}

impl Round {
    fn add(&mut self) {
        let mut digits = itoa::Buffer::new();
        self.request.extend_from_slice(b"*1\r\n$5\r\nMULTI\r\n");
        self.expect(b"+OK\r\n", self.keys.start);
        for key in self.keys.clone() {
            let digits = digits.format(key).as_bytes();
            self.request.extend_from_slice(b"*3\r\n$4\r\nSADD\r\n");
            put_bulk(&mut self.request, b"key", digits);
            put_bulk(&mut self.request, b"value", digits);
            self.expect(b"+QUEUED\r\n", key);
        }
        self.request.extend_from_slice(b"*1\r\n$4\r\nEXEC\r\n");
        put_header(&mut self.expected, b'*', self.keys.len());
        self.keys.clone().for_each(|key| self.expect(b":1\r\n", key));
    }

    fn read_back(&mut self) {
        let mut digits = itoa::Buffer::new();
        for key in self.keys.clone() {
            let digits = digits.format(key).as_bytes();
            self.request.extend_from_slice(b"*2\r\n$8\r\nSMEMBERS\r\n");
            put_bulk(&mut self.request, b"key", digits);
            put_header(&mut self.expected, b'*', 1);
            put_bulk(&mut self.expected, b"value", digits);
            self.reply_ends.push((self.expected.len(), key));
        }
    }

    fn expect(&mut self, reply: &[u8], key: u32) {
        self.expected.extend_from_slice(reply);
        self.reply_ends.push((self.expected.len(), key));
    }

    /// Compares as the bytes arrive, since a wrong reply may be shorter than the right one.
    fn expect_replies(&self, stream: &mut TcpStream, buffer: &mut [u8]) -> Result<()> {
        let mut matched = 0;
        while matched < self.expected.len() {
            let rest = &self.expected[matched..];
            let room = rest.len().min(buffer.len());
            let len = read_some(stream, &mut buffer[..room])?;
            if buffer[..len] != rest[..len] {
                return self.mismatch(&[&self.expected[..matched], &buffer[..len]].concat());
            }
            matched += len;
        }
        Ok(())
    }

    #[cold]
    fn mismatch(&self, received: &[u8]) -> Result<()> {
        let same = received.iter().zip(&self.expected).take_while(|(a, b)| a == b).count();
        let index = self.reply_ends.partition_point(|&(end, _)| end <= same);
        let start = index.checked_sub(1).map_or(0, |before| self.reply_ends[before].0);
        let (end, key) = self.reply_ends[index];
        bail!(
            "key{key}: expected {}, got {}",
            excerpt(&self.expected[start..end]),
            excerpt(&received[start..])
        )
    }
}
