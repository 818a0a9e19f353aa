//! Copies of the state, for INFO, ROLE and the metrics.

use std::time::Duration;

use shardkeep_config::Address;

use super::replicas::{Replica, Stage};
use super::{FailoverStage, Replication, Upstream};

/// The state at one moment.
pub struct Report {
    /// Names the stream's history.
    pub id: String,
    /// The history before, and the offset up to which the two are the same.
    pub previous: Option<(String, u64)>,
    pub offset: u64,
    /// Where the backlog starts. `None` while writes are not recorded.
    pub backlog_start: Option<u64>,
    pub backlog_bytes: u64,
    /// `None` on a primary.
    pub upstream: Option<Upstream>,
    pub replicas: Vec<ReplicaReport>,
    pub failover: Option<FailoverStage>,
    pub counts: Counts,
}

pub struct ReplicaReport {
    pub address: Address,
    pub stage: ReplicaStage,
    /// One that came with SYNC never says what it has.
    pub acknowledges: bool,
    /// The offset that it has confirmed, and how long ago.
    pub applied: Option<u64>,
    pub lag: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplicaStage {
    WaitingForSnapshot,
    ReceivingSnapshot,
    Online,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Commands from the primary that could not be applied.
    pub failures: u64,
}

impl ReplicaReport {
    fn of(replica: &Replica) -> Self {
        Self {
            address: replica.address.clone(),
            stage: match replica.stage {
                Stage::Waiting(_) => ReplicaStage::WaitingForSnapshot,
                Stage::Receiving => ReplicaStage::ReceivingSnapshot,
                Stage::Online => ReplicaStage::Online,
            },
            acknowledges: replica.introduction.acknowledges,
            applied: replica.applied,
            lag: replica.confirmed_at.elapsed(),
        }
    }

    pub fn is_online(&self) -> bool {
        self.stage == ReplicaStage::Online
    }
}

impl Replication {
    pub fn report(&self) -> Report {
        let state = self.lock();
        Report {
            id: state.id.clone(),
            previous: state.previous.clone(),
            offset: state.offset(),
            backlog_start: state.is_recording.then(|| state.backlog.start()),
            backlog_bytes: state.backlog.len_bytes(),
            upstream: state.upstream.clone(),
            replicas: state.replicas.iter().map(ReplicaReport::of).collect(),
            failover: state.failover,
            counts: state.counts,
        }
    }

    pub fn backlog_bytes(&self) -> u64 {
        self.lock().backlog.len_bytes()
    }

    pub fn counts(&self) -> Counts {
        self.lock().counts
    }

    pub fn reset_counts(&self) {
        self.lock().counts = Counts::default();
    }
}
