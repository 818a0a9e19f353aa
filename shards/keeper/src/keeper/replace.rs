//! Puts the data of a full sync in the place of the old.
//!
//! With the log on, the new data is written as a base first, while it is still the keeper's alone.
//! One manifest then swaps the whole log, and only after that do the shards get the data. So a crash
//! leaves the old log or the new one, and never the frames of one after the base of the other.

use shardkeep_aof::{Base, Manifest, Segment};
use shardkeep_disk::DiskError;
use shardkeep_engine::{Cut, LogChange};
use shardkeep_store::Keyspace;

use super::log::Purpose;
use super::{Keeper, Then};
use crate::Refusal;
use crate::handle::Responder;
use crate::rdb_file::Finished;

const SLICE_BYTES: usize = 1 << 20;

impl Keeper {
    pub(super) fn replace(&mut self, mut keyspaces: Vec<Keyspace>, responder: Responder) {
        assert_eq!(keyspaces.len(), self.hub.shard_count());
        let mut segments = match self.replace_log(&mut keyspaces) {
            Ok(segments) => segments.into_iter(),
            Err(error) => return responder(Err(Refusal::Failed(error.to_string()))),
        };
        let cuts = keyspaces.into_iter().map(|keyspace| Cut {
            keyspace: Some(keyspace),
            is_full_sync: true,
            log: segments.next().map_or(LogChange::None, LogChange::Switch),
            ..Cut::default()
        });
        self.awaited = Some((self.hub.cut(cuts.collect(), false), Then::Drained(responder)));
    }

    /// Returns the segments that follow the new base, or none if the log is off.
    fn replace_log(&mut self, keyspaces: &mut [Keyspace]) -> Result<Vec<Segment>, DiskError> {
        let history = self.new_history();
        let Some(log) = &self.log else { return Ok(Vec::new()) };
        let (dir, entry) = (log.dir.clone(), self.entry(log.manifest.next_generation(), history));
        let segments = dir.create_segments(&entry)?;
        let mut file = self.create_file(dir.base_path(entry.generation))?;
        for keyspace in keyspaces {
            keyspace.begin_snapshot(i64::MIN, self.policy.compress);
            let mut is_done = false;
            while !is_done {
                keyspace.advance_snapshot(SLICE_BYTES);
                let pieces;
                (pieces, is_done) = keyspace.take_snapshot_pieces();
                pieces.into_iter().for_each(|piece| file.write(piece));
            }
        }
        let Finished { size, checksum } = file.publish(&*self.disk, true)?;
        let ticket = self.hub.log_points().issued;
        let manifest = Manifest {
            history,
            parent: None,
            base: Base { generation: entry.generation, ticket, size, checksum },
            generations: vec![entry],
            synced: ticket,
            clock_ms: self.hub.clock_ms(),
            clean: false,
        };
        if let Err(error) = dir.write_manifest(&manifest) {
            // The disk may have either manifest, and the old log can go on only under its own.
            self.fatal = self.write_manifest().err().map(Into::into);
            return Err(error);
        }
        self.count_open_segments(&segments);
        self.adopt_base(dir, manifest, Purpose::Rewrite);
        Ok(segments)
    }
}
