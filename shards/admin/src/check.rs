//! `check`: loads the data as a start would, and on request cuts it back to its good part.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{bail, ensure};
use shardkeep_aof::{CommandFile, Damage, History, LogDir, LogError, Loss, Manifest, Repair};
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_keeper::load::LoadError;
use shardkeep_rdb::{self as rdb, write};

use super::data::Data;
use super::source::{Names, Place, Source, command_file, open};
use super::{now_ms, rdb_scan, span_text, time_text};

#[derive(clap::Args)]
pub struct Check {
    /// A server's directory, an AOF or a dump.
    path: PathBuf,
    /// Say what a repair would drop, ask, and make it. The originals are kept.
    #[arg(long)]
    fix: bool,
    /// Do not ask.
    #[arg(long, requires = "fix")]
    yes: bool,
    #[command(flatten)]
    names: Names,
}

/// A repair that has not been made yet.
struct Plan {
    outcome: String,
    /// Returns where the originals are.
    apply: Box<dyn FnOnce() -> anyhow::Result<Vec<PathBuf>>>,
}

/// How many keys there are, or else the first fault.
fn examine(place: &Place) -> Result<usize, LoadError> {
    let source = place.open()?;
    let mut data = Data::load(&source).map_err(|fault| match fault {
        // Damage may lie beyond it, and that can be repaired.
        LoadError::ModuleData(_) => Data::load_held(&source).err().unwrap_or(fault),
        other => other,
    })?;
    data.torn.take().map_or(Ok(data.entries().count()), |torn| Err(LoadError::TornTail(torn)))
}

impl Check {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut place = self.names.find(&self.path)?;
        let _lock = self.fix.then(|| self.names.lock(&place)).transpose()?;
        let mut last_fault = String::new();
        // One fault can hide another, so this goes on until the data loads.
        loop {
            let fault = match examine(&place) {
                Ok(keys) => {
                    println!("{place} is whole: {keys} keys");
                    return Ok(ExitCode::SUCCESS);
                }
                Err(fault) => fault,
            };
            println!("{fault}");
            ensure!(fault.to_string() != last_fault, "the repair did not help");
            last_fault = fault.to_string();
            let (plan, fallback) = self.plan(&place, &fault)?;
            println!("A repair {}.", plan.outcome);
            if !self.fix {
                println!("To make it, run this again with --fix.");
                return Ok(ExitCode::FAILURE);
            } else if !self.yes && !is_confirmed()? {
                println!("The repair was not made.");
                return Ok(ExitCode::FAILURE);
            }
            for path in (plan.apply)()? {
                println!("Repaired. What was there is kept as {}", path.display());
            }
            if let Some(dump) = fallback {
                place = Place::Dump(dump);
            }
        }
    }

    /// Also returns the dump that takes a log's place, if that is the repair.
    fn plan(&self, place: &Place, fault: &LoadError) -> anyhow::Result<(Plan, Option<PathBuf>)> {
        ensure!(
            !fault.is_beyond_this_server(),
            "that is no damage, so there is nothing to repair. `shardkeep-admin inspect` lists what \
             would not come along"
        );
        let (path, offset) = match fault {
            LoadError::Log(LogError::Damaged { path, offset, .. })
            | LoadError::TornTail(LogError::Damaged { path, offset, .. })
            | LoadError::Rdb { path, offset, .. }
            | LoadError::Replay { path, offset, .. } => (path, *offset),
            LoadError::Log(LogError::Missing { path }) => (path, 0),
            _ => bail!("this is nothing that a repair can mend"),
        };
        let is_in_rdb = matches!(fault, LoadError::Rdb { .. });
        let plan = match (place, place.open()) {
            (Place::Dump(path), _) => cut_dump(path)?,
            (_, Ok(Source::Foreign(paths))) if !is_in_rdb => cut_foreign_log(&paths, path, offset)?,
            (_, Ok(Source::Log(dir, manifest)))
                if *path != dir.base_path(manifest.base.generation) =>
            {
                let is_whole_frame = matches!(
                    fault,
                    LoadError::Replay { .. }
                        | LoadError::Log(LogError::Damaged { damage: Damage::FrameBody, .. })
                );
                cut_log(dir, manifest, is_whole_frame.then_some((path, offset)))?
            }
            (Place::Directory(dir), _) if self.names.dump_beside(dir).exists() => {
                let dump = self.names.dump_beside(dir);
                return Ok((fall_back_on_dump(dir.clone(), &dump)?, Some(dump)));
            }
            _ => bail!(
                "all of the log builds on {}, so no part of it can be kept: restore a backup",
                path.display()
            ),
        };
        Ok((plan, None))
    }
}

fn is_confirmed() -> io::Result<bool> {
    print!("Make it? [y/N] ");
    io::stdout().flush()?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"))
}

fn loss_text(Loss { bytes, writes, span_ms }: Loss) -> String {
    let span = span_ms.map_or("of unknown time".to_owned(), span_text);
    format!("drops {bytes} bytes, in which {writes} writes can still be read, {span}")
}

fn cut_log(
    dir: LogDir,
    manifest: Manifest,
    bad_frame: Option<(&Path, u64)>,
) -> anyhow::Result<Plan> {
    let repair = Repair::plan(&dir, manifest, bad_frame)?;
    let point = repair.last_time_ms.map_or("the base".to_owned(), time_text);
    let (last, newest, loss) = (repair.last, repair.newest, loss_text(repair.loss));
    Ok(Plan {
        outcome: format!("cuts all shards back to ticket {last} of {newest} ({point}), and {loss}"),
        apply: Box::new(move || {
            Ok(vec![repair.apply(&dir, History(fastrand::u64(..)), now_ms())?])
        }),
    })
}

fn cut_foreign_log(paths: &[PathBuf], bad_path: &Path, offset: u64) -> anyhow::Result<Plan> {
    let later = paths.iter().skip_while(|path| *path != bad_path).skip(1);
    let mut cuts = vec![(bad_path.to_owned(), offset)];
    cuts.extend(later.map(|path| (path.clone(), 0)));
    let mut loss = Loss::default();
    for (path, offset) in &cuts {
        let file = open(path)?;
        loss.bytes += file.size()? - offset;
        let rest = CommandFile::open(file, *offset)?;
        rest.count_rest(|writes, time_ms| loss.add(writes, time_ms))?;
    }
    let mut last_time_ms = None;
    command_file(bad_path)?.for_each(|at, unit| {
        last_time_ms = if at < offset { unit.time_ms } else { last_time_ms };
        Ok::<_, LogError>(())
    })?;
    // The first writes to go fall under the last annotation that stays.
    loss.add(0, last_time_ms);
    let outcome =
        format!("cuts {} at offset {offset}, and {}", bad_path.display(), loss_text(loss));
    let apply = move || {
        let copies = cuts.iter().map(|(path, _)| keep_copy(path)).collect::<Result<_, _>>()?;
        // The damage goes last, so that a crash cannot leave a log with a hole in it.
        for (path, offset) in cuts.iter().rev() {
            let file = OsDisk.open_writable(path)?;
            file.truncate(*offset)?;
            file.sync()?;
        }
        Ok(copies)
    };
    Ok(Plan { outcome, apply: Box::new(apply) })
}

fn cut_dump(path: &Path) -> anyhow::Result<Plan> {
    let file = open(path)?;
    let mut scan = rdb_scan::scan(file.clone(), true)?;
    let (keys, end, dropped) = (scan.keys, scan.end, file.size()? - scan.end);
    let (Some(header), Some(damage)) = (scan.header, &scan.damage) else {
        bail!("no part of it can be kept: restore a backup");
    };
    let outcome = if let rdb::Error::Checksum { .. } = damage {
        format!("keeps all {keys} keys under a new checksum, though any of them may be altered")
    } else {
        format!(
            "keeps the {keys} keys before offset {end}, which no checksum vouches for, and drops \
             the {dropped} bytes after them with any keys that followed"
        )
    };
    let mut ending = Vec::new();
    write::end_of_file(&mut ending);
    scan.checksum.update(&ending);
    if header.has_checksum() {
        ending.extend(scan.checksum.value().to_le_bytes());
    }
    let path = path.to_owned();
    let apply = move || {
        let (copy, file) = (keep_copy(&path)?, OsDisk.open_writable(&path)?);
        file.truncate(end)?;
        file.write_all_at(&ending, end)?;
        file.sync()?;
        Ok(vec![copy])
    };
    Ok(Plan { outcome, apply: Box::new(apply) })
}

/// For a log that has lost its manifest or its base.
fn fall_back_on_dump(dir: LogDir, dump: &Path) -> anyhow::Result<Plan> {
    let scan = rdb_scan::scan(open(dump)?, true)?.into_whole(dump)?;
    let saved = scan.time_ms().map_or("an unknown time".to_owned(), time_text);
    Ok(Plan {
        outcome: format!(
            "can keep no part of the log, and sets all of it aside. The next start loads the {} keys \
             of {}, which drops every write since {saved}",
            scan.keys,
            dump.display()
        ),
        apply: Box::new(move || Ok(dir.supersede(now_ms())?.1.into_iter().collect())),
    })
}

fn keep_copy(path: &Path) -> anyhow::Result<PathBuf> {
    let copy = path.with_added_extension(format!("before-fix-{}", now_ms()));
    ensure!(!copy.exists(), "{} is in the way", copy.display());
    let copied = fs::copy(path, &copy).and_then(|_| File::open(&copy)?.sync_all());
    copied
        .or_else(|error| bail!("cannot copy {} to {}: {error}", path.display(), copy.display()))?;
    OsDisk.sync_parent(&copy)?;
    Ok(copy)
}
