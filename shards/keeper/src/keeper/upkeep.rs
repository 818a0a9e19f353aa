//! Looks after the open log's files: notices when they are lost, and frees what failed rewrites leave.

use std::sync::Arc;

use shardkeep_aof::LogWatch;

use super::Keeper;
use crate::handle::OpenSegments;

const CHECK_INTERVAL_MS: u64 = 1000;

impl Keeper {
    pub(super) fn keep_up_log(&mut self) {
        let now_ms = self.hub.environment().monotonic_ms();
        if now_ms >= self.next_check_ms {
            self.next_check_ms = now_ms + CHECK_INTERVAL_MS;
            self.check_log_files();
            if self.owes_off_mark && !self.policy.log_on {
                self.mark_log_off();
            }
        }
        if self.snapshot.is_none() && self.awaited.is_none() {
            self.release_ended_segments();
        }
    }

    /// Whether the log is on, and its files are in place just now.
    pub(super) fn is_log_intact(&mut self) -> bool {
        self.check_log_files();
        self.log.as_ref().is_some_and(|log| !log.is_lost)
    }

    /// Whether the log is on, and its files are not.
    pub(super) fn is_log_lost(&mut self) -> bool {
        !self.is_log_intact() && self.log.is_some()
    }

    pub(super) fn check_log_files(&mut self) {
        let Some(log) = self.log.as_mut().filter(|log| !log.is_lost) else { return };
        // A replaced log's segments stay open until the shards have taken the cut.
        let mut open = self.handle.status().open_segments;
        open.retain(|segments| segments.generation >= log.manifest.base.generation);
        let unlinked = open.iter().find_map(|it| LogWatch::find_unlinked(&log.dir, &it.files));
        let Some(cause) = unlinked
            .or_else(|| log.watch.find_loss(&log.dir, &log.manifest, log.is_manifest_stored))
        else {
            return;
        };
        tracing::error!(
            "The log's files are lost: {cause}. Writes are refused until a new log has been \
             written from memory"
        );
        log.is_lost = true;
        self.lineage.outlived.push(log.manifest.history);
        let mut status = self.handle.edit_status();
        (status.log_losses, status.readable_log) = (status.log_losses + 1, None);
        drop(status);
        self.cancel_rewrite();
        self.next_rewrite_ms = 0;
        self.hub.distrust_log(format!("its files are lost: {cause}"));
    }

    /// A failed rewrite leaves a generation that the shards have ended. Once they have let go of
    /// it, its descriptors and its reserved space are given back, or all of it if it is empty.
    fn release_ended_segments(&mut self) {
        let mut status = self.handle.edit_status();
        let newest = status.open_segments.len().saturating_sub(1);
        let is_unused =
            |it: &mut OpenSegments| it.files.iter().all(|it| Arc::strong_count(it) == 1);
        let ended: Vec<_> = status.open_segments.extract_if(..newest, is_unused).collect();
        drop(status);
        for segments in ended {
            let mut result = segments.free_reserve();
            if segments.size() > segments.header_bytes {
                self.handle.edit_status().closed_log_bytes += segments.size();
            } else if self.is_log_intact() {
                let manifest = &mut self.log.as_mut().expect("the log is on").manifest;
                manifest.generations.retain(|entry| entry.generation != segments.generation);
                result = self.tidy_log();
            }
            result.unwrap_or_else(|error| {
                tracing::warn!("The log takes more room than it needs: {error}")
            });
        }
    }
}
