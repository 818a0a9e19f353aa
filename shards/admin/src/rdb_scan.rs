//! Walks an RDB file in order, for what a load does not tell: its facts, and its first damage.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use shardkeep_disk::{DiskError, File, Window};
use shardkeep_keeper::load::{LeftOut, LoadError};
use shardkeep_rdb::{self as rdb, Checksum, Header, Item, Templates, ValueType};
use shardkeep_store::codec;

#[derive(Default)]
pub struct Scan {
    pub header: Option<Header>,
    pub aux: BTreeMap<String, String>,
    pub keys: u64,
    /// Where the good items end.
    pub end: u64,
    /// Of all before `end`.
    pub checksum: Checksum,
    pub damage: Option<rdb::Error>,
    pub left_out: LeftOut,
    templates: Templates,
    db: u64,
    seen: HashSet<(u64, Vec<u8>)>,
}

/// With `verifies`, it also decodes each value and tests the checksum.
pub fn scan(file: Arc<dyn File>, verifies: bool) -> Result<Scan, DiskError> {
    let (mut window, mut scan) = (Window::new(file, 1 << 20)?, Scan::default());
    loop {
        match scan.read_item(window.bytes(), verifies) {
            Ok((len, is_last)) => {
                scan.checksum.update(&window.bytes()[..len]);
                scan.end += len as u64;
                window.consume(len);
                if is_last {
                    return Ok(scan);
                }
            }
            Err(rdb::Error::Incomplete) if window.grow()? => {}
            Err(damage) => return Ok(Scan { damage: Some(damage), ..scan }),
        }
    }
}

/// Whether the first bytes of a file say that it is the start of an AOF.
pub fn calls_itself_preamble(mut start: &[u8]) -> bool {
    let mut scan = Scan::default();
    while let Ok((len, false)) = scan.read_item(start, false) {
        start = &start[len..];
    }
    ["aof-preamble", "aof-base"].iter().any(|name| scan.aux.get(*name).is_some_and(|it| it == "1"))
}

impl Scan {
    /// Returns its length, and whether it ends the file.
    fn read_item(&mut self, bytes: &[u8], verifies: bool) -> Result<(usize, bool), rdb::Error> {
        let Some(header) = self.header else {
            self.header = Some(rdb::read_header(bytes)?);
            return Ok((Header::LENGTH, false));
        };
        let (mut item, len) = rdb::skim_with(&header, &self.templates, bytes)?;
        if let Some((unheld, key)) = item.unheld() {
            self.left_out.add(unheld, self.db as u32, key);
        }
        if let Item::WithMetadata { item: key, .. } = item {
            item = *key;
        }
        match item {
            Item::Aux { key, value } => {
                self.aux.insert(key.escape_ascii().to_string(), value.escape_ascii().to_string());
            }
            Item::SelectDb(db) => self.db = db,
            Item::HashTemplate { id, names } => self.templates.add(id, names)?,
            Item::Key { key, value_type, value, .. } => {
                if verifies {
                    self.verify(&key, value_type, value).map_err(|it| it.in_key(&key))?;
                    if !self.seen.insert((self.db, key.to_vec())) {
                        return Err(rdb::Error::Corrupt("the key is there twice").in_key(&key));
                    }
                }
                self.keys += 1;
            }
            Item::End { checksum } => {
                let computed =
                    Checksum::combine(self.checksum.value(), Checksum::of(&bytes[..1]), 1);
                return match checksum.filter(|stored| verifies && *stored != computed) {
                    Some(stored) => Err(rdb::Error::Checksum { stored, computed }),
                    None => Ok((len, true)),
                };
            }
            _ => {}
        }
        Ok((len, false))
    }

    fn verify(&self, key: &[u8], value_type: ValueType, value: &[u8]) -> Result<(), rdb::Error> {
        if value_type.names_template() {
            return self.verify(key, ValueType::Hash, &self.templates.expand(value_type, value)?);
        }
        codec::decode(key, value_type, value, None).map(drop)
    }

    pub fn into_whole(mut self, path: &Path) -> Result<Self, LoadError> {
        match self.damage.take() {
            Some(cause) => Err(LoadError::in_rdb(path, self.header, self.end, cause)),
            None => Ok(self),
        }
    }

    /// When it was written, in Unix time.
    pub fn time_ms(&self) -> Option<i64> {
        self.aux.get("ctime")?.parse::<i64>().ok()?.checked_mul(1000)
    }
}
