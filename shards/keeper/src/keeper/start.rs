//! The start: which files hold the data, and how the log goes on from them.
//!
//! Nothing on disk changes until all the data has been read and found good.

use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::{LogDir, Manifest, Segment, StoredManifest, Survey, survey};
use shardkeep_commands::Shard;
use shardkeep_disk::temporary_path;
use shardkeep_engine::{Cut, LogChange};

use super::log::LiveLog;
use super::{Keeper, Then};
use crate::Workers;
use crate::load::{DumpOptions, LoadError, Loader};

impl Keeper {
    /// Loads the data and hands it to the shards. The load ends in a later [`Self::step`].
    pub fn start(&mut self, workers: &dyn Workers) -> Result<(), LoadError> {
        let (handle, dir) = (self.handle.clone(), self.log_dir());
        let shard_count = self.hub.shard_count();
        let mut loader = Loader::new(
            workers,
            &handle.load,
            &self.hub.settings(),
            self.hub.clock_ms(),
            shard_count,
        );
        if let Some(manifest) = self.find_log(&dir)? {
            let survey = survey(&dir, manifest)?;
            survey.check()?;
            if let Some(error) = survey.torn_frame().filter(|_| !self.policy.load_torn_log) {
                return Err(LoadError::TornTail(error));
            }
            tracing::info!(
                "Loading the log in {}: {} bytes",
                dir.path().display(),
                survey.kept_bytes()
            );
            handle.load.total_bytes.store(survey.kept_bytes(), Relaxed);
            loader.load_log(&dir, &survey)?;
            let segments = self.resume_log(dir, &survey)?;
            self.install(loader.finish(shard_count), segments);
        } else {
            self.load_dump(&mut loader)?;
            self.install(loader.finish(shard_count), Vec::new());
            if self.policy.log_on {
                self.awaited = None;
                self.turn_log_on(None);
            }
        }
        // A read-only directory is fine for a server that saves nothing.
        _ = self.disk.remove(&temporary_path(&self.policy.dump_path));
        Ok(())
    }

    /// The manifest of the log to load, if that is where the data is.
    fn find_log(&self, dir: &LogDir) -> Result<Option<Manifest>, LoadError> {
        if !self.policy.log_on {
            if let Ok(Some(StoredManifest::Live(_))) = dir.read_manifest() {
                tracing::warn!(
                    "The log in {} is not loaded, because appendonly is no",
                    dir.path().display()
                );
            }
            return Ok(None);
        }
        let single_file = dir.path().with_file_name(dir.prefix());
        match dir.read_manifest()? {
            Some(StoredManifest::Live(manifest)) => Ok(Some(manifest)),
            Some(StoredManifest::Foreign) => {
                Err(LoadError::ForeignLog { path: dir.path().to_owned() })
            }
            None if self.disk.open(&single_file)?.is_some() => {
                Err(LoadError::ForeignLog { path: single_file })
            }
            Some(StoredManifest::Superseded { .. }) | None => Ok(None),
        }
    }

    fn load_dump(&self, loader: &mut Loader) -> Result<(), LoadError> {
        let Some(file) = self.disk.open(&self.policy.dump_path)? else { return Ok(()) };
        tracing::info!("Loading {}: {} bytes", file.path().display(), file.size()?);
        self.handle.load.total_bytes.store(file.size()?, Relaxed);
        let options = DumpOptions {
            keep_expired: false,
            verify_checksum: self.policy.checksum_dumps,
            skip_module_data: self.policy.skip_module_data,
        };
        loader.load_dump(file, options).map(drop)
    }

    /// Closes the log after its good part, and starts a generation for what comes now.
    fn resume_log(&mut self, dir: LogDir, survey: &Survey) -> Result<Vec<Segment>, LoadError> {
        if let Some(aside) = survey.set_tails_aside(&dir, self.hub.clock_ms())? {
            let bytes: u64 = survey.tails.iter().map(|tail| tail.len).sum();
            let cause = survey.torn_frame().map_or("were never acknowledged".to_owned(), |torn| {
                format!("are a torn tail ({torn})")
            });
            tracing::warn!(
                "The {bytes} bytes after ticket {} {cause}, and were set aside in {}",
                survey.last,
                aside.display()
            );
        }
        let mut manifest = survey.close(&dir, self.new_history())?;
        let entry = self.entry(survey.manifest.next_generation(), manifest.history);
        let segments = dir.create_segments(&entry)?;
        manifest.generations.push(entry);
        manifest.clean = false;
        dir.write_manifest(&manifest)?;
        survey.trim(&dir)?;
        dir.remove_unlisted(&manifest)?;

        if survey.clock_ms > self.hub.environment().wall_ms() + 60_000 {
            tracing::warn!(
                "The log is ahead of this machine's clock. No key expires until the clock has caught up"
            );
        }
        self.hub.resume_log(survey.last, survey.clock_ms);
        self.count_open_segments(&segments);
        let mut status = self.handle.edit_status();
        (status.is_log_on, status.closed_log_bytes) = (true, survey.kept_bytes());
        status.log_base_bytes = status.log_bytes();
        self.log = Some(LiveLog { dir, manifest, quiet_since: Default::default() });
        Ok(segments)
    }

    fn install(&mut self, shards: Vec<Shard>, segments: Vec<Segment>) {
        let mut segments = segments.into_iter();
        let cuts = shards.into_iter().map(|shard| Cut {
            keyspace: Some(shard.keyspace),
            log: segments.next().map_or(LogChange::None, LogChange::Switch),
            snapshot_compressed: None,
        });
        self.awaited = Some((self.hub.cut(cuts.collect(), false), Then::FinishLoading));
    }
}
