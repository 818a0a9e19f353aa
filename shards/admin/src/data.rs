//! Loads a source into memory, as a start would.

use shardkeep_aof::{LogDir, LogError, Survey};
use shardkeep_backup::restore::Restored;
use shardkeep_commands::{Settings, Shard};
use shardkeep_disk::OsDisk;
use shardkeep_keeper::load::{DumpOptions, LoadError, Loader, Progress};
use shardkeep_process::Threads;
use shardkeep_store::Entry;

use super::now_ms;
use super::source::{Source, good_part, open};

/// More than any server is given, and few enough that a damaged number costs little memory.
const DATABASES: u32 = 1 << 16;
const SHARDS: usize = 4;
const OPTIONS: DumpOptions =
    DumpOptions { keep_expired: true, verify_checksum: true, skip_module_data: false };

pub struct Data {
    shards: Vec<Shard>,
    /// Whatever expires before this counts as gone.
    pub horizon_ms: i64,
    /// Why the end of a log was left out.
    pub torn: Option<LogError>,
}

impl Data {
    /// The final state.
    pub fn load(source: &Source) -> Result<Self, LoadError> {
        Self::load_with(source, OPTIONS)
    }

    /// Likewise, without what shardkeep cannot hold.
    pub fn load_held(source: &Source) -> Result<Self, LoadError> {
        Self::load_with(source, DumpOptions { skip_module_data: true, ..OPTIONS })
    }

    fn load_with(source: &Source, options: DumpOptions) -> Result<Self, LoadError> {
        Self::read(now_ms(), |loader| match source {
            Source::Dump(path) => loader.load_dump(open(path)?, options).map(|_| None),
            Source::Log(dir, manifest) => {
                let survey = good_part(dir, manifest)?;
                loader.load_log(dir, &survey).map(|()| survey.torn_frame())
            }
            Source::Foreign(paths) => Ok(loader.load_foreign_log(&OsDisk, paths, options)?.torn),
        })
    }

    /// What a log's base and the surveyed commands after it give, with nothing counting as expired.
    pub fn replay(dir: &LogDir, survey: &Survey) -> Result<Self, LoadError> {
        Self::read(i64::MIN, |loader| loader.load_log(dir, survey).map(|()| survey.torn_frame()))
    }

    /// Whatever had expired by then is gone, unless a wrong clock put that time in the future.
    pub fn restored(Restored { shards, time_ms }: Restored) -> Self {
        Self { shards, horizon_ms: time_ms.min(now_ms()), torn: None }
    }

    fn read(
        horizon_ms: i64,
        load: impl FnOnce(&mut Loader) -> Result<Option<LogError>, LoadError>,
    ) -> Result<Self, LoadError> {
        let (threads, progress) = (Threads::default(), Progress::default());
        let settings = Settings { databases: DATABASES, ..Settings::default() };
        let mut loader = Loader::new(&threads, &progress, &settings, now_ms(), SHARDS);
        let torn = load(&mut loader)?;
        Ok(Self { shards: loader.finish(SHARDS), horizon_ms, torn })
    }

    /// The keys that have not expired, by database.
    pub fn entries(&self) -> impl Iterator<Item = (u32, &Entry)> {
        let keyspaces = || self.shards.iter().map(|shard| &shard.keyspace);
        let db_count = keyspaces().map(|keyspace| keyspace.db_count()).max().unwrap_or(0);
        let in_db =
            move |db| keyspaces().flat_map(move |it| it.entries(db).map(move |it| (db, it)));
        (0..db_count).flat_map(in_db).filter(|(_, entry)| !entry.is_expired(self.horizon_ms))
    }

    /// The source of each function library.
    pub fn libraries(&self) -> Vec<&[u8]> {
        self.shards[0].keyspace.libraries.iter().flat_map(|all| all.sources()).collect()
    }
}
