//! The start: which files hold the data, and how the log goes on from them.
//!
//! Nothing on disk changes until all the data has been read and found good.

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::{
    EmptyStart, LogDir, LogError, Manifest, Provenance, Relation, Segment, SegmentDigest, ShardId,
    Survey, survey_in_parallel,
};
use shardkeep_commands::Shard;
use shardkeep_disk::temporary_path;
use shardkeep_engine::{Cut, LogChange};

use super::base::Site;
use super::log::LiveLog;
use super::{Keeper, Then};
use crate::Workers;
use crate::load::{DumpOptions, LoadError, Loader, Standing, StoredLog, dump_header};
use crate::workers::map;

/// What a start is going to load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Prospect {
    /// No file at all.
    Nothing,
    /// Files that hold no write since a start without data.
    Blank {
        since_ms: i64,
    },
    /// A dump of shardkeep's. With `lacks_log`, a log is wanted, and was on when it was saved.
    Dump {
        time_ms: i64,
        lacks_log: bool,
    },
    Data,
}

/// Where the data is.
enum Source {
    Log(Box<Survey>),
    /// The files of another server's AOF.
    ForeignLog(Vec<PathBuf>),
    Dump,
}

/// Adds the command that helps to an error that is about damage in `path`.
fn with_remedy(error: LoadError, path: PathBuf) -> LoadError {
    match &error {
        _ if error.is_beyond_this_server() => error,
        LoadError::Disk(_)
        | LoadError::Log(LogError::Disk(_) | LogError::NewerFormat { .. })
        | LoadError::FailedReplay(_)
        | LoadError::DumpApartFromLog { .. } => error,
        _ => LoadError::Damaged { cause: Box::new(error), path },
    }
}

fn good_part(dir: &LogDir, manifest: &Manifest, workers: &dyn Workers) -> Result<Survey, LogError> {
    let survey = survey_in_parallel(dir, manifest.clone(), |entry, after| {
        let digest = |shard| SegmentDigest::of(dir, entry, after, shard);
        map(workers, ShardId::all(entry.shards), digest).into_iter().collect()
    })?;
    survey.check().map(|()| survey)
}

impl Keeper {
    /// What [`Self::start`] would find, as far as the files' beginnings tell.
    pub fn prospect(&self) -> Prospect {
        let (dump, dir) = (dump_header(&*self.disk, &self.policy.dump_path), self.log_dir());
        let Ok(log) = (if self.policy.log_on { StoredLog::find(&dir) } else { Ok(None) }) else {
            return Prospect::Data;
        };
        let blank_log_ms = log.as_ref().map(|log| log.blank_since_ms(&dir));
        match (blank_log_ms, dump) {
            (Some(None), _) => Prospect::Data,
            (None, None) => Prospect::Nothing,
            (_, Some(dump)) if !dump.is_blank() => match dump.provenance {
                Some(Provenance { time_ms, relation, .. }) => {
                    let lacks_log = self.policy.log_on && matches!(relation, Relation::At(..));
                    Prospect::Dump { time_ms, lacks_log }
                }
                None => Prospect::Data,
            },
            (Some(Some(since_ms)), _) => Prospect::Blank { since_ms },
            (None, Some(_)) => {
                Prospect::Blank { since_ms: self.empty_start_of_dump().map_or(0, |it| it.time_ms) }
            }
        }
    }

    fn empty_start_of_dump(&self) -> Option<EmptyStart> {
        match dump_header(&*self.disk, &self.policy.dump_path) {
            Some(dump) => dump.provenance?.empty_start,
            None => Some(EmptyStart { time_ms: self.hub.clock_ms(), has_writes: false }),
        }
    }

    /// Loads the data and hands it to the shards. The load ends in a later [`Self::step`].
    pub fn start(&mut self, workers: &dyn Workers) -> Result<(), LoadError> {
        let (handle, dir) = (self.handle.clone(), self.log_dir());
        let shard_count = self.hub.shard_count();
        let found_nothing = self.prospect() == Prospect::Nothing;
        self.handle.edit_status().found_nothing = found_nothing;
        let mut loader = Loader::new(
            workers,
            &handle.load,
            &self.hub.settings(),
            self.hub.clock_ms(),
            shard_count,
        );
        let in_log = |error| with_remedy(error, dir.manifest_path());
        match self.find_source(&dir, workers).map_err(in_log)? {
            Source::Log(survey) => {
                self.load_log(&mut loader, &dir, &survey).map_err(in_log)?;
                self.go_on_from_log(dir, &survey, loader.finish(shard_count))?;
            }
            Source::ForeignLog(paths) => {
                let is_single_file = paths == [dir.single_file_path()];
                let path = if is_single_file { paths[0].clone() } else { dir.manifest_path() };
                self.load_foreign_log(&mut loader, &paths).map_err(|it| with_remedy(it, path))?;
                let generation = dir.begin_takeover()?;
                self.install(loader.finish(shard_count), Vec::new());
                self.awaited = None;
                self.turn_log_on_at(Site { dir, generation, old: None }, None);
            }
            Source::Dump => {
                let in_dump = |error| with_remedy(error, self.policy.dump_path.clone());
                self.load_dump(&mut loader).map_err(in_dump)?;
                self.handle.edit_status().loaded_empty_start = self.empty_start_of_dump();
                self.install(loader.finish(shard_count), Vec::new());
                if self.policy.log_on {
                    self.awaited = None;
                    self.turn_log_on(None);
                } else if !self.is_log_taken {
                    self.mark_log_off();
                }
            }
        }
        // A read-only directory is fine for a server that saves nothing.
        _ = self.disk.remove(&temporary_path(&self.policy.dump_path));
        Ok(())
    }

    fn find_source(&mut self, dir: &LogDir, workers: &dyn Workers) -> Result<Source, LoadError> {
        if !self.policy.log_on {
            self.pass_over_log(dir, workers);
            return Ok(Source::Dump);
        }
        let (log, dump_path) = (StoredLog::find(dir)?, &self.policy.dump_path);
        let single_file = dir.single_file_path();
        if !matches!(log, Some(StoredLog::Foreign(_)))
            && matches!(self.disk.open(&single_file), Ok(Some(_)))
        {
            tracing::warn!(
                "{} is not loaded, because {} has taken its place",
                single_file.display(),
                dir.path().display()
            );
        }
        let Some(log) = log else { return Ok(Source::Dump) };
        let surveyed = OnceCell::new();
        let standing = log.standing_of(dir, dump_path, self.hub.clock_ms(), |manifest| {
            let survey = surveyed.get_or_init(|| good_part(dir, manifest, workers));
            survey.as_ref().ok().map(|survey| (survey.last, survey.clock_ms))
        });
        match (standing, log) {
            (Standing::Ahead, log) => {
                let (dump, log) = (dump_path.display(), log.path(dir));
                tracing::warn!(
                    "{dump} is loaded, because it is newer than the log {}",
                    log.display()
                );
                Ok(Source::Dump)
            }
            (Standing::Apart, log) => {
                Err(LoadError::DumpApartFromLog { dump: dump_path.clone(), log: log.path(dir) })
            }
            (_, StoredLog::Foreign(paths)) => Ok(Source::ForeignLog(paths)),
            (_, StoredLog::Own(manifest)) => {
                let survey =
                    surveyed.into_inner().unwrap_or_else(|| good_part(dir, &manifest, workers))?;
                let dump = dump_header(&*self.disk, dump_path).unwrap_or_default();
                if dump.provenance.is_none() && dump.made_ms > Some(survey.clock_ms) {
                    tracing::warn!(
                        "{} was saved after the last write in {}, and is not loaded, because \
                         appendonly is yes",
                        dump_path.display(),
                        dir.path().display()
                    );
                }
                Ok(Source::Log(Box::new(survey)))
            }
        }
    }

    /// Notes how the dump stands to a log that is not loaded, for the dumps to come.
    fn pass_over_log(&mut self, dir: &LogDir, workers: &dyn Workers) {
        let Ok(Some(log)) = StoredLog::find(dir) else { return };
        let end = |manifest: &Manifest| {
            good_part(dir, manifest, workers).ok().map(|it| (it.last, it.clock_ms))
        };
        let standing = log.standing_of(dir, &self.policy.dump_path, self.hub.clock_ms(), end);
        let has_all = matches!(standing, Standing::Level | Standing::Ahead);
        if has_all || log.blank_since_ms(dir).is_some() {
            self.lineage.outlived.push(log.id(dir));
        } else if standing == Standing::Behind {
            let (id, dump) = (log.id(dir), dump_header(&*self.disk, &self.policy.dump_path));
            let relation = dump.and_then(|dump| dump.provenance).map(|it| it.relation);
            let relation = relation.filter(|it| matches!(it, Relation::At(at, _) if *at == id));
            self.lineage.passed_over = Some((id, relation.unwrap_or_default()));
        }
        tracing::warn!(
            "The log in {} is not loaded, because appendonly is no{}",
            log.path(dir).display(),
            if self.lineage.outlived.is_empty() {
                ". It may hold data that this server lacks"
            } else {
                ""
            }
        );
    }

    fn load_log(
        &self,
        loader: &mut Loader,
        dir: &LogDir,
        survey: &Survey,
    ) -> Result<(), LoadError> {
        if let Some(error) = survey.torn_frame().filter(|_| !self.policy.load_torn_log) {
            return Err(LoadError::TornTail(error));
        }
        let bytes = survey.kept_bytes();
        tracing::info!("Loading the log in {}: {bytes} bytes", dir.path().display());
        self.handle.load.total_bytes.store(bytes, Relaxed);
        loader.load_log(dir, survey)?;
        self.handle.edit_status().loaded_empty_start = dir.empty_start(&survey.manifest)?;
        Ok(())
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
        loader.load_dump(self.disk.in_bulk(file), self.dump_options()).map(drop)
    }

    fn go_on_from_log(
        &mut self,
        dir: LogDir,
        survey: &Survey,
        shards: Vec<Shard>,
    ) -> Result<(), LoadError> {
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
        self.hub.resume_log(survey.last, survey.clock_ms);
        if dir.is_marked_off(survey.manifest.history)? {
            // The data was other than this in between, so no restore may run through that time.
            tracing::warn!("A server has run since without this log, so a new log is made from it");
            self.install(shards, Vec::new());
            self.awaited = None;
            let (generation, old) = (survey.manifest.next_generation(), survey.manifest.clone());
            self.turn_log_on_at(Site { dir, generation, old: Some(old) }, None);
            return Ok(());
        }
        let segments = self.resume_log(dir, survey)?;
        self.install(shards, segments);
        if self.hub.mark_step_back_from(survey.clock_ms) {
            let seconds = (survey.clock_ms - self.hub.clock_ms()) as f64 / 1000.0;
            tracing::warn!(
                "The log is {seconds} seconds ahead of this machine's clock, which counts"
            );
        }
        Ok(())
    }

    /// Closes the log after its good part, and starts a generation for what comes now.
    fn resume_log(&mut self, dir: LogDir, survey: &Survey) -> Result<Vec<Segment>, LoadError> {
        // Even after a clean stop: these files may be an old copy, whose next tickets a dump or the
        // backups hold with other contents.
        let history = self.new_history();
        let parent = Some((survey.manifest.history, survey.last));
        let clock_ms = self.hub.clock_ms();
        let mut manifest = Manifest { history, parent, clock_ms, ..survey.close(&dir, history)? };
        let entry = self.entry(survey.manifest.next_generation(), manifest.history);
        let segments = dir.create_segments(&entry)?;
        manifest.generations.push(entry);
        manifest.clean = false;
        dir.write_manifest(&manifest)?;
        survey.trim(&dir)?;
        dir.remove_unlisted(&manifest)?;

        self.count_open_segments(&segments);
        let mut status = self.handle.edit_status();
        (status.is_log_on, status.closed_log_bytes) = (true, survey.kept_bytes());
        status.log_base_bytes = status.log_bytes();
        status.readable_log = Some((history, None));
        self.log = Some(LiveLog::new(dir, manifest));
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
