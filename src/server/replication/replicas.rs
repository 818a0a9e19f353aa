//! The replicas of this server: how each joins the stream, and how far it has come.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use shardkeep_commands::{ClientId, Error, Result};
use shardkeep_config::{Address, OutputBufferLimit};
use shardkeep_disk::File;
use shardkeep_keeper::{Parcel, Request};

use super::{Goal, State};
use crate::server::Server;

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
    pub fn replica(&mut self, client: ClientId) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.client == client)
    }

    pub fn count_confirmed(&self, goal: &Goal, level: fn(&Replica) -> Option<u64>) -> usize {
        let Some(goal) = goal.get() else { return 0 };
        self.replicas.iter().filter(|it| it.is_online() && level(it) >= Some(*goal)).count()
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

impl Server {
    /// Takes on a replica that has the history `id` up to `offset`. Returns this server's id if the
    /// replica can go on from there. If not, it waits for a snapshot.
    pub fn add_replica(
        &self,
        client: ClientId,
        address: Address,
        introduction: Introduction,
        has: Option<(&[u8], u64)>,
    ) -> Result<Option<String>> {
        let mut state = self.replication.lock();
        if state.is_link_down() {
            return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
        } else if state.failover.is_some() {
            return Err(Error::new("NOMASTERLINK Can't SYNC while failing over"));
        }
        let resumed = has.filter(|(id, offset)| state.continues(id, *offset));
        let (stage, next) = if let Some((_, offset)) = resumed {
            tracing::info!("Replica {address} goes on from offset {offset}");
            state.counts.partial_syncs += 1;
            (Stage::Online, Some(offset))
        } else {
            tracing::info!("Replica {address} needs a full sync");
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
        Ok(resumed.map(|_| state.id.clone()))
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
