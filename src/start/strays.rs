//! Files in `dir` that look like data, though they are not the ones that the config names.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shardkeep_aof::{DumpHeader, LogDir};
use shardkeep_config::Config;
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_keeper::load::StoredLog;
use shardkeep_process::DirLock;

pub struct Stray {
    pub path: PathBuf,
    /// The flags that would load it, if any would.
    pub flags: Option<String>,
    /// It is named as another server's beside this one would be: the same but for a number.
    pub is_neighbours: bool,
}

/// Leaves out what a running server uses, and this server's own AOF.
pub fn find(config: &Config) -> Vec<Stray> {
    let mut strays = Vec::new();
    for name in names_in(&config.dir) {
        let path = config.dir.join(&name);
        if path.is_dir() {
            strays.extend(logs_in(config, &name));
        } else if path.is_file() {
            strays.extend(file(config, &name, path));
        }
    }
    // A log that was set aside, where nothing has taken its place.
    let own = config.dir.join(&config.appenddirname);
    for name in names_in(&own).iter().filter(|name| name.starts_with("displaced-")) {
        let path = own.join(name);
        if has_data(&path, &config.appendfilename) && !has_manifest_of_a_log(&own, config) {
            strays.push(Stray { path, flags: None, is_neighbours: false });
        }
    }
    strays
}

/// Only the AOFs that have a directory.
pub fn find_logs(config: &Config) -> Vec<Stray> {
    let dirs = names_in(&config.dir).into_iter().filter(|name| config.dir.join(name).is_dir());
    dirs.flat_map(|name| logs_in(config, &name)).collect()
}

fn names_in(dir: &Path) -> Vec<String> {
    OsDisk.list(dir).unwrap_or_default()
}

fn log_dir(dir: &Path, prefix: &str) -> LogDir {
    LogDir::new(Arc::new(OsDisk), dir.to_owned(), prefix)
}

fn has_manifest_of_a_log(dir: &Path, config: &Config) -> bool {
    matches!(StoredLog::find(&log_dir(dir, &config.appendfilename)), Ok(Some(_)))
}

/// A log that cannot be read may have data too.
fn has_data(dir: &Path, prefix: &str) -> bool {
    let dir = log_dir(dir, prefix);
    StoredLog::find(&dir)
        .map_or(true, |log| log.is_some_and(|it| it.blank_since_ms(&dir).is_none()))
}

fn differs_in_a_number(name: &str, own: &str) -> bool {
    let words = |name: &str| {
        name.split(char::is_numeric)
            .filter(|it| !it.is_empty())
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    name != own
        && [name, own].iter().all(|it| it.contains(char::is_numeric))
        && words(name) == words(own)
}

fn file(config: &Config, name: &str, path: PathBuf) -> Option<Stray> {
    let is_own = name == config.dbfilename || name == config.appendfilename;
    if is_own || name.ends_with(".tmp") || fs::metadata(&path).ok()?.len() == 0 {
        return None;
    }
    if name.ends_with(".aof") {
        let is_neighbours = differs_in_a_number(name, &config.appendfilename);
        let flags = Some(format!("--appendonly yes --appendfilename {name}"));
        return Some(Stray { path, flags, is_neighbours });
    }
    let header = DumpHeader::read(&*OsDisk.open(&path).ok()??).ok()??;
    // A running server's snapshot for the backups is named after its dump.
    let dump = name.strip_suffix(".backup").unwrap_or(name);
    let is_in_use = dump != config.dbfilename && DirLock::is_held(&config.dir, dump);
    let is_neighbours = differs_in_a_number(name, &config.dbfilename);
    let flags = Some(format!("--dbfilename {name}"));
    (!header.is_empty && !is_in_use).then_some(Stray { path, flags, is_neighbours })
}

fn logs_in(config: &Config, subdir: &str) -> Vec<Stray> {
    let dir = config.dir.join(subdir);
    let is_stray = |prefix: &&str| {
        (subdir, *prefix) != (&*config.appenddirname, &*config.appendfilename)
            && !DirLock::is_held(&config.dir, &format!("{subdir}/{prefix}"))
            && is_manifest(&log_dir(&dir, prefix).manifest_path())
            && has_data(&dir, prefix)
    };
    let stray = |prefix: &str| Stray {
        path: log_dir(&dir, prefix).manifest_path(),
        flags: Some(format!("--appendonly yes --appenddirname {subdir} --appendfilename {prefix}")),
        is_neighbours: differs_in_a_number(subdir, &config.appenddirname)
            || differs_in_a_number(prefix, &config.appendfilename),
    };
    let names = names_in(&dir);
    names
        .iter()
        .filter_map(|name| name.strip_suffix(".manifest"))
        .filter(is_stray)
        .map(stray)
        .collect()
}

/// Other programs have files of that ending too.
fn is_manifest(path: &Path) -> bool {
    let start = || {
        let file = OsDisk.open(path).ok()??;
        let mut start = [0; 5];
        file.read_at(&mut start, 0).ok().map(|()| start)
    };
    path.is_file() && matches!(start().as_ref(), Some(b"shard" | b"file "))
}
