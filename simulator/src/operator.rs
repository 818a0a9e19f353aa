//! The operator of one life, who saves, rewrites, changes the policy and shuts down.

use std::sync::mpsc::Receiver;

use fastrand::Rng;
use shardkeep_engine::Ticket;
use shardkeep_keeper::{Answer, Policy, Refusal, Request, SaveMode, SyncPolicy};

use crate::Tally;
use crate::disk::ROOT;
use crate::features::Features;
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
    /// How many of the disk's changes had failed by then.
    failures: u64,
}

pub struct Operator {
    /// As of the last answer.
    pub policy: Policy,
    pub has_shut_down: bool,
    /// The log is off, and the disk gave the server every chance to leave word of that.
    pub is_log_marked_off: bool,
    asked: Option<Asked>,
    failures_at_start: u64,
}

impl Operator {
    pub fn new(policy: Policy, failures_at_start: u64) -> Self {
        Self {
            is_log_marked_off: !policy.log_on,
            policy,
            has_shut_down: false,
            asked: None,
            failures_at_start,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.asked.is_none()
    }

    pub fn has_seen_disk_fail(&self, machine: &Machine) -> bool {
        machine.disk.failures() > self.failures_at_start
    }

    /// Whether `appendfsync always` is in force for certain.
    pub fn is_always(&self) -> bool {
        let is_changing = matches!(self.asked, Some(Asked { request: Request::Configure(_), .. }));
        self.policy.sync == SyncPolicy::Always && !is_changing
    }

    pub fn is_turning_log_on(&self) -> bool {
        let request = self.asked.as_ref().map(|asked| &asked.request);
        !self.policy.log_on && matches!(request, Some(Request::Configure(policy)) if policy.log_on)
    }

    pub fn ask(
        &mut self,
        features: &Features,
        random: &mut Rng,
        machine: &Machine,
        promises: &mut Promises,
    ) {
        let request = match random.u8(..if features.switches_log { 30 } else { 20 }) {
            0..6 => Request::Save(SaveMode::Wait),
            6..13 => Request::Rewrite,
            13 => Request::Shutdown { save: random.bool(), force: false },
            14 | 20.. => Request::Configure(Box::new(Policy {
                log_on: !self.policy.log_on,
                ..self.policy.clone()
            })),
            _ => Request::Configure(Box::new(random_policy(random))),
        };
        let ticket = machine.newest_ticket();
        match &request {
            Request::Save(_) | Request::Shutdown { save: true, .. } => promises.begin_save(ticket),
            Request::Configure(policy) if !policy.log_on => promises.is_log_on = false,
            Request::Configure(_) | Request::Rewrite if !self.policy.log_on => {
                self.is_log_marked_off &= matches!(request, Request::Rewrite);
                promises.begin_new_log();
            }
            _ => {}
        }
        let (answer, failures) = (machine.ask_keeper(request.clone()), machine.disk.failures());
        self.asked = Some(Asked { answer, request, ticket, failures });
    }

    pub fn read_answer(&mut self, machine: &Machine, promises: &mut Promises, tally: &mut Tally) {
        let Some(result) = self.asked.as_ref().and_then(|asked| asked.answer.try_recv().ok())
        else {
            return;
        };
        let Asked { request, ticket, failures, .. } = self.asked.take().expect("it was answered");
        if machine.disk.is_dead() {
            return;
        }
        match request {
            Request::Save(_) => promises.end_save(machine.newest_ticket(), result.is_ok()),
            Request::Shutdown { save, .. } => {
                if save {
                    promises.end_save(machine.newest_ticket(), result.is_ok());
                }
                self.has_shut_down = result.is_ok();
                if self.has_shut_down && promises.is_log_on && !self.has_seen_disk_fail(machine) {
                    promises.acknowledge(ticket, true);
                    promises.is_log_lost = false;
                } else if self.has_shut_down && !machine.hub.has_log_fault() {
                    promises.acknowledge(ticket, true);
                }
            }
            Request::Configure(policy) if !matches!(result, Err(Refusal::Failed(_))) => {
                let is_turned_on = policy.log_on && !self.policy.log_on;
                if is_turned_on {
                    promises.turn_log_on();
                    tally.logs_turned_on += 1;
                } else if self.policy.log_on && !policy.log_on {
                    self.is_log_marked_off = machine.disk.failures() == failures;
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
