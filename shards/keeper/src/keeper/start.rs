//! The start: which files hold the data, and how the log goes on from them.
//!
//! Nothing on disk changes until all the data has been read and found good.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::{LogDir, LogError, Manifest, Segment, StoredManifest, Survey, survey};
use shardkeep_commands::Shard;
use shardkeep_disk::temporary_path;
use shardkeep_engine::{Cut, LogChange};
use shardkeep_rdb as rdb;

use super::log::LiveLog;
use super::{Keeper, Then};
use crate::Workers;
use crate::load::{DumpOptions, LoadError, Loader};

/// Where the data is.
enum Source {
    Log(Manifest),
    /// The files of another server's AOF.
    ForeignLog(Vec<PathBuf>),
    Dump,
}

/// Adds the command that helps to an error that is about damage in `path`.
fn with_remedy(error: LoadError, path: PathBuf) -> LoadError {
    let is_module_data = |cause: &rdb::Error| match cause {
        rdb::Error::InKey { cause, .. } => matches!(**cause, rdb::Error::Module(_)),
        other => matches!(other, rdb::Error::Module(_)),
    };
    match &error {
        LoadError::Rdb { cause, .. } if is_module_data(cause) => {
            LoadError::ModuleData(Box::new(error))
        }
        LoadError::Disk(_)
        | LoadError::Log(LogError::Disk(_) | LogError::NewerFormat { .. })
        | LoadError::Library { .. }
        | LoadError::TooFewDatabases { .. } => error,
        _ => LoadError::Damaged { cause: Box::new(error), path },
    }
}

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
        let in_log = |error| with_remedy(error, dir.manifest_path());
        match self.find_source(&dir).map_err(in_log)? {
            Source::Log(manifest) => {
                let survey = self.load_log(&mut loader, &dir, manifest).map_err(in_log)?;
                let segments = self.resume_log(dir, &survey)?;
                self.install(loader.finish(shard_count), segments);
            }
            Source::ForeignLog(paths) => {
                let is_single_file = paths == [dir.single_file_path()];
                let path = if is_single_file { paths[0].clone() } else { dir.manifest_path() };
                self.load_foreign_log(&mut loader, &paths).map_err(|it| with_remedy(it, path))?;
                let generation = dir.begin_takeover()?;
                self.install(loader.finish(shard_count), Vec::new());
                self.awaited = None;
                self.begin_first_base(dir, generation, None);
            }
            Source::Dump => {
                let in_dump = |error| with_remedy(error, self.policy.dump_path.clone());
                self.load_dump(&mut loader).map_err(in_dump)?;
                self.install(loader.finish(shard_count), Vec::new());
                if self.policy.log_on {
                    self.awaited = None;
                    self.turn_log_on(None);
                }
            }
        }
        // A read-only directory is fine for a server that saves nothing.
        _ = self.disk.remove(&temporary_path(&self.policy.dump_path));
        Ok(())
    }

    fn find_source(&self, dir: &LogDir) -> Result<Source, LoadError> {
        if !self.policy.log_on {
            if let Ok(Some(StoredManifest::Live(_) | StoredManifest::Foreign)) = dir.read_manifest()
            {
                tracing::warn!(
                    "The log in {} is not loaded, because appendonly is no",
                    dir.path().display()
                );
            }
            return Ok(Source::Dump);
        }
        let single_file = dir.single_file_path();
        let has_single_file = matches!(self.disk.open(&single_file), Ok(Some(_)));
        let source = match dir.read_manifest()? {
            Some(StoredManifest::Live(manifest)) => Source::Log(manifest),
            Some(StoredManifest::Superseded { .. }) => Source::Dump,
            Some(StoredManifest::Foreign) => return Ok(Source::ForeignLog(dir.foreign_files()?)),
            None if self.disk.open(&single_file)?.is_some() => {
                return Ok(Source::ForeignLog(vec![single_file]));
            }
            None => Source::Dump,
        };
        if has_single_file {
            tracing::warn!(
                "{} is not loaded, because {} has taken its place",
                single_file.display(),
                dir.path().display()
            );
        }
        Ok(source)
    }

    fn load_log(
        &self,
        loader: &mut Loader,
        dir: &LogDir,
        manifest: Manifest,
    ) -> Result<Survey, LoadError> {
        let survey = survey(dir, manifest)?;
        survey.check()?;
        if let Some(error) = survey.torn_frame().filter(|_| !self.policy.load_torn_log) {
            return Err(LoadError::TornTail(error));
        }
        let bytes = survey.kept_bytes();
        tracing::info!("Loading the log in {}: {bytes} bytes", dir.path().display());
        self.handle.load.total_bytes.store(bytes, Relaxed);
        loader.load_log(dir, &survey)?;
        Ok(survey)
    }

    fn load_foreign_log(&self, loader: &mut Loader, paths: &[PathBuf]) -> Result<(), LoadError> {
        tracing::info!("Taking over another server's AOF: {paths:?}");
        let report = loader.load_foreign_log(&*self.disk, paths, self.dump_options())?;
        match report.torn {
            Some(torn) if !self.policy.load_torn_log => return Err(LoadError::TornTail(torn)),
            Some(torn) => {
                tracing::warn!("A torn tail is left out, and stays in the original: {torn}")
            }
            None => {}
        }
        if let Some(first) = report.first_failure {
            let count = report.failures;
            tracing::warn!("{count} commands of the AOF failed. The first is in {first}");
        }
        Ok(())
    }

    fn dump_options(&self) -> DumpOptions {
        DumpOptions {
            keep_expired: false,
            verify_checksum: self.policy.checksum_dumps,
            skip_module_data: self.policy.skip_module_data,
        }
    }

    fn load_dump(&self, loader: &mut Loader) -> Result<(), LoadError> {
        let Some(file) = self.disk.open(&self.policy.dump_path)? else { return Ok(()) };
        tracing::info!("Loading {}: {} bytes", file.path().display(), file.size()?);
        self.handle.load.total_bytes.store(file.size()?, Relaxed);
        loader.load_dump(file, self.dump_options()).map(drop)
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
        // These files may be an old copy, whose next tickets the backups hold with other contents.
        if self.has_backups && manifest.history == survey.manifest.history {
            manifest.parent = Some((manifest.history, survey.last));
            manifest.history = self.new_history();
        }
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
            ..Cut::default()
        });
        self.awaited = Some((self.hub.cut(cuts.collect(), false), Then::FinishLoading));
    }
}
