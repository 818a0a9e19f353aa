//! Follows a primary's stream on one connection: submits its batches, and confirms them.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use shardkeep_aof::WriteTicket;
use shardkeep_commands::REDACTED;
use shardkeep_config::OnPropagationError;
use shardkeep_engine::Room;
use shardkeep_replication::{Decoder, Diverged, Relayed};

use super::connection::{Break, Connection, READ_BYTES};
use crate::replication::state::LinkState;
use crate::server::Server;

const ACK_INTERVAL: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(100);
const HOLD_INTERVAL: Duration = Duration::from_millis(2);

struct Submitted {
    batch: Relayed,
    end: u64,
}

impl From<Diverged> for Break {
    fn from(Diverged(cause): Diverged) -> Self {
        Self::Diverged(cause)
    }
}

pub struct Applier<'a> {
    server: &'a Server,
    connection: Connection<'a>,
    decoder: Decoder,
    submitted: VecDeque<Submitted>,
    /// The database that is selected where the submitted stream ends.
    db: &'a mut u32,
    /// How far the stream is submitted, committed, and synced to the log.
    end: u64,
    applied: u64,
    synced: u64,
    /// Offsets, each with the write ticket that the log must have synced for it.
    unsynced: VecDeque<(WriteTicket, u64)>,
    last_ack: Option<Instant>,
    last_sync_check: Instant,
    is_stalled: bool,
    has_excused_failure: bool,
    /// The count of skipped commands at which the next warning is due.
    next_skip_warning: u64,
}

impl<'a> Applier<'a> {
    pub fn new(server: &'a Server, connection: Connection<'a>, db: &'a mut u32) -> Self {
        let offset = server.replication.lock().offset();
        Self {
            server,
            connection,
            decoder: Decoder::new(*db, READ_BYTES)
                .skipping_unheld(server.configuration.get().rdb_skip_module_data),
            submitted: VecDeque::new(),
            db,
            end: offset,
            applied: offset,
            synced: 0,
            unsynced: VecDeque::new(),
            last_ack: None,
            last_sync_check: Instant::now(),
            is_stalled: false,
            has_excused_failure: false,
            next_skip_warning: 1,
        }
    }

    /// When it returns, all that it submitted has committed.
    pub fn run(mut self) -> Break {
        let Err(mut cause) = self.follow();
        while let Err(failure) = self.settle(0) {
            cause = failure;
        }
        cause
    }

    fn follow(&mut self) -> Result<Infallible, Break> {
        let mut is_busy = false;
        loop {
            self.note_log_fault();
            let wants_ack = self.submit_received()?;
            // Under load, the shards run one batch while the next is read and parsed.
            self.settle(usize::from(is_busy && !wants_ack))?;
            self.acknowledge(wants_ack)?;
            is_busy = self.connection.receive()? == READ_BYTES;
        }
    }

    /// Submits the whole commands and transactions. Returns whether the primary asks what it has.
    fn submit_received(&mut self) -> Result<bool, Break> {
        let mut wants_ack = false;
        while self.decoder.parse(&self.server.hub, self.connection.received())? {
            wants_ack |= self.submit()?;
        }
        let skipped = self.decoder.skipped_commands();
        if skipped >= self.next_skip_warning {
            tracing::warn!(
                "Skipped, as rdb-skip-module-data says: {skipped} of the primary's commands so far"
            );
            self.next_skip_warning = skipped.saturating_mul(10);
        }
        Ok(wants_ack)
    }

    fn submit(&mut self) -> Result<bool, Break> {
        let Server { hub, pause, replication, .. } = self.server;
        while hub.writers_must_wait()
            || hub.has_log_fault()
            || (hub.is_evicting() && hub.room() == Room::Soon)
            || pause.current(Instant::now()).is_some()
        {
            if replication.has_orders() {
                return Err(Break::Ordered);
            }
            std::thread::sleep(HOLD_INTERVAL);
            self.note_log_fault();
            self.acknowledge(false)?;
            self.connection.restart_timeout();
        }
        let batch = self.decoder.submit(hub, self.connection.received());
        let Relayed { len_bytes, db, wants_ack, .. } = batch;
        self.connection.consume(len_bytes);
        (self.end, *self.db) = (self.end + len_bytes as u64, db);
        self.submitted.push_back(Submitted { batch, end: self.end });
        Ok(wants_ack)
    }

    /// Waits for all but the newest `left` batches, and checks their replies.
    fn settle(&mut self, left: usize) -> Result<(), Break> {
        while self.submitted.len() > left {
            let Submitted { batch, end } = self.submitted.pop_front().expect("it is there");
            while !batch.is_ready(&self.server.hub) {
                self.server.host.link_bell.wait(TICK);
                self.note_log_fault();
            }
            self.decoder.finish(batch).or_else(|failure| self.judge(failure))?;
            self.applied = end;
        }
        Ok(())
    }

    /// A command has failed. A replica that evicts is no exact copy, and the primary's commands may
    /// need keys that it has lost. A full sync would only bring those back to be evicted again.
    fn judge(&mut self, Diverged(mut cause): Diverged) -> Result<(), Break> {
        let config = self.server.configuration.get();
        let evicts = !config.replica_ignore_maxmemory && config.maxmemory_bytes > 0;
        let is_unknown = ["ERR syntax", "ERR unknown"].iter().any(|text| cause.contains(text));
        let may_be_excused = evicts && self.server.hub.may_lack_keys() && !is_unknown;
        if config.hide_user_data_from_log {
            // The command's name and the error's code stay.
            let start: Vec<_> = cause.split(' ').take(2).collect();
            cause = format!("{} {REDACTED}", start.join(" "));
        }
        if !may_be_excused || config.propagation_error_behavior != OnPropagationError::Ignore {
            return Err(Break::Diverged(cause));
        }
        self.server.replication.lock().counts.failures += 1;
        if !std::mem::replace(&mut self.has_excused_failure, true) {
            tracing::warn!(
                "A command of the primary failed, perhaps for an evicted key. Later ones are only \
                 counted, in unexpected_error_replies: {cause}"
            );
        }
        Ok(())
    }

    /// While the log takes nothing the data grows stale, and the primary's death would go unseen. So
    /// the link shows as down.
    fn note_log_fault(&mut self) {
        let is_stalled = self.server.hub.has_log_fault();
        if std::mem::replace(&mut self.is_stalled, is_stalled) != is_stalled
            && let Some(upstream) = &mut self.server.replication.lock().upstream
        {
            if is_stalled {
                (upstream.link, upstream.down_since) = (LinkState::Down, Some(Instant::now()));
                upstream.last_error = "this server's AOF cannot be written".to_owned();
            } else {
                (upstream.link, upstream.last_error) = (LinkState::Up, String::new());
            }
        }
    }

    fn acknowledge(&mut self, is_asked: bool) -> Result<(), Break> {
        let is_due = is_asked || self.last_ack.is_none_or(|at| at.elapsed() >= ACK_INTERVAL);
        let checks_log = is_due || self.last_sync_check.elapsed() >= TICK;
        if (checks_log && self.note_syncs()) || is_due {
            self.last_ack = Some(Instant::now());
            let [applied, synced] = [self.applied, self.synced].map(|offset| offset.to_string());
            let words = [b"REPLCONF", &b"ACK"[..], applied.as_bytes(), b"FACK", synced.as_bytes()];
            let has_log = self.synced > 0 || (self.has_log() && self.unsynced.is_empty());
            self.connection.send(&words[..if has_log { 5 } else { 3 }])?;
        }
        Ok(())
    }

    fn has_log(&self) -> bool {
        let configuration = &self.server.configuration;
        configuration.get().appendonly && !configuration.is_log_starting()
    }

    /// Returns whether the log has synced more of the stream.
    fn note_syncs(&mut self) -> bool {
        self.last_sync_check = Instant::now();
        if !self.has_log() {
            self.unsynced.clear();
            return false;
        }
        let (points, before) = (self.server.hub.log_points(), self.synced);
        if self.unsynced.back().map_or(self.synced, |(_, offset)| *offset) < self.applied {
            self.unsynced.push_back((points.issued, self.applied));
        }
        while let Some((_, offset)) = self.unsynced.pop_front_if(|(it, _)| *it <= points.synced) {
            self.synced = offset;
        }
        self.synced > before
    }
}
