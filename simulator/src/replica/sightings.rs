//! Checks a replica's data against the primary's history.
//!
//! A replica may have a ticket before the oracle has judged it. So what is seen of it is put by, and
//! checked when the primary's life ends.

use shardkeep_engine::Ticket;

use crate::history::{History, Past};
use crate::state::State;
use crate::{Failure, Tally};

/// A ticket in one of the primary's lives, counting those that got past their start.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub life: usize,
    pub ticket: Ticket,
}

pub struct Sighting {
    /// What the replica did with the data, for the failure's message.
    pub did: &'static str,
    pub state: State,
    pub now_ms: i64,
    /// The primary must have had that state between these.
    pub from: Moment,
    pub to: Moment,
}

#[derive(Default)]
pub struct Sightings {
    histories: Vec<History>,
    unchecked: Vec<Sighting>,
}

impl Sightings {
    /// The number of the primary's present life.
    pub fn life(&self) -> usize {
        self.histories.len()
    }

    pub fn add(&mut self, sighting: Sighting) {
        self.unchecked.push(sighting);
    }

    pub fn end_life(&mut self, history: History, tally: &mut Tally) -> Result<(), Failure> {
        self.histories.push(history);
        for Sighting { did, state, now_ms, from, to } in std::mem::take(&mut self.unchecked) {
            if !self.between(from, to).any(|past| past.state.looks_like(&state, now_ms)) {
                let compare = |past: &Past| (past.state.differences(&state, now_ms), past.clock_ms);
                let closest = self.between(from, to).map(compare).min_by_key(|(it, _)| it.len());
                let (differences, closest_ms) = closest.unwrap_or_default();
                return Err(Failure::WrongReplica { did, closest_ms, differences });
            }
            tally.replica_states_checked += 1;
        }
        Ok(())
    }

    fn between(&self, from: Moment, to: Moment) -> impl Iterator<Item = &Past> {
        (from.life..=to.life).flat_map(move |life| {
            let first = if life == from.life { from.ticket } else { Ticket::default() };
            self.histories[life].between(first, (life == to.life).then_some(to.ticket))
        })
    }
}
