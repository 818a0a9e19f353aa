//! Puts the data of a full sync in the place of the old.
//!
//! With the log on, the new data is written as a base first, while it is still the keeper's alone.
//! One manifest then swaps the whole log, and only after that do the shards get the data. So a crash
//! leaves the old log or the new one, and never the frames of one after the base of the other.

use shardkeep_aof::{Base, LogError, Manifest, Provenance, Relation, Segment, WriteTicket};
use shardkeep_engine::{Cut, LogChange};
use shardkeep_store::Keyspace;

use super::base::{Purpose, Site};
use super::{Keeper, Then};
use crate::Refusal;
use crate::handle::Responder;
use crate::rdb_file::Finished;

const SLICE_BYTES: usize = 1 << 20;

impl Keeper {
    pub(super) fn replace(&mut self, keyspaces: Vec<Keyspace>, responder: Responder) {
        assert_eq!(keyspaces.len(), self.hub.shard_count());
        let hub = self.hub.clone();
        hub.without_clock_marks(|last| self.replace_after(last, keyspaces, responder));
    }

    /// `last` is the old log's last ticket.
    fn replace_after(
        &mut self,
        last: WriteTicket,
        mut keyspaces: Vec<Keyspace>,
        responder: Responder,
    ) {
        let mut segments = match self.replace_log(last, &mut keyspaces) {
            Ok(segments) => segments.into_iter(),
            Err(error) => return responder(Err(Refusal::Failed(error.to_string()))),
        };
        self.handle.edit_status().loaded_empty_start = None;
        self.lineage.passed_over = None;
        let cuts = keyspaces.into_iter().map(|keyspace| Cut {
            keyspace: Some(keyspace),
            is_full_sync: true,
            log: segments.next().map_or(LogChange::None, LogChange::Switch),
            ..Cut::default()
        });
        self.awaited = Some((self.hub.cut(cuts.collect(), false), Then::Drained(responder)));
    }

    /// Returns the segments that follow the new base, or none if the log is off.
    fn replace_log(
        &mut self,
        ticket: WriteTicket,
        keyspaces: &mut [Keyspace],
    ) -> Result<Vec<Segment>, LogError> {
        let (history, is_lost) = (self.new_history(), self.is_log_lost());
        let site = match &self.log {
            None => return Ok(Vec::new()),
            Some(_) if is_lost => self.make_way()?,
            Some(log) => Site {
                dir: log.dir.clone(),
                generation: log.manifest.next_generation(),
                old: Some(log.manifest.clone()),
            },
        };
        let (dir, entry) = (&site.dir, self.entry(site.generation, history));
        let distrust_count = self.hub.distrust_count();
        let segments = dir.create_segments(&entry)?;
        let mut file = self.create_file(dir.base_path(entry.generation))?;
        for keyspace in keyspaces {
            keyspace.begin_snapshot(i64::MIN, self.policy.compress);
            keyspace.save_usage(self.hub.settings().usage_writer(self.hub.clock_ms()));
            let mut is_done = false;
            while !is_done {
                keyspace.advance_snapshot(SLICE_BYTES);
                let pieces;
                (pieces, is_done) = keyspace.take_snapshot_pieces();
                pieces.into_iter().for_each(|piece| file.write(&*self.disk, piece, || None));
            }
        }
        let (time_ms, relation) = (self.hub.clock_ms(), Relation::At(history, ticket));
        let provenance = Provenance { time_ms, empty_start: None, relation };
        let Finished { size, checksum } = file.publish(&*self.disk, true, &provenance)?;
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
            if !is_lost {
                self.fatal = self.write_manifest().err().map(Into::into);
            }
            return Err(error.into());
        }
        self.count_open_segments(&segments);
        self.adopt_base(site, manifest, Purpose::Rewrite, distrust_count);
        Ok(segments)
    }
}
