//! `restore`: builds a data directory from the backups, and says how to start on it.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf, absolute};

use anyhow::{anyhow, ensure};
use shardkeep_backup::restore::Target;
use shardkeep_config::{Config, ConfigError, Problem};
use shardkeep_disk::{Disk, OsDisk};

use crate::backups::{Backups, Origin};
use crate::moment::parse_moment;
use crate::source::Names;
use crate::start_command::StartCommand;
use crate::time_text;

#[derive(clap::Args)]
pub struct Restore {
    /// The server's config file. It gives the directories, the remote and the files' names.
    #[arg(value_name = "CONFIG_FILE", conflicts_with_all = NAME_FLAGS)]
    config_file: Option<PathBuf>,
    /// The same as CONFIG_FILE.
    #[arg(long, value_name = "FILE", conflicts_with = "config_file", conflicts_with_all = NAME_FLAGS)]
    config: Option<PathBuf>,
    /// The server's directory, which has the writes that are not backed up yet.
    #[arg(long, value_name = "PATH")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    origin: Origin,
    /// Keep the writes up to this time: RFC 3339, a local time, "15 minutes ago" or "now".
    #[arg(long, value_name = "TIME", conflicts_with = "before_last")]
    to: Option<String>,
    /// Stop before the last logged command of this name, or before its transaction.
    #[arg(long, value_name = "COMMAND")]
    before_last: Option<String>,
    /// The directory to make. It must be missing or empty.
    #[arg(long, value_name = "PATH")]
    into: PathBuf,
    #[command(flatten)]
    names: Names,
}

const NAME_FLAGS: [&str; 3] = ["dbfilename", "appenddirname", "appendfilename"];

/// The config as its server had it, even if its `dir` has been lost.
fn read_config(file: &Path, dir: Option<&Path>) -> anyhow::Result<Config> {
    let load = |dir: Option<&Path>| {
        let flags = dir.into_iter().flat_map(|dir| ["--dir".into(), dir.into()]);
        let args = [OsString::from("shardkeep"), file.into()].into_iter().chain(flags);
        Config::from_command_line(args).map(|loaded| loaded.config)
    };
    match load(dir) {
        Err(ConfigError::Invalid { problem: Problem::BadDir { path, .. }, .. })
            if dir.is_none() =>
        {
            let mut config = load(Some(Path::new("/")))?;
            config.dir = absolute(path)?;
            Ok(config)
        }
        other => Ok(other?),
    }
}

impl Restore {
    fn target(&self) -> anyhow::Result<Target> {
        Ok(match (&self.to, &self.before_last) {
            (Some(text), _) => {
                Target::Time(parse_moment(text, &jiff::ZonedDateTime::now())?.as_millisecond())
            }
            (_, Some(name)) => Target::BeforeLast(name.clone()),
            _ => Target::Newest,
        })
    }

    pub fn run(self) -> anyhow::Result<()> {
        let file = self.config_file.as_ref().or(self.config.as_ref());
        ensure!(
            file.is_some() || self.dir.is_some() || self.origin.is_given(),
            "give the server's config file, --dir, --backup-dir or --remote"
        );
        if let Some(dir) = &self.dir {
            ensure!(dir.exists(), "{} does not exist: leave out --dir", dir.display());
        }
        let (target, into) = (self.target()?, absolute(&self.into)?);
        let config = file.map(|file| read_config(file, self.dir.as_deref())).transpose()?;
        let names = config.as_ref().map_or_else(|| self.names.clone(), Names::of);
        let backups = match config.as_ref().filter(|_| !self.origin.is_given()) {
            Some(config) => Backups::all(config)?,
            None => self.origin.open()?,
        };
        ensure!(OsDisk.list(&into)?.is_empty(), "{} is not empty: choose another", into.display());
        let unwritable = |error| anyhow!("cannot write in {}: {error}", into.display());
        fs::create_dir_all(&into).map_err(unwritable)?;
        let scratch = tempfile::tempdir_in(&into).map_err(unwritable)?;
        let workspace = backups.workspace(scratch, |message| eprintln!("{message}"));
        let mut sources = backups.list()?;
        if let Some(dir) = config.as_ref().map(|config| &config.dir).or(self.dir.as_ref()) {
            let place =
                if dir.is_file() { names.find(dir) } else { names.find_in(&absolute(dir)?) };
            if let Err(error) = place.and_then(|it| workspace.add_server(&mut sources, &it, &names))
            {
                eprintln!("Not all of {} can be used: {error}", dir.display());
            }
        }
        // The process ends in a moment, and freeing every key would take a seventh of its time.
        let dump = into.join(&names.dbfilename);
        let (keys, time_ms) = workspace.restore(sources, &target, &dump, std::mem::forget)?;
        OsDisk.sync_parent(&into)?;
        println!("Restored {keys} keys as of {} into {}", time_text(time_ms), into.display());

        let backup_dir = self.origin.backup_dir.as_ref().map(absolute).transpose()?;
        let command = StartCommand { into: &into, names: &names, backup_dir };
        match &config {
            Some(config) => {
                println!("Stop the old server, and start with:\n  {}", command.with(config)?)
            }
            None => println!(
                "Stop the old server, and start with this, with your config file before the flags:\n  {}",
                command.without_config()?
            ),
        }
        Ok(())
    }
}
