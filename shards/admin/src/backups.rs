//! The files that a restore can draw on: a directory of backups, a remote store, a server's own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use rusty_s3::Credentials;
use shardkeep_backup::restore::{FetchError, Sources, Surroundings, Target};
use shardkeep_backup::{Archive, Mark};
use shardkeep_config::Config;
use shardkeep_disk::{self as disk, Disk, OsDisk};
use shardkeep_process::Threads;
use shardkeep_s3::Store;
use tempfile::TempDir;

use crate::data::Data;
use crate::dump_writer::write_dump;
use crate::now_ms;
use crate::source::{Names, Place, resolve_in};

#[derive(clap::Args)]
pub struct Origin {
    /// The server's `backup-dir`.
    #[arg(long, value_name = "PATH", conflicts_with = "remote")]
    pub backup_dir: Option<PathBuf>,
    /// The server's `backup-remote`. The keys come from AWS_ACCESS_KEY_ID and
    /// AWS_SECRET_ACCESS_KEY.
    #[arg(long, value_name = "URL")]
    remote: Option<String>,
    /// The remote's region.
    #[arg(long, default_value = "us-east-1")]
    region: String,
}

/// A server's backups, in a directory, in a remote store, or in both.
pub struct Backups {
    dir: Option<PathBuf>,
    store: Option<Store>,
}

/// Backups with a directory for what is taken from a server's files, and for the last download.
pub(crate) struct Workspace<'a> {
    backups: &'a Backups,
    scratch: TempDir,
    say: fn(&str),
}

impl Origin {
    pub fn is_given(&self) -> bool {
        self.backup_dir.is_some() || self.remote.is_some()
    }

    pub fn open(&self) -> anyhow::Result<Backups> {
        let mut store = None;
        if let Some(dir) = &self.backup_dir {
            ensure!(dir.is_dir(), "{} is no directory", dir.display());
        } else if let Some(url) = &self.remote {
            let credentials = Credentials::from_env()
                .context("--remote needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?;
            store = Some(Store::new(url, &self.region, credentials)?);
        }
        Ok(Backups { dir: self.backup_dir.clone(), store })
    }
}

impl Backups {
    /// Those in `backup-dir`.
    pub fn local(config: &Config) -> Self {
        Self {
            dir: config.backup_dir.as_ref().map(|path| resolve_in(&config.dir, path)),
            store: None,
        }
    }

    /// Those in `backup-dir` and in `backup-remote`.
    pub fn all(config: &Config) -> anyhow::Result<Self> {
        Ok(Self { store: Self::remote_store(config)?, ..Self::local(config) })
    }

    pub fn remote_store(config: &Config) -> anyhow::Result<Option<Store>> {
        if config.backup_remote.is_empty() {
            return Ok(None);
        }
        let (Some(key), Some(secret)) =
            (&config.backup_remote_access_key, &config.backup_remote_secret_key)
        else {
            bail!("backup-remote needs backup-remote-access-key and backup-remote-secret-key");
        };
        let [key, secret] = [key, secret].map(|text| String::from_utf8_lossy(text.as_bytes()));
        let credentials = Credentials::new(key, secret);
        Store::new(&config.backup_remote, &config.backup_remote_region, credentials).map(Some)
    }

    /// The files that are there now. A running server may add or prune some.
    pub(crate) fn names(&self) -> anyhow::Result<Vec<String>> {
        let mut names = self.dir.as_ref().map_or(Ok(Vec::new()), |dir| OsDisk.list(dir))?;
        names.extend(self.store.as_ref().map_or(Ok(Vec::new()), Store::list)?);
        Ok(names)
    }

    pub fn list(&self) -> anyhow::Result<Sources> {
        let mut sources = Sources::as_of(now_ms());
        sources.add_names(&self.names()?)?;
        Ok(sources)
    }

    pub(crate) fn add_mark(&self, mark: Mark) -> anyhow::Result<()> {
        if let Some(dir) = &self.dir {
            OsDisk.replace(&dir.join(mark.name()), Mark::CONTENTS)?;
        } else if let Some(store) = &self.store {
            let scratch = tempfile::tempdir()?;
            let file = OsDisk.create(&scratch.path().join(mark.name()))?;
            file.write_all_at(Mark::CONTENTS, 0)?;
            store.put(&mark.name(), &*file)?;
        }
        Ok(())
    }

    pub(crate) fn workspace(&self, scratch: TempDir, say: fn(&str)) -> Workspace<'_> {
        Workspace { backups: self, scratch, say }
    }

    /// Writes the newest state of `sources` as the dump `path`. Returns its number of keys and its time.
    pub fn restore_newest(
        &self,
        sources: Sources,
        path: &Path,
        say: fn(&str),
    ) -> anyhow::Result<(u64, i64)> {
        // The name is fixed, so that a crash leaves one at most.
        let (dir, scratch) =
            (path.parent().unwrap_or(path), path.with_added_extension("restoring"));
        OsDisk.remove(&scratch)?;
        let name = scratch.file_name().unwrap_or_default();
        let scratch = tempfile::Builder::new().prefix(name).rand_bytes(0).tempdir_in(dir)?;
        self.workspace(scratch, say).restore(sources, &Target::Newest, path, drop)
    }
}

impl Workspace<'_> {
    /// Where a file of the backups can be read, until the next call.
    pub(crate) fn fetch(&self, name: &str) -> anyhow::Result<PathBuf> {
        let own = self.scratch.path().join(name);
        let local = self.backups.dir.as_ref().map(|dir| dir.join(name));
        match (local, &self.backups.store) {
            _ if own.exists() => Ok(own),
            (Some(path), store) if store.is_none() || path.exists() => Ok(path),
            (_, Some(store)) => {
                let downloads = self.scratch.path().join("download");
                OsDisk.remove(&downloads)?;
                fs::create_dir(&downloads)?;
                let path = downloads.join(name);
                store.get(name, &path).map(|()| path)
            }
            _ => Ok(own),
        }
    }

    /// Adds what a server's files hold. An error leaves all that could be read before it.
    pub(crate) fn add_server(
        &self,
        sources: &mut Sources,
        place: &Place,
        names: &Names,
    ) -> anyhow::Result<()> {
        let mut archive = Archive::open(Arc::new(OsDisk), self.scratch.path())?;
        let result = match place {
            Place::Directory(log) => sources.add_logs(log, &mut archive, self).map_err(Into::into),
            Place::Dump(_) => Ok(()),
            Place::File(path) => Err(anyhow!("{} is another server's AOF", path.display())),
        };
        // A running server may have archived and removed some of its log since the first look.
        sources.add_names(&self.backups.names()?)?;
        let (dump, log) = match place {
            Place::Directory(log) => (names.dump_beside(log), Some(log)),
            Place::Dump(path) => (path.clone(), None),
            Place::File(_) => return result,
        };
        if let Err(error) = sources.add_dump(&OsDisk, &dump, log, &mut archive, self) {
            self.say(&format!("Stepping over {}: {error}", dump.display()));
        }
        result
    }

    /// Durably writes the dump `path`, and gives the data to `dispose` after.
    pub(crate) fn restore(
        self,
        sources: Sources,
        target: &Target,
        path: &Path,
        dispose: fn(Data),
    ) -> anyhow::Result<(u64, i64)> {
        let restored = sources.restore(target, &self, &Threads::default())?;
        let (time_ms, data) = (restored.time_ms, Data::restored(restored));
        self.say("Writing the dump");
        let unfinished = self.scratch.path().join("restored");
        let unwritable = |error| anyhow!("cannot write {}: {error}", path.display());
        let file = File::create_new(&unfinished).map_err(unwritable)?;
        let keys = write_dump(&data, crate::Target::Redis, &file)?.keys;
        dispose(data);
        file.sync_all().map_err(unwritable)?;
        OsDisk.rename(&unfinished, path)?;
        drop(self);
        OsDisk.sync_parent(path)?;
        Ok((keys, time_ms))
    }
}

impl Surroundings for Workspace<'_> {
    fn open(&self, name: &str) -> Result<Option<Arc<dyn disk::File>>, FetchError> {
        Ok(OsDisk.open(&self.fetch(name)?)?)
    }

    fn say(&self, message: &str) {
        (self.say)(message);
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_backup::{Kind, Snapshot};

    use super::*;

    #[test]
    fn what_is_archived_while_the_servers_files_are_read_is_not_missed() {
        let (dir, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let backups = Backups { dir: Some(dir.path().to_owned()), store: None };
        let mut sources = backups.list().unwrap();
        let late = Snapshot { time_ms: 1000, kind: Kind::Hourly, point: None };
        fs::write(dir.path().join(late.name()), "").unwrap();

        let (workspace, place) =
            (backups.workspace(scratch, |_| {}), Place::File("other.aof".into()));
        assert!(workspace.add_server(&mut sources, &place, &Names::default()).is_err());
        assert!(sources.catalogue.snapshots.contains(&late));
    }
}
