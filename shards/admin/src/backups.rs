//! The files that a restore can draw on: a directory of backups, a remote store, a server's own.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rusty_s3::Credentials;
use shardkeep_aof::{LogDir, StoredManifest, WriteTicket};
use shardkeep_backup::{Archive, Catalogue, Harvester, Kind, Line, Point, Snapshot};
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_s3::Store;
use tempfile::TempDir;

use super::source::{Names, Place, good_part, open};
use super::{rdb_scan, span_text};

#[derive(clap::Args)]
pub struct Origin {
    /// The server's `backup-dir`.
    #[arg(long, value_name = "PATH", conflicts_with = "remote")]
    backup_dir: Option<PathBuf>,
    /// The server's `backup-remote`. The keys come from AWS_ACCESS_KEY_ID and
    /// AWS_SECRET_ACCESS_KEY.
    #[arg(long, value_name = "URL")]
    remote: Option<String>,
    /// The remote's region.
    #[arg(long, default_value = "us-east-1")]
    region: String,
}

pub struct Shelf {
    pub catalogue: Catalogue,
    /// The end of a server's whole log, after which nothing was written.
    pub present: Option<Point>,
    dir: Option<PathBuf>,
    store: Option<Store>,
    /// Holds what was taken from a server's directory, and the last download.
    scratch: TempDir,
}

pub fn line_text(line: &Line) -> String {
    span_text((line.first_ms(), line.last_ms()))
}

impl Origin {
    pub fn is_given(&self) -> bool {
        self.backup_dir.is_some() || self.remote.is_some()
    }

    pub fn open(&self, scratch: TempDir) -> anyhow::Result<Shelf> {
        let mut store = None;
        if let Some(dir) = &self.backup_dir {
            ensure!(dir.is_dir(), "{} is no directory", dir.display());
        } else if let Some(url) = &self.remote {
            let credentials = Credentials::from_env()
                .context("--remote needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?;
            store = Some(Store::new(url, &self.region, credentials)?);
        }
        let (catalogue, dir) = (Catalogue::default(), self.backup_dir.clone());
        let shelf = Shelf { catalogue, present: None, dir, store, scratch };
        Ok(Shelf { catalogue: shelf.list()?, ..shelf })
    }
}

impl Shelf {
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// Where a file of the catalogue can be read, until the next call.
    pub fn fetch(&self, name: &str) -> anyhow::Result<PathBuf> {
        let own = self.scratch().join(name);
        match (&self.dir, &self.store) {
            _ if own.exists() => Ok(own),
            (Some(dir), _) => Ok(dir.join(name)),
            (_, Some(store)) => {
                let downloads = self.scratch().join("download");
                OsDisk.remove(&downloads)?;
                fs::create_dir(&downloads)?;
                let path = downloads.join(name);
                store.get(name, &path).map(|()| path)
            }
            _ => Ok(own),
        }
    }

    /// Adds what a server's files hold. An error leaves all that could be read before it.
    pub fn add_server(&mut self, place: &Place, names: &Names) -> anyhow::Result<()> {
        let mut archive = Archive::open(Arc::new(OsDisk), self.scratch())?;
        let result = match place {
            Place::Directory(log) => self.add_logs(log, &mut archive),
            Place::Dump(path) => {
                dump_second_ms(path).and_then(|ms| add_dump(path, ms, &mut archive))
            }
            Place::File(path) => Err(anyhow::anyhow!("{} is another server's AOF", path.display())),
        };
        self.catalogue.add(archive.catalogue());
        // A running server may have archived and removed some of its log since the first look.
        self.catalogue.add(&self.list()?);
        if let Place::Directory(log) = place {
            let dump = names.dump_beside(log);
            if let Err(error) = self.add_dump_if_newest(&dump, &mut archive) {
                eprintln!("Stepping over {}: {error}", dump.display());
            }
        }
        result
    }

    /// The log is behind the dump if it is damaged, or was turned off.
    fn add_dump_if_newest(&mut self, path: &Path, archive: &mut Archive) -> anyhow::Result<()> {
        let Ok(metadata) = path.metadata() else { return Ok(()) };
        let known_ms = self.catalogue.lines().last().map_or(i64::MIN, Line::last_ms);
        // A file's time may lag behind the clock, and so behind the time inside it.
        if metadata.mtime().saturating_add(1).saturating_mul(1000) > known_ms {
            let second_ms = dump_second_ms(path)?;
            if second_ms > known_ms {
                eprintln!("{} is newer than the log", path.display());
                add_dump(path, second_ms, archive)?;
                self.catalogue.add(archive.catalogue());
            }
        }
        Ok(())
    }

    /// The files that are there now. A running server may have added or pruned some.
    pub fn list(&self) -> anyhow::Result<Catalogue> {
        Ok(Catalogue::of(match (&self.dir, &self.store) {
            (Some(dir), _) => OsDisk.list(dir)?,
            (_, Some(store)) => store.list()?,
            _ => Vec::new(),
        })?)
    }

    fn add_logs(&mut self, live: &LogDir, archive: &mut Archive) -> anyhow::Result<()> {
        let mut add = |log: &LogDir| {
            let Some(StoredManifest::Live(manifest)) = log.read_manifest()? else {
                anyhow::bail!("{} holds no log of shardkeep", log.path().display());
            };
            if let Err(error) = archive.add_base(log, &manifest) {
                eprintln!("Stepping over the base in {}: {error}", log.path().display());
            }
            let end =
                Harvester::default().harvest(log, &manifest, WriteTicket(u64::MAX), archive)?;
            Ok((manifest, end))
        };
        for log in live.retired()? {
            if let Err(error) = add(&log) {
                eprintln!("Stepping over {}: {error}", log.path().display());
            }
        }
        let (manifest, end) = add(live)?;
        good_part(live, &manifest)?;
        self.present = Some(end);
        Ok(())
    }
}

/// The start of the second in which a dump was made.
fn dump_second_ms(path: &Path) -> anyhow::Result<i64> {
    let scan = rdb_scan::scan(open(path)?, false)?.into_whole(path)?;
    scan.time_ms().context("the dump has no time")
}

fn add_dump(path: &Path, second_ms: i64, archive: &mut Archive) -> anyhow::Result<()> {
    // It may hold writes up to the end of that second.
    let time_ms = second_ms.saturating_add(999);
    Ok(archive.add_snapshot(Snapshot { time_ms, kind: Kind::Base, point: None }, path)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_archived_while_the_servers_files_are_read_is_not_missed() {
        let (backups, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (catalogue, dir) = (Catalogue::default(), Some(backups.path().to_owned()));
        let mut shelf = Shelf { catalogue, present: None, dir, store: None, scratch };
        let late = Snapshot { time_ms: 1000, kind: Kind::Hourly, point: None };
        fs::write(backups.path().join(late.name()), "").unwrap();

        let names = Names::default();
        assert!(shelf.add_server(&Place::File("other.aof".into()), &names).is_err());
        assert!(shelf.catalogue.snapshots.contains(&late));
    }
}
