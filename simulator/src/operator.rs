//! The operator of one life, who saves, rewrites, changes the policy and shuts down.

use std::sync::mpsc::Receiver;

use fastrand::Rng;
use shardkeep_engine::Ticket;
use shardkeep_keeper::{Answer, Policy, Refusal, Request, SaveMode, SyncPolicy};

use crate::disk::ROOT;
use crate::machine::Machine;
use crate::promises::Promises;

pub fn random_policy(random: &mut Rng) -> Policy {
    Policy {
        log_on: true,
        sync: random
            .choice([SyncPolicy::Always, SyncPolicy::EverySecond, SyncPolicy::Rarely])
            .expect("three"),
        compress: random.u8(..8) == 0,
        hold_syncs_during_snapshots: random.bool(),
        rewrite_min_bytes: random.u64(2_000..50_000),
        ..Policy::in_dir(ROOT.into())
    }
}

/// A request that has not been answered, and the newest ticket when it was made.
struct Asked {
    request: Request,
    answer: Receiver<Result<Answer, Refusal>>,
    ticket: Ticket,
}

pub struct Operator {
    /// As of the last answer.
    pub policy: Policy,
    pub has_shut_down: bool,
    asked: Option<Asked>,
}

impl Operator {
    pub fn new(policy: Policy) -> Self {
        Self { policy, has_shut_down: false, asked: None }
    }

    pub fn is_idle(&self) -> bool {
        self.asked.is_none()
    }

    /// Whether `appendfsync always` is in force for certain.
    pub fn is_always(&self) -> bool {
        let is_changing = matches!(self.asked, Some(Asked { request: Request::Configure(_), .. }));
        self.policy.sync == SyncPolicy::Always && !is_changing
    }

    pub fn ask(&mut self, random: &mut Rng, machine: &Machine, promises: &mut Promises) {
        let request = match random.u8(..20) {
            0..6 => Request::Save(SaveMode::Wait),
            6..13 => Request::Rewrite,
            13 => Request::Shutdown { save: false, force: false },
            14 => Request::Configure(Box::new(Policy {
                log_on: !self.policy.log_on,
                ..self.policy.clone()
            })),
            _ => Request::Configure(Box::new(random_policy(random))),
        };
        let ticket = machine.newest_ticket();
        match &request {
            Request::Save(_) => promises.begin_save(ticket),
            Request::Configure(policy) if !policy.log_on => promises.is_log_on = false,
            Request::Configure(_) | Request::Rewrite if !self.policy.log_on => {
                promises.may_lack_log = true
            }
            _ => {}
        }
        self.asked = Some(Asked { answer: machine.ask_keeper(request.clone()), request, ticket });
    }

    pub fn read_answer(&mut self, machine: &Machine, promises: &mut Promises) {
        let Some(result) = self.asked.as_ref().and_then(|asked| asked.answer.try_recv().ok())
        else {
            return;
        };
        let Asked { request, ticket, .. } = self.asked.take().expect("it was answered");
        if machine.disk.is_dead() {
            return;
        }
        match request {
            Request::Save(_) => promises.end_save(machine.newest_ticket(), result.is_ok()),
            Request::Shutdown { .. } => {
                if !machine.hub.has_log_fault() {
                    promises.acknowledge(ticket, true);
                }
                self.has_shut_down = true;
            }
            Request::Configure(policy) if !matches!(result, Err(Refusal::Failed(_))) => {
                let is_turned_on = policy.log_on && !self.policy.log_on;
                if is_turned_on {
                    (promises.is_log_on, promises.may_lack_log) = (true, false);
                }
                let is_new_always =
                    policy.sync == SyncPolicy::Always && self.policy.sync != SyncPolicy::Always;
                if is_turned_on || (is_new_always && result.is_ok()) {
                    promises.acknowledge(ticket, true);
                }
                self.policy = *policy;
            }
            Request::Configure(policy) => self.policy = Policy { log_on: false, ..*policy },
            _ => {}
        }
    }
}
