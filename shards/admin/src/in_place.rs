//! `export --in-place`: turns a stopped server's directory into one that Redis or Valkey starts on.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use shardkeep_aof::LogDir;
use shardkeep_disk::{Disk, OsDisk, temporary_path};

use super::data::Data;
use super::dump_writer::write_dump;
use super::source::{Names, Place, log_dir};
use super::{Target, now_ms};

/// The directory gets a dump, and an AOF if it has one or `wants_aof`.
pub fn export(dir: &Path, names: &Names, target: Target, wants_aof: bool) -> anyhow::Result<()> {
    let dir = std::path::absolute(dir)?;
    ensure!(dir.is_dir(), "--in-place needs a server's directory, which {} is not", dir.display());
    let dump = dir.join(&names.dbfilename);
    let (log, has_aof) = match names.find_in(&dir)? {
        Place::Directory(log) => (log, true),
        other => {
            let name = names.appendfilename.as_deref().unwrap_or("appendonly.aof");
            (log_dir(&dir.join(&names.appenddirname), name), matches!(other, Place::File(_)))
        }
    };
    ensure!(log.path() != dir, "{} is an AOF's directory: name the one above it", dir.display());
    let _locks = [Place::Dump(dump.clone()), Place::Directory(log.clone())]
        .iter()
        .map(|place| names.lock(place))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let place = names.find(&dir).map_err(|error| {
        anyhow!("{error}. With --in-place, move the one that you do not want out of the way")
    })?;
    let data = Data::load(&place.open()?)?;
    if let Some(torn) = &data.torn {
        eprintln!("A torn tail is left out: {torn}");
    }

    let draft = temporary_path(&dump);
    let unwritable = |error| anyhow!("cannot write {}: {error}", draft.display());
    // After an interrupted export, it may be another name of the AOF's base.
    OsDisk.remove(&draft)?;
    let file = File::create_new(&draft).map_err(unwritable)?;
    if let Ok(old) = dump.metadata().or_else(|_| log.manifest_path().metadata()) {
        file.set_permissions(old.permissions()).map_err(unwritable)?;
    }
    let written = write_dump(&data, target, &file).inspect_err(|_| _ = fs::remove_file(&draft))?;
    give_to_owner_of(&dir, &draft)?;
    file.sync_all().map_err(unwritable)?;

    // The AOF comes first. Beside a log of ours, a start might not know which of the two is right.
    let mut kept = Vec::new();
    if has_aof || wants_aof || log.manifest_path().exists() {
        kept.extend(hand_back(&log, &draft, &dir)?);
    }
    if dump.exists() {
        let old = dump.with_added_extension(format!("before-export-{}", now_ms()));
        link_or_copy(&dump, &old)?;
        kept.push(old);
    }
    OsDisk.rename(&draft, &dump)?;
    OsDisk.sync_dir(&dir)?;

    println!(
        "Exported {} keys in place: {} is ready for {}",
        written.keys,
        dir.display(),
        written.reader()
    );
    if !log.manifest_path().exists() {
        println!("It has no AOF, so it needs `appendonly no`. For an AOF, add --format aof.");
    }
    kept.iter().for_each(|path| println!("What was there is kept as {}", path.display()));
    Ok(())
}

/// Makes `dump` the base of a standard AOF. Returns where the old log went.
fn hand_back(log: &LogDir, dump: &Path, dir: &Path) -> anyhow::Result<Option<PathBuf>> {
    if !log.path().exists() {
        OsDisk.create_dir(log.path())?;
        give_to_owner_of(dir, log.path())?;
    }
    let generation = log.begin_hand_back(now_ms())?;
    link_or_copy(dump, &log.base_path(generation))?;
    give_to_owner_of(dir, &log.base_path(generation))?;
    let aside = log.hand_back(generation, now_ms())?;
    give_to_owner_of(dir, &log.manifest_path())?;
    Ok(aside)
}

/// A link is safe, since no server changes a dump or a base in place.
fn link_or_copy(from: &Path, to: &Path) -> anyhow::Result<()> {
    let copy = |_| fs::copy(from, to).and_then(|_| File::open(to)?.sync_all());
    fs::hard_link(from, to)
        .or_else(copy)
        .map_err(|error| anyhow!("cannot copy {} to {}: {error}", from.display(), to.display()))
}

/// What root writes must be the server's user's.
fn give_to_owner_of(dir: &Path, path: &Path) -> anyhow::Result<()> {
    if !nix::unistd::geteuid().is_root() {
        return Ok(());
    }
    let owner = dir.metadata()?;
    chown(path, Some(owner.uid()), Some(owner.gid()))
        .with_context(|| format!("cannot give {} to the owner of its directory", path.display()))
}
