//! What each snapshot says about where its data came from.

use shardkeep_aof::{History, Provenance, Relation, WriteTicket};

use super::Keeper;
use crate::load::StoredLog;

/// How the data in memory stands to the logs that it is not being written to.
#[derive(Default)]
pub(super) struct Lineage {
    /// It has all the writes of these. There are several if a manifest's write failed.
    pub(super) outlived: Vec<History>,
    /// This one has all that the start loaded, and was not loaded itself. With how the loaded
    /// dump stood to it, which matters if a power cut still takes the log's end.
    pub(super) passed_over: Option<(History, Relation)>,
}

impl Keeper {
    /// For the snapshot that has just ended, which holds `keys`.
    pub(super) fn provenance(&self, keys: u64, relation: Relation) -> Provenance {
        let empty_start = self.handle.empty_start_as_of(|| keys > 0 || self.changes_at_cut() > 0);
        Provenance { time_ms: self.hub.cut_ms(), empty_start, relation }
    }

    /// For the dump that has just ended, and whose cut follows `ticket`.
    pub(super) fn relation_to_log(&mut self, ticket: WriteTicket) -> Relation {
        self.check_log_files();
        if let Some(log) = self.log.as_ref().filter(|log| !log.is_lost) {
            return Relation::At(log.manifest.history, ticket);
        }
        let (dir, Lineage { outlived, passed_over }) = (self.log_dir(), &self.lineage);
        let found = StoredLog::find(&dir).ok().flatten().map(|log| log.id(&dir));
        match (found, passed_over) {
            (Some(id), Some((log, relation))) if id == *log && self.changes_at_cut() == 0 => {
                relation.clone()
            }
            (Some(id), _) if !outlived.contains(&id) => Relation::Apart(id),
            _ => Relation::After(outlived.clone()),
        }
    }

    pub(super) fn changes_at_cut(&self) -> u64 {
        self.hub.reports().iter().map(|report| report.changes_at_cut).sum()
    }
}
