//! The replicas of this server: how each joins the stream, and how far it has come.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use shardkeep_commands::{ClientId, Error, Result};
use shardkeep_config::{Address, OutputBufferLimit};
use shardkeep_disk::File;
use shardkeep_engine::Listener;
use shardkeep_keeper::{Parcel, Request};
use shardkeep_rdb::Dialect;

use super::{Release, Replication, Sender, State};

/// The offset that covers a client's writes, once they are in the stream.
#[derive(Clone, Default)]
pub struct Goal(Arc<OnceLock<u64>>);

impl Goal {
    pub(in crate::replication) fn set(&self, offset: u64) {
        _ = self.0.set(offset);
    }
}

/// What a replica says that it has done with the stream up to an offset.
#[derive(Clone, Copy)]
pub enum Confirmed {
    Applied,
    SyncedToLog,
}

/// One snapshot, for all the replicas that start from it.
#[derive(Default)]
pub struct Transfer {
    number: u64,
    /// Where its cut is in the stream.
    pub offset: OnceLock<u64>,
    /// `None` if it failed.
    pub file: OnceLock<Option<Arc<dyn File>>>,
}

/// What a replica has said about itself.
#[derive(Clone, Default)]
pub struct Introduction {
    pub host: Option<String>,
    pub port: u16,
    pub follows_new_ids: bool,
    pub wants_only_data: bool,
    pub dialect: Option<Dialect>,
    /// It came with PSYNC. One that came with SYNC never says what it has.
    pub acknowledges: bool,
}

pub enum Stage {
    Waiting(Arc<Transfer>),
    Receiving,
    Online,
}

pub struct Replica {
    pub client: ClientId,
    pub address: Address,
    pub introduction: Introduction,
    pub stage: Stage,
    /// What it is to be sent next. The backlog is kept from here on.
    pub next: Option<u64>,
    /// What it has confirmed: as applied, and as synced to its log.
    pub applied: Option<u64>,
    pub synced: Option<u64>,
    pub confirmed_at: Instant,
    over_soft_limit_since: Option<Instant>,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Online)
    }

    pub fn lag_seconds(&self) -> u64 {
        self.confirmed_at.elapsed().as_secs()
    }

    /// What the backlog holds anyway is never too much.
    pub fn exceeds(&mut self, limit: &OutputBufferLimit, end: u64, backlog_bytes: u64) -> bool {
        let behind_bytes = end - self.next.unwrap_or(end);
        let passes = |bytes: u64| bytes > 0 && behind_bytes > bytes.max(backlog_bytes);
        self.over_soft_limit_since = passes(limit.soft_bytes)
            .then(|| self.over_soft_limit_since.unwrap_or_else(Instant::now));
        let is_too_long =
            |since: Instant| since.elapsed() > Duration::from_secs(limit.soft_seconds);
        passes(limit.hard_bytes) || self.over_soft_limit_since.is_some_and(is_too_long)
    }
}

impl State {
    fn count_confirmed(&self, goal: &Goal, level: Confirmed) -> usize {
        let Some(goal) = goal.0.get() else { return 0 };
        let offset = |replica: &Replica| match level {
            Confirmed::Applied => replica.applied,
            Confirmed::SyncedToLog => replica.synced,
        };
        self.replicas.iter().filter(|it| it.is_online() && offset(it) >= Some(*goal)).count()
    }

    /// The stream has reached the cut of the snapshot with this number.
    pub fn note_cut(&mut self, number: u64) {
        let Some(transfer) = self.next_transfer.take_if(|it| it.number == number) else { return };
        let offset = *transfer.offset.get_or_init(|| self.offset());
        for replica in &mut self.replicas {
            if matches!(&replica.stage, Stage::Waiting(its) if its.number == number) {
                replica.next = Some(offset).filter(|_| !replica.introduction.wants_only_data);
            }
        }
    }

    fn continues(&self, id: &[u8], offset: u64) -> bool {
        let was = |(old, end): &(String, u64)| id == old.as_bytes() && offset <= *end;
        (id == self.id.as_bytes() || self.previous.as_ref().is_some_and(was))
            && self.is_recording
            && self.backlog.reaches(offset)
    }

    /// The snapshot that is being written, if the stream from its cut on is still there.
    fn running_transfer(&self) -> Option<Arc<Transfer>> {
        self.replicas.iter().find_map(|replica| match &replica.stage {
            Stage::Waiting(it) if replica.next.is_some() && it.file.get().is_none() => {
                Some(it.clone())
            }
            _ => None,
        })
    }
}

impl Replication {
    /// Takes on a replica that has the history `id` up to `offset`. If it can go on from there,
    /// `output` gets the reply that says so. If not, it waits for a snapshot.
    pub fn add_replica(
        &self,
        client: ClientId,
        address: Address,
        introduction: Introduction,
        release: Release,
        has: Option<(&[u8], u64)>,
        output: &mut Vec<u8>,
    ) -> Result<Sender> {
        let mut state = self.lock();
        if state.is_link_down() {
            return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
        } else if state.failover.is_some() {
            return Err(Error::new("NOMASTERLINK Can't SYNC while failing over"));
        } else if let Some(refusal) = state.misfits.refusal(&address) {
            return Err(refusal.into());
        }
        let may_resume = !state.misfits.is_stuck(&address);
        let resumed = has.filter(|(id, offset)| may_resume && state.continues(id, *offset));
        let (stage, next) = if let Some((_, offset)) = resumed {
            tracing::info!("Replica {address} goes on from offset {offset}");
            state.counts.partial_syncs += 1;
            (Stage::Online, Some(offset))
        } else {
            tracing::info!("Replica {address} needs a full sync");
            state.misfits.note_full_sync(&address);
            state.counts.full_syncs += 1;
            state.counts.refused_partial_syncs += u64::from(has.is_some());
            if !std::mem::replace(&mut state.is_recording, true) {
                self.hub.set_feeding(true);
            }
            state.next_transfer.take_if(|it| matches!(it.file.get(), Some(None)));
            let transfer = state.running_transfer().or_else(|| state.next_transfer.clone());
            let transfer = transfer.unwrap_or_else(|| self.ask_for_transfer(&mut state));
            let next = transfer.offset.get().copied();
            (Stage::Waiting(transfer), next)
        };
        let follows_new_ids = introduction.follows_new_ids;
        state.replicas.push(Replica {
            client,
            address,
            introduction,
            stage,
            next,
            applied: None,
            synced: None,
            confirmed_at: Instant::now(),
            over_soft_limit_since: None,
        });
        if resumed.is_none() {
            return Ok(Sender::new(client, release, true));
        }
        let id = if follows_new_ids { format!(" {}", state.id) } else { String::new() };
        drop(state);
        output.extend(format!("+CONTINUE{id}\r\n").bytes());
        self.environment.ring(Listener::Feeder);
        Ok(Sender::new(client, release, false))
    }

    pub fn remove_replica(&self, client: ClientId) {
        self.lock().replicas.retain(|replica| replica.client != client);
        self.environment.ring(Listener::Feeder);
    }

    /// REPLCONF ACK. It is ignored unless `client` is a replica.
    pub fn note_ack(&self, client: ClientId, applied: Option<u64>, synced: Option<u64>) {
        if let Some(replica) = self.lock().replicas.iter_mut().find(|it| it.client == client) {
            replica.applied = replica.applied.max(applied);
            replica.synced = replica.synced.max(synced);
            replica.confirmed_at = Instant::now();
            // A client on any core may be in a WAIT.
            self.hub.ring_cores();
        }
    }

    /// The goal for all that has committed. Replicas that are not known to have it are asked.
    pub fn goal(&self) -> Goal {
        let (goal, is_idle) = (Goal::default(), self.hub.is_feed_idle());
        let mut state = self.lock();
        if is_idle {
            goal.set(state.last_write_offset);
        }
        if !is_idle || state.count_confirmed(&goal, Confirmed::Applied) < state.replicas.len() {
            state.goals.push(goal.clone());
            self.environment.ring(Listener::Feeder);
        }
        goal
    }

    /// How many replicas have reached `goal`.
    pub fn count_confirmed(&self, goal: &Goal, level: Confirmed) -> usize {
        self.lock().count_confirmed(goal, level)
    }

    /// Before the process exits: gives the replicas `timeout` to take the last writes.
    pub fn wait_for_replicas(&self, timeout: Duration) {
        let (goal, start) = (self.goal(), Instant::now());
        loop {
            let state = self.lock();
            let online = state.replicas.iter().filter(|replica| replica.is_online());
            let expected = online.filter(|replica| replica.introduction.acknowledges).count();
            if state.count_confirmed(&goal, Confirmed::Applied) >= expected {
                return;
            } else if start.elapsed() >= timeout {
                return tracing::warn!("Stopping although a replica lacks the last writes");
            }
            drop(state);
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    fn ask_for_transfer(&self, state: &mut State) -> Arc<Transfer> {
        state.transfers += 1;
        let transfer = Arc::new(Transfer { number: state.transfers, ..Transfer::default() });
        let (file, hub, shared) = (Parcel::new(None), self.hub.clone(), transfer.clone());
        let request = Request::Transfer { number: transfer.number, file: file.clone() };
        self.persistence.request(request, move |result| {
            if let Err(refusal) = result {
                tracing::warn!("The snapshot for a full sync failed: {refusal}");
            }
            shared.file.get_or_init(|| file.take());
            hub.ring_cores();
        });
        state.next_transfer.insert(transfer).clone()
    }
}
