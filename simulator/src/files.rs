//! Reads a server's files as a start would, but onto one shard and without changing them.

use std::sync::Arc;

use shardkeep_aof::{LogDir, ShardId, StoredManifest, survey};
use shardkeep_commands::{Settings, Shard};
use shardkeep_disk::{Disk, File};
use shardkeep_keeper::load::{DumpOptions, LoadError, Loader, Progress};
use shardkeep_keeper::{InTurn, Policy};

use crate::disk::SimDisk;

pub struct Files<'a> {
    pub disk: &'a SimDisk,
    pub policy: &'a Policy,
    pub settings: Settings,
    pub now_ms: i64,
}

impl Files<'_> {
    /// The data that a start with the log on will find.
    pub fn read(&self) -> Result<Shard, LoadError> {
        let Policy { log_dir, log_prefix, .. } = self.policy;
        let dir = LogDir::new(Arc::new(self.disk.clone()), log_dir.clone(), log_prefix);
        let Some(StoredManifest::Live(manifest)) = dir.read_manifest()? else {
            return Ok(self.read_dump()?.unwrap_or_else(|| Shard::new(ShardId(0), 0)));
        };
        let survey = survey(&dir, manifest)?;
        survey.check()?;
        self.read_with(|loader| loader.load_log(&dir, &survey))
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
