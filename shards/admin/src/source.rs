//! Works out what a path from the command line holds.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use shardkeep_aof::{
    CommandFile, LogDir, LogError, Manifest, StoredManifest, Survey, Unit, survey_live,
};
use shardkeep_config::Config;
use shardkeep_disk::{Disk, File, OsDisk};
use shardkeep_keeper::load::{LoadError, Standing, StoredLog, has_preamble};
use shardkeep_process::DirLock;

use super::rdb_scan;

const MANIFEST_SUFFIX: &str = ".manifest";

/// The server's directives of the same names, for when a path is its `dir`.
#[derive(clap::Args, Clone)]
#[cfg_attr(test, derive(Default))]
pub struct Names {
    /// The dump's name in a server's directory.
    #[arg(long, default_value = "dump.rdb", value_name = "NAME")]
    pub dbfilename: String,
    /// The name of the AOF's subdirectory.
    #[arg(long, default_value = "appendonlydir", value_name = "NAME")]
    pub appenddirname: String,
    /// The AOF's name, if there are several.
    #[arg(long, value_name = "NAME")]
    pub appendfilename: Option<String>,
}

/// Where data is, before anything is known of its health.
pub enum Place {
    Dump(PathBuf),
    /// An AOF in one file.
    File(PathBuf),
    Directory(LogDir),
}

/// A place whose manifest, if it has one, has been read.
pub enum Source {
    Dump(PathBuf),
    Log(LogDir, Manifest),
    /// The files of a standard AOF.
    Foreign(Vec<PathBuf>),
}

pub fn open(path: &Path) -> Result<Arc<dyn File>, LogError> {
    OsDisk.open(path)?.ok_or_else(|| LogError::Missing { path: path.to_owned() })
}

/// `dir.join(path)`, but a path that leads out of `dir` works even once that is gone.
pub fn resolve_in(dir: &Path, path: &Path) -> PathBuf {
    match (dir.parent(), path.strip_prefix("..")) {
        (Some(parent), Ok(rest)) => resolve_in(parent, rest),
        _ => dir.join(path),
    }
}

pub fn log_dir(path: &Path, prefix: &str) -> LogDir {
    LogDir::new(Arc::new(OsDisk), path.to_owned(), prefix)
}

fn split(path: &Path) -> (&Path, String) {
    let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    (path.parent().unwrap_or(path), name)
}

/// The names of the logs that have a manifest in `dir`.
fn prefixes(dir: &Path) -> anyhow::Result<Vec<String>> {
    let names = OsDisk.list(dir)?;
    let prefixes = names.iter().filter_map(|name| name.strip_suffix(MANIFEST_SUFFIX));
    Ok(prefixes.map(str::to_owned).collect())
}

impl Names {
    pub fn of(config: &Config) -> Self {
        Self {
            dbfilename: config.dbfilename.clone(),
            appenddirname: config.appenddirname.clone(),
            appendfilename: Some(config.appendfilename.clone()),
        }
    }

    pub fn find(&self, path: &Path) -> anyhow::Result<Place> {
        let path = std::path::absolute(path)?;
        if path.is_dir() {
            return self.choose_in(&path);
        }
        let (dir, name) = split(&path);
        if let Some(prefix) = name.strip_suffix(MANIFEST_SUFFIX) {
            return Ok(Place::Directory(log_dir(dir, prefix)));
        }
        let file = OsDisk.open(&path)?;
        let file = file.with_context(|| format!("{} does not exist", path.display()))?;
        // One file of a log means nothing by itself, and must not be repaired by itself.
        let is_part = |prefix: &&String| {
            name.strip_prefix(*prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        if let Some(prefix) = prefixes(dir)?.iter().rfind(is_part) {
            return Ok(Place::Directory(log_dir(dir, prefix)));
        }
        let mut start = vec![0; file.size()?.min(4096) as usize];
        file.read_at(&mut start, 0)?;
        ensure!(!start.starts_with(b"#shardkeep-aof"), "{name} is a segment without its manifest");
        let is_aof = name.ends_with(".aof")
            || matches!(start[..], [b'*' | b'#', ..])
            || rdb_scan::calls_itself_preamble(&start);
        Ok(if is_aof { Place::File(path) } else { Place::Dump(path) })
    }

    /// As a start with `appendonly yes` would choose.
    fn choose_in(&self, dir: &Path) -> anyhow::Result<Place> {
        let (place, dump) = (self.find_in(dir)?, dir.join(&self.dbfilename));
        let log = match &place {
            Place::Dump(_) => return Ok(place),
            _ if !dump.exists() => return Ok(place),
            Place::Directory(log) => log.clone(),
            Place::File(path) => log_dir(&dir.join(&self.appenddirname), &split(path).1),
        };
        let end =
            |manifest: &Manifest| good_part(&log, manifest).ok().map(|it| (it.last, it.clock_ms));
        match StoredLog::find(&log)
            .ok()
            .flatten()
            .map(|it| it.standing_of(&log, &dump, crate::now_ms(), end))
        {
            Some(Standing::Ahead) => {
                eprintln!(
                    "Reading the dump, which is newer. To read the AOF instead, name {place}"
                );
                Ok(Place::Dump(dump))
            }
            Some(Standing::Apart) => {
                bail!(
                    "{} and {place} each have writes that the other may lack: name one of them",
                    dump.display()
                )
            }
            _ => {
                eprintln!("Reading the AOF. To read the dump instead, name {}", dump.display());
                Ok(place)
            }
        }
    }

    /// The AOF in `dir`, or else the dump.
    pub fn find_in(&self, dir: &Path) -> anyhow::Result<Place> {
        let name = self.appendfilename.as_deref().unwrap_or("appendonly.aof");
        let (dump, mut single_file) = (dir.join(&self.dbfilename), Some(dir.join(name)));
        let mut found = None;
        for path in [dir.to_owned(), dir.join(&self.appenddirname)] {
            let log = match (&self.appendfilename, &prefixes(&path)?[..]) {
                (None, [only]) => log_dir(&path, only),
                (None, [_, _, ..]) => {
                    bail!("{} has several logs: choose with --appendfilename", path.display())
                }
                _ => log_dir(&path, name),
            };
            match log.read_manifest() {
                Ok(None) => {}
                Ok(Some(StoredManifest::Superseded { .. })) => single_file = None,
                _ => found = Some(Place::Directory(log)),
            }
        }
        match found.or(single_file.filter(|path| path.exists()).map(Place::File)) {
            Some(log) => Ok(log),
            None if dump.exists() => Ok(Place::Dump(dump)),
            None => bail!("{} has neither {} nor an AOF", dir.display(), self.dbfilename),
        }
    }

    /// The dump of the server whose log is `log`.
    pub fn dump_beside(&self, log: &LogDir) -> PathBuf {
        log.path().with_file_name(&self.dbfilename)
    }

    /// Takes the lock that a server which uses `place` holds.
    pub fn lock(&self, place: &Place) -> anyhow::Result<DirLock> {
        let (dir, name) = match place {
            Place::Dump(path) => split(path),
            Place::File(path) => {
                let (dir, name) = split(path);
                (dir, format!("{}/{name}", self.appenddirname))
            }
            Place::Directory(log) => {
                let (dir, name) = split(log.path());
                (dir, format!("{name}/{}", log.prefix()))
            }
        };
        DirLock::take(dir, &name)
            .with_context(|| format!("{place} is in use: stop its server first"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dump(path) | Self::File(path) => path.display().fmt(f),
            Self::Directory(log) => log.path().display().fmt(f),
        }
    }
}

impl Place {
    pub fn open(&self) -> Result<Source, LogError> {
        Ok(match self {
            Self::Dump(path) => Source::Dump(path.clone()),
            Self::File(path) => Source::Foreign(vec![path.clone()]),
            Self::Directory(log) => match log.read_manifest()? {
                Some(StoredManifest::Live(manifest)) => Source::Log(log.clone(), manifest),
                Some(StoredManifest::Foreign) => Source::Foreign(log.foreign_files()?),
                _ => return Err(LogError::Missing { path: log.manifest_path() }),
            },
        })
    }
}

/// The good part of a log, unless it has damage that would stop a start.
pub fn good_part(dir: &LogDir, manifest: &Manifest) -> Result<Survey, LogError> {
    let survey = survey_live(dir, manifest)?;
    survey.check().map(|()| survey)
}

/// The commands of one file of a standard AOF.
pub fn command_file(path: &Path) -> Result<CommandFile, LoadError> {
    let (file, mut start) = (open(path)?, 0);
    if has_preamble(&*file)? {
        start = rdb_scan::scan(file.clone(), false)?.into_whole(path)?.end;
    }
    Ok(CommandFile::open(file, start)?)
}

impl Source {
    /// Every logged command. Damage is an error only once all before it has been visited.
    pub fn for_each_unit(
        &self,
        mut visit: impl FnMut(&Unit) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        match self {
            Self::Dump(path) => bail!("{} is a dump, which has no log", path.display()),
            Self::Log(dir, manifest) => {
                let survey = survey_live(dir, manifest)?;
                shardkeep_aof::merge(dir, &survey, visit)?;
                Ok(survey.check()?)
            }
            Self::Foreign(paths) => paths.iter().try_for_each(|path| {
                match command_file(path)?.for_each(|_, unit| visit(unit))? {
                    Some(found) if !found.is_torn() || Some(path) != paths.last() => {
                        Err(LogError::damaged(path, found.offset, found.damage).into())
                    }
                    _ => Ok(()),
                }
            }),
        }
    }
}
