//! Reads an RDB file block by block, and deals each block's keys out to the shards undecoded.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::Placement;
use shardkeep_commands::{Settings, initial_usage, shard_under};
use shardkeep_disk::Window;
use shardkeep_rdb::{self as rdb, Checksum, Header, Item, Templates, ValueType};
use shardkeep_resp::parse_i64;

use super::{DumpOptions, LeftOut, LoadError, Loader, Progress};

pub(super) struct Record<'a> {
    pub(super) offset: u64,
    pub(super) db: u32,
    pub(super) key: Cow<'a, [u8]>,
    pub(super) value_type: ValueType,
    pub(super) value: Cow<'a, [u8]>,
    pub(super) expiry_ms: Option<i64>,
    pub(super) usage: u32,
}

pub(super) struct Block<'a> {
    pub(super) by_shard: Vec<Vec<Record<'a>>>,
    /// The source of each function library, after its offset.
    pub(super) libraries: Vec<(u64, Cow<'a, [u8]>)>,
    pub(super) len: usize,
}

pub(super) struct Skimmer<'a> {
    path: PathBuf,
    header: Header,
    options: DumpOptions,
    settings: Settings,
    progress: &'a Progress,
    now_ms: i64,
    shard_count: usize,
    placement: Placement,
    offset: u64,
    checksum: Checksum,
    has_ended: bool,
    db: u32,
    templates: Templates,
    pub(super) left_out: LeftOut,
    /// A little more than a shard's share of the last block.
    usual_records: usize,
    pub(super) stream_db: u32,
    pub(super) stored_checksum: Option<u64>,
}

pub(super) fn unreadable(path: &Path, offset: u64, cause: rdb::Error) -> LoadError {
    LoadError::Rdb { path: path.to_owned(), offset, cause }
}

impl<'a> Skimmer<'a> {
    pub(super) fn new(
        loader: &Loader<'a>,
        window: &mut Window,
        options: DumpOptions,
    ) -> Result<Self, LoadError> {
        let (path, mut checksum) = (window.path().to_owned(), Checksum::new());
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
        Ok(Self {
            path,
            header,
            options,
            settings: loader.settings.clone(),
            progress: loader.progress,
            now_ms: loader.now_ms,
            shard_count: loader.shards.len(),
            placement: loader.placement,
            offset: Header::LENGTH as u64,
            checksum,
            has_ended: false,
            db: 0,
            templates: Templates::default(),
            left_out: LeftOut::default(),
            usual_records: 0,
            stream_db: 0,
            stored_checksum: None,
        })
    }

    /// Where the next block starts.
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// `None` once the file has ended, with a good checksum.
    pub(super) fn next_block<'b>(
        &mut self,
        window: &'b mut Window,
    ) -> Result<Option<Block<'b>>, LoadError> {
        if self.has_ended {
            return self.verify_checksum().map(|()| None);
        }
        window.seek(self.offset);
        while let Err(rdb::Error::Incomplete) =
            rdb::skim_with(&self.header, &self.templates, window.bytes())
        {
            if !window.grow()? {
                return Err(unreadable(&self.path, self.offset, rdb::Error::Incomplete));
            }
        }
        self.skim(window.bytes()).map(Some)
    }

    fn verify_checksum(&self) -> Result<(), LoadError> {
        let computed = self.checksum.value();
        match self.stored_checksum {
            Some(stored) if self.options.verify_checksum && stored != computed => Err(unreadable(
                &self.path,
                self.offset - 8,
                rdb::Error::Checksum { stored, computed },
            )),
            _ => Ok(()),
        }
    }

    fn skim<'b>(&mut self, bytes: &'b [u8]) -> Result<Block<'b>, LoadError> {
        let by_shard = (0..self.shard_count).map(|_| Vec::with_capacity(self.usual_records));
        let mut block = Block { by_shard: by_shard.collect(), libraries: Vec::new(), len: 0 };
        let mut unsummed_bytes = 0;
        while !self.has_ended {
            let offset = self.offset + block.len as u64;
            let (mut item, len) =
                match rdb::skim_with(&self.header, &self.templates, &bytes[block.len..]) {
                    Ok(skimmed) => skimmed,
                    Err(rdb::Error::Incomplete) => break,
                    Err(cause) => {
                        return Err(LoadError::in_rdb(
                            &self.path,
                            Some(self.header),
                            offset,
                            cause,
                        ));
                    }
                };
            if let Item::WithMetadata { .. } = item {
                item = self.without_metadata(item, offset)?;
            }
            match item {
                Item::Key { expiry_ms: Some(at_ms), .. }
                    if at_ms < self.now_ms && !self.options.keep_expired =>
                {
                    self.progress.keys_expired.fetch_add(1, Relaxed);
                }
                Item::Key { key, expiry_ms, idle_seconds, frequency, value_type, value } => {
                    let (value_type, value) = match value_type.names_template() {
                        true => {
                            (ValueType::Hash, self.expand(&key, value_type, value, offset)?.into())
                        }
                        false => (value_type, value.into()),
                    };
                    let usage = initial_usage(&self.settings, self.now_ms, idle_seconds, frequency);
                    let shard = shard_under(self.placement, &key, self.shard_count);
                    let records = &mut block.by_shard[shard.index()];
                    let db = self.db;
                    records.push(Record { offset, db, key, value_type, value, expiry_ms, usage });
                }
                Item::Function(source) => block.libraries.push((offset, source)),
                Item::End { checksum } => {
                    (self.has_ended, self.stored_checksum, unsummed_bytes) =
                        (true, checksum, len - 1)
                }
                other => self.note(other, offset)?,
            }
            block.len += len;
        }
        self.checksum.update(&bytes[..block.len - unsummed_bytes]);
        self.offset += block.len as u64;
        self.usual_records =
            block.by_shard.iter().map(Vec::len).sum::<usize>() / self.shard_count * 9 / 8;
        Ok(block)
    }

    fn expand(
        &self,
        key: &[u8],
        value_type: ValueType,
        value: &[u8],
        offset: u64,
    ) -> Result<Vec<u8>, LoadError> {
        let expanded = self.templates.expand(value_type, value);
        expanded.map_err(|cause| unreadable(&self.path, offset, cause.in_key(key)))
    }

    #[cold]
    fn without_metadata<'b>(&mut self, item: Item<'b>, offset: u64) -> Result<Item<'b>, LoadError> {
        self.skip_unheld(&item, offset)?;
        Ok(if let Item::WithMetadata { item, .. } = item { *item } else { item })
    }

    fn note(&mut self, item: Item, offset: u64) -> Result<(), LoadError> {
        match item {
            Item::SelectDb(db) if db >= self.settings.databases.into() => {
                return Err(LoadError::TooFewDatabases { path: self.path.clone(), offset, db });
            }
            Item::SelectDb(db) => self.db = db as u32,
            Item::Aux { key, value } if *key == *b"repl-stream-db" => {
                self.stream_db = parse_i64(&value).and_then(|db| db.try_into().ok()).unwrap_or(0);
            }
            Item::HashTemplate { id, names } => {
                let added = self.templates.add(id, names);
                added.map_err(|cause| unreadable(&self.path, offset, cause))?;
            }
            other => self.skip_unheld(&other, offset)?,
        }
        Ok(())
    }

    fn skip_unheld(&mut self, item: &Item, offset: u64) -> Result<(), LoadError> {
        let Some((unheld, key)) = item.unheld() else { return Ok(()) };
        if !self.options.skip_module_data {
            let cause = key.into_iter().fold(rdb::Error::Unheld(unheld), rdb::Error::in_key);
            return Err(LoadError::ModuleData(Box::new(unreadable(&self.path, offset, cause))));
        }
        self.left_out.add(unheld, self.db, key);
        Ok(())
    }
}
