//! Loads an RDB file: each shard decodes its keys of one block, while the next block is skimmed.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_commands::{Db, Shard};
use shardkeep_disk::{File, Window};
use shardkeep_rdb as rdb;
use shardkeep_resp::CommandList;
use shardkeep_store::{Filling, RepeatedKey, codec};

use super::skimmer::{Block, Record, Skimmer, unreadable};
use super::{LoadError, Loader};
use crate::workers::{map, map_beside};

const BLOCK_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub struct DumpOptions {
    /// A log's base keeps expired keys, because the commands after it saw them alive.
    pub keep_expired: bool,
    pub verify_checksum: bool,
    /// It covers all that is [`Unheld`](rdb::Unheld).
    pub skip_module_data: bool,
}

impl Loader<'_> {
    /// Returns the checksum that the file ends with, if it has one.
    pub fn load_dump(
        &mut self,
        file: Arc<dyn File>,
        options: DumpOptions,
    ) -> Result<Option<u64>, LoadError> {
        let (mut first, mut second) =
            (Window::new(file.clone(), BLOCK_BYTES)?, Window::new(file.clone(), BLOCK_BYTES)?);
        let (path, mut skimmer) = (file.path(), Skimmer::new(self, &mut first, options)?);
        skimmer.left_out = std::mem::take(&mut self.left_out);
        let mut fillings: Vec<_> = self.shards.iter().map(|_| Filling::default()).collect();
        let mut block = skimmer.next_block(&mut first)?;
        while let Some(current) = block {
            let next =
                self.load_block(path, current, &mut fillings, || skimmer.next_block(&mut second))?;
            let Some(next) = next else { break };
            block =
                self.load_block(path, next, &mut fillings, || skimmer.next_block(&mut first))?;
        }
        let results =
            map(self.workers, self.shards.iter_mut().zip(fillings), |(shard, filling)| {
                filling.finish(&mut shard.keyspace)
            });
        if let Some(key) = results.into_iter().find_map(Result::err) {
            let offset = self.find_repeat(&mut first, options, &key.0)?;
            return Err(unreadable(path, offset, repeated(key)));
        }
        self.stream_db = skimmer.stream_db;
        self.left_out = skimmer.left_out;
        Ok(skimmer.stored_checksum)
    }

    fn load_block<T: Send>(
        &mut self,
        path: &Path,
        Block { by_shard, libraries, len }: Block,
        fillings: &mut [Filling],
        meanwhile: impl FnOnce() -> Result<T, LoadError> + Send,
    ) -> Result<T, LoadError> {
        for (offset, source) in libraries {
            self.load_library(&source).map_err(|cause| LoadError::Library {
                path: path.to_owned(),
                offset,
                cause,
            })?;
        }
        let work = self.shards.iter_mut().zip(fillings).zip(by_shard);
        let (results, next) =
            map_beside(self.workers, work, meanwhile, |((shard, filling), records)| {
                records.iter().try_for_each(|record| {
                    add(shard, filling, record)
                        .map_err(|cause| unreadable(path, record.offset, cause))
                })
            });
        results.into_iter().collect::<Result<(), _>>()?;
        self.progress.loaded_bytes.fetch_add(len as u64, Relaxed);
        next
    }

    /// Where `key` comes for the second time. The tables find that out too late to say.
    fn find_repeat(
        &self,
        window: &mut Window,
        options: DumpOptions,
        key: &[u8],
    ) -> Result<u64, LoadError> {
        window.seek(0);
        let (mut skimmer, mut dbs) = (Skimmer::new(self, window, options)?, HashSet::new());
        while let Some(block) = skimmer.next_block(window)? {
            let mut records = block.by_shard.iter().flatten();
            if let Some(record) = records.find(|it| *it.key == *key && !dbs.insert(it.db)) {
                return Ok(record.offset);
            }
        }
        Ok(skimmer.offset())
    }

    fn load_library(&mut self, source: &[u8]) -> Result<(), String> {
        let (command, count) =
            (CommandList::of(&[b"FUNCTION", &b"LOAD"[..], source]), self.shards.len());
        let mut db = Db::new(&mut self.shards[..1], count, &self.settings, self.now_ms).replaying();
        db.replay(0, command.get(0), &mut Vec::new()).map_err(|error| error.to_string())
    }
}

#[inline]
fn add(shard: &mut Shard, filling: &mut Filling, record: &Record) -> Result<(), rdb::Error> {
    let entry = codec::decode(&record.key, record.value_type, &record.value, record.expiry_ms)
        .map_err(|cause| cause.in_key(&record.key))?;
    entry.set_usage(record.usage);
    // Redis drops an empty collection too.
    if entry.is_emptied() {
        return Ok(());
    }
    filling.add(&mut shard.keyspace, record.db, entry).map_err(repeated)
}

fn repeated(RepeatedKey(key): RepeatedKey) -> rdb::Error {
    rdb::Error::Corrupt("the key is there twice").in_key(&key)
}
