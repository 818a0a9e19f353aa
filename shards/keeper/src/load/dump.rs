//! Loads an RDB file: one thread skims a block for its keys, then each shard decodes its own.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_commands::{Db, Settings, Shard, initial_usage, shard_of};
use shardkeep_disk::{File, Window};
use shardkeep_rdb::{self as rdb, Checksum, Header, Item, ValueType};
use shardkeep_resp::{CommandList, parse_i64};
use shardkeep_store::{KeyHash, codec};

use super::{LoadError, Loader};
use crate::workers::map;

const BLOCK_BYTES: usize = 1 << 20;
/// Buckets are prefetched this many at a time, so that their address translations overlap too.
const PREFETCH_RECORDS: usize = 32;

#[derive(Debug, Clone, Copy)]
pub struct DumpOptions {
    /// A log's base keeps expired keys, because the commands after it saw them alive.
    pub keep_expired: bool,
    pub verify_checksum: bool,
    pub skip_module_data: bool,
}

struct Record<'a> {
    offset: u64,
    db: u32,
    key: Cow<'a, [u8]>,
    hash: KeyHash,
    value_type: ValueType,
    value: &'a [u8],
    expiry_ms: Option<i64>,
    usage: u32,
}

/// What skimming found in a block.
struct Block<'a> {
    by_shard: Vec<Vec<Record<'a>>>,
    /// The source of each function library, after its offset.
    libraries: Vec<(u64, Cow<'a, [u8]>)>,
    consumed: usize,
    /// The end of the file, with the stored checksum and where the bytes that it covers end.
    end: Option<(Option<u64>, usize)>,
}

struct Skimmer<'a> {
    path: &'a Path,
    header: Header,
    options: DumpOptions,
    db: u32,
    stream_db: u32,
    /// A little more than a shard's share of the last block.
    usual_records: usize,
}

fn unreadable(path: &Path, offset: u64, cause: rdb::Error) -> LoadError {
    LoadError::Rdb { path: path.to_owned(), offset, cause }
}

impl Loader<'_> {
    /// Returns the checksum that the file ends with, if it has one.
    pub fn load_dump(
        &mut self,
        file: Arc<dyn File>,
        options: DumpOptions,
    ) -> Result<Option<u64>, LoadError> {
        let (path, mut checksum) = (file.path().to_owned(), Checksum::new());
        let mut window = Window::new(file, BLOCK_BYTES)?;
        window.fill(Header::LENGTH)?;
        let header =
            rdb::read_header(window.bytes()).map_err(|cause| unreadable(&path, 0, cause))?;
        if header.is_newer_than_known() {
            tracing::warn!(
                "{} has RDB version {}, which is newer than any known; trying it",
                path.display(),
                header.version
            );
        }
        checksum.update(&window.bytes()[..Header::LENGTH]);
        window.consume(Header::LENGTH);
        let mut skimmer =
            Skimmer { path: &path, header, options, db: 0, stream_db: 0, usual_records: 0 };
        loop {
            let Block { by_shard, libraries, consumed, end } =
                skimmer.skim(self, window.bytes(), window.offset())?;
            self.stream_db = skimmer.stream_db;
            for (offset, source) in libraries {
                self.load_library(&source).map_err(|cause| LoadError::Library {
                    path: path.clone(),
                    offset,
                    cause,
                })?;
            }
            let results =
                map(self.workers, self.shards.iter_mut().zip(by_shard), |(shard, records)| {
                    insert_all(shard, &records)
                        .map_err(|(offset, cause)| unreadable(&path, offset, cause))
                });
            results.into_iter().collect::<Result<(), _>>()?;
            checksum.update(&window.bytes()[..end.map_or(consumed, |(_, covered)| covered)]);
            window.consume(consumed);
            self.progress.loaded_bytes.fetch_add(consumed as u64, Relaxed);
            match end {
                Some((Some(stored), _))
                    if options.verify_checksum && stored != checksum.value() =>
                {
                    let cause = rdb::Error::Checksum { stored, computed: checksum.value() };
                    return Err(unreadable(&path, window.offset() - 8, cause));
                }
                Some((stored, _)) => return Ok(stored),
                None if window.grow()? => {}
                None => return Err(unreadable(&path, window.offset(), rdb::Error::Incomplete)),
            }
        }
    }

    fn load_library(&mut self, source: &[u8]) -> Result<(), String> {
        let (command, count) =
            (CommandList::of(&[b"FUNCTION", &b"LOAD"[..], source]), self.shards.len());
        let mut db = Db::new(&mut self.shards[..1], count, &self.settings, self.now_ms).replaying();
        db.replay(0, command.get(0), &mut Vec::new()).map_err(|error| error.to_string())
    }
}

impl Skimmer<'_> {
    fn skim<'b>(
        &mut self,
        loader: &Loader,
        bytes: &'b [u8],
        start: u64,
    ) -> Result<Block<'b>, LoadError> {
        let Loader { settings, now_ms, shards, progress, .. } = loader;
        let mut block = Block {
            by_shard: shards.iter().map(|_| Vec::with_capacity(self.usual_records)).collect(),
            libraries: Vec::new(),
            consumed: 0,
            end: None,
        };
        while block.end.is_none() {
            let offset = start + block.consumed as u64;
            let (item, len) = match rdb::skim(&self.header, &bytes[block.consumed..]) {
                Ok(skimmed) => skimmed,
                Err(rdb::Error::Incomplete) => break,
                Err(cause) => return Err(unreadable(self.path, offset, cause)),
            };
            match item {
                Item::Key { expiry_ms: Some(at_ms), .. }
                    if at_ms < *now_ms && !self.options.keep_expired =>
                {
                    progress.keys_expired.fetch_add(1, Relaxed);
                }
                Item::Key { key, expiry_ms, idle_seconds, frequency, value_type, value } => {
                    let usage = initial_usage(settings, *now_ms, idle_seconds, frequency);
                    let records = &mut block.by_shard[shard_of(&key, shards.len()).index()];
                    records.push(Record {
                        offset,
                        db: self.db,
                        hash: KeyHash::of(&key),
                        key,
                        value_type,
                        value,
                        expiry_ms,
                        usage,
                    });
                }
                Item::Function(source) => block.libraries.push((offset, source)),
                Item::End { checksum } => block.end = Some((checksum, block.consumed + 1)),
                other => self.note(other, settings, offset)?,
            }
            block.consumed += len;
        }
        self.usual_records =
            block.by_shard.iter().map(Vec::len).sum::<usize>() / shards.len() * 9 / 8;
        Ok(block)
    }

    fn note(&mut self, item: Item, settings: &Settings, offset: u64) -> Result<(), LoadError> {
        let module_data = match item {
            Item::SelectDb(db) if db >= settings.databases.into() => {
                return Err(LoadError::TooFewDatabases { path: self.path.to_owned(), offset, db });
            }
            Item::SelectDb(db) => {
                self.db = db as u32;
                return Ok(());
            }
            Item::Aux { key, value } if *key == *b"repl-stream-db" => {
                self.stream_db = parse_i64(&value).and_then(|db| db.try_into().ok()).unwrap_or(0);
                return Ok(());
            }
            Item::ModuleKey { key, module } => rdb::Error::Module(module).in_key(&key),
            Item::ModuleAux { module } => rdb::Error::Module(module),
            _ => return Ok(()),
        };
        if !self.options.skip_module_data {
            return Err(unreadable(self.path, offset, module_data));
        }
        tracing::warn!("Skipped in {}: {module_data}", self.path.display());
        Ok(())
    }
}

fn insert_all(shard: &mut Shard, records: &[Record]) -> Result<(), (u64, rdb::Error)> {
    for (index, record) in records.iter().enumerate() {
        if index % PREFETCH_RECORDS == 0 {
            for ahead in records[index..].iter().skip(PREFETCH_RECORDS).take(PREFETCH_RECORDS) {
                shard.keyspace.prefetch_bucket(ahead.db, ahead.hash);
            }
        }
        let in_key = |cause: rdb::Error| (record.offset, cause.in_key(&record.key));
        let entry = codec::decode(&record.key, record.value_type, record.value, record.expiry_ms)
            .map_err(in_key)?;
        entry.set_usage(record.usage);
        // Redis drops an empty collection too.
        if !entry.is_emptied() && !shard.keyspace.insert(record.db, entry).1 {
            return Err(in_key(rdb::Error::Corrupt("the key is there twice")));
        }
    }
    Ok(())
}
