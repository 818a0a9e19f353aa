//! `inspect`: a summary of the data, or the log as text.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::ensure;
use shardkeep_aof::{FORMAT_VERSION, Loss, Unit};
use shardkeep_commands::Table;
use shardkeep_keeper::load::has_preamble;
use shardkeep_resp::{Args, glob_match};

use super::data::Data;
use super::preview::{Preview, Url};
use super::source::{Names, Source, open};
use super::{rdb_scan, span_text, time_text};

const LARGEST_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Inspect {
    /// A server's directory, an AOF, a dump, or a running server as redis://[USER:PASSWORD@]HOST:PORT.
    path: PathBuf,
    /// Print the log's commands, each with its time and database.
    #[arg(long)]
    log: bool,
    /// Print only commands on a key that matches, and those on a whole database.
    #[arg(long, value_name = "GLOB")]
    key: Option<String>,
    /// Print only this command. It may be given more than once.
    #[arg(long, value_name = "NAME")]
    command: Vec<String>,
    #[command(flatten)]
    names: Names,
}

impl Inspect {
    pub fn run(self) -> anyhow::Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        let prints_log = self.log || self.key.is_some() || !self.command.is_empty();
        if let Some(url) = Url::parse(&self.path)? {
            ensure!(!prints_log, "only a log on the disk can be printed");
            describe_preview(&Preview::of_server(&url)?, &mut out)?;
            return Ok(out.flush()?);
        }
        let source = self.names.find(&self.path)?.open()?;
        if prints_log {
            source.for_each_unit(|unit| Ok(self.print(unit, &mut out)?))?;
        } else {
            describe_files(&source, &mut out)?;
            describe_preview(&Preview::of_files(&source)?, &mut out)?;
            describe_data(&Data::load_held(&source)?, &mut out)?;
        }
        Ok(out.flush()?)
    }

    fn print(&self, unit: &Unit, out: &mut impl Write) -> io::Result<()> {
        let mut shown = unit.commands().filter(|(_, args)| self.wants(*args)).peekable();
        let Some(&(mut last_db, _)) = shown.peek() else { return Ok(()) };
        let time = unit.time_ms.map_or("-".to_owned(), time_text);
        if unit.is_transaction {
            writeln!(out, "{time} [{last_db}] MULTI")?;
        }
        for (db, args) in shown {
            let words: Vec<_> = args.from(0).map(word_text).collect();
            writeln!(out, "{time} [{db}] {}", words.join(" "))?;
            last_db = db;
        }
        if unit.is_transaction {
            writeln!(out, "{time} [{last_db}] EXEC")?;
        }
        Ok(())
    }

    fn wants(&self, args: Args<'_>) -> bool {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        let touches = |pattern: &String| {
            let matches = |key| glob_match(pattern.as_bytes(), key);
            match Table::get().resolve(args) {
                _ if ["flushall", "flushdb", "swapdb"].into_iter().any(is) => true,
                Ok(command) => command.keys.of(args).any(matches),
                Err(_) => args.get(1).is_some_and(matches),
            }
        };
        (self.command.is_empty() || self.command.iter().any(|name| is(name)))
            && self.key.as_ref().is_none_or(touches)
    }
}

/// As redis-cli would take it.
fn word_text(word: &[u8]) -> String {
    let text = word.escape_ascii().to_string();
    if text.is_empty() || text.contains([' ', '\\']) { format!("\"{text}\"") } else { text }
}

fn describe_files(source: &Source, out: &mut impl Write) -> anyhow::Result<()> {
    match source {
        Source::Dump(path) => return describe_rdb("dump", path, out),
        Source::Log(dir, manifest) => {
            let (path, version) =
                (dir.path().display(), dir.format_version()?.unwrap_or(FORMAT_VERSION));
            writeln!(out, "log: {path}, shardkeep format version {version}")?;
            describe_rdb("base", &dir.base_path(manifest.base.generation), out)?;
            for entry in &manifest.generations {
                writeln!(out, "generation {}: {} shards", entry.generation, entry.shards)?;
            }
        }
        Source::Foreign(paths) => {
            for path in paths {
                writeln!(out, "standard AOF: {}", path.display())?;
                if has_preamble(&*open(path)?)? {
                    describe_rdb("base", path, out)?;
                }
            }
        }
    }
    let mut logged = Loss::default();
    source.for_each_unit(|unit| {
        logged.add(unit.commands().count() as u64, unit.time_ms);
        Ok(())
    })?;
    let span = logged.span_ms.map(|span| format!(", {}", span_text(span))).unwrap_or_default();
    Ok(writeln!(out, "logged writes: {}{span}", logged.writes)?)
}

fn describe_rdb(role: &str, path: &Path, out: &mut impl Write) -> anyhow::Result<()> {
    let scan = rdb_scan::scan(open(path)?, false)?.into_whole(path)?;
    let version = scan.header.map_or(0, |header| header.version);
    write!(out, "{role}: {}, RDB version {version}, {} bytes", path.display(), scan.end)?;
    let servers = ["shardkeep", "valkey", "redis"];
    let version_of = |server| Some((server, scan.aux.get(&format!("{server}-ver"))?));
    if let Some((server, version)) = servers.into_iter().find_map(version_of) {
        write!(out, ", by {server} {version}")?;
    }
    if let Some(time_ms) = scan.time_ms() {
        write!(out, ", saved {}", time_text(time_ms))?;
    }
    Ok(writeln!(out)?)
}

fn describe_preview(preview: &Preview, out: &mut impl Write) -> io::Result<()> {
    preview.facts.iter().try_for_each(|fact| writeln!(out, "{fact}"))?;
    let lines = preview.lines();
    if !lines.is_empty() {
        writeln!(out, "would not come along to shardkeep:")?;
    } else if !preview.facts.is_empty() {
        writeln!(out, "all of it would come along to shardkeep")?;
    }
    lines.iter().try_for_each(|line| writeln!(out, "  {line}"))
}

fn describe_data(data: &Data, out: &mut impl Write) -> io::Result<()> {
    let (mut by_kind, mut by_db) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u64>::new());
    let (mut expiring, mut largest) = (0u64, BinaryHeap::new());
    for (db, entry) in data.entries() {
        let kind = entry.kind().name();
        *by_kind.entry(kind).or_default() += 1;
        *by_db.entry(db).or_default() += 1;
        expiring += u64::from(entry.expiry_ms().is_some());
        largest.push((Reverse(entry.memory_bytes()), db, entry.key(), kind));
        if largest.len() > LARGEST_SHOWN {
            largest.pop();
        }
    }
    if let Some(torn) = &data.torn {
        writeln!(out, "torn tail: {torn}")?;
    }
    writeln!(out, "function libraries: {}", data.libraries().len())?;
    writeln!(out, "keys: {}, of which {expiring} will expire", by_db.values().sum::<u64>())?;
    by_kind.iter().try_for_each(|(kind, count)| writeln!(out, "  {kind}: {count}"))?;
    by_db.iter().try_for_each(|(db, count)| writeln!(out, "  database {db}: {count}"))?;
    writeln!(out, "largest keys, in bytes of memory:")?;
    for (Reverse(bytes), db, key, kind) in largest.into_sorted_vec() {
        writeln!(out, "  {bytes:>12} {kind:<6} [{db}] {}", word_text(key))?;
    }
    Ok(())
}
