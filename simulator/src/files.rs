//! Reads a server's files as a start would, but onto one shard and without changing them.

use std::sync::Arc;

use shardkeep_aof::{LogDir, ShardId, survey};
use shardkeep_commands::{Settings, Shard};
use shardkeep_disk::{Disk, File};
use shardkeep_keeper::load::{DumpOptions, LoadError, Loader, Progress, Standing, StoredLog};
use shardkeep_keeper::{InTurn, Policy};

use crate::disk::SimDisk;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    Log,
    NewerDump,
    OnlyDump,
}

pub struct Files<'a> {
    pub disk: &'a SimDisk,
    pub policy: &'a Policy,
    pub settings: Settings,
    pub now_ms: i64,
}

impl Files<'_> {
    pub fn log_dir(&self) -> LogDir {
        LogDir::new(
            Arc::new(self.disk.clone()),
            self.policy.log_dir.clone(),
            &self.policy.log_prefix,
        )
    }

    /// The data that a start will find.
    pub fn read(&self) -> Result<(Shard, Found), LoadError> {
        let (dir, dump) = (self.log_dir(), &self.policy.dump_path);
        let dump_as =
            |found| Ok((self.read_dump()?.unwrap_or_else(|| Shard::new(ShardId(0), 0)), found));
        let log = if self.policy.log_on { StoredLog::find(&dir)? } else { None };
        let Some(log @ StoredLog::Own(manifest)) = &log else { return dump_as(Found::OnlyDump) };
        let survey = survey(&dir, manifest.clone())?;
        survey.check()?;
        match log.standing_of(&dir, dump, self.now_ms, |_| Some((survey.last, survey.clock_ms))) {
            Standing::Ahead => dump_as(Found::NewerDump),
            Standing::Apart => {
                Err(LoadError::DumpApartFromLog { dump: dump.clone(), log: log.path(&dir) })
            }
            _ => Ok((self.read_with(|loader| loader.load_log(&dir, &survey))?, Found::Log)),
        }
    }

    pub fn read_dump(&self) -> Result<Option<Shard>, LoadError> {
        self.disk.open(&self.policy.dump_path)?.map(|file| self.read_rdb(file)).transpose()
    }

    fn read_rdb(&self, file: Arc<dyn File>) -> Result<Shard, LoadError> {
        let options =
            DumpOptions { keep_expired: false, verify_checksum: true, skip_module_data: false };
        self.read_with(|loader| loader.load_dump(file, options).map(drop))
    }

    fn read_with(
        &self,
        load: impl FnOnce(&mut Loader) -> Result<(), LoadError>,
    ) -> Result<Shard, LoadError> {
        let progress = Progress::default();
        let mut loader = Loader::new(&InTurn, &progress, &self.settings, self.now_ms, 1);
        load(&mut loader)?;
        Ok(loader.finish(1).pop().expect("there is one"))
    }
}
