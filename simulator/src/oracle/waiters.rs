//! Pairs each blocked client with its twin in the reference.

use std::collections::BTreeMap;
use std::sync::Arc;

use shardkeep_commands::{Event, Waiter};

use crate::Failure;

#[derive(Default)]
struct Pair {
    twin: Option<Arc<Waiter>>,
    has_given_up: bool,
    /// The client and the oracle each get to the reply in their own time.
    got: Option<Vec<u8>>,
    expected: Option<Vec<u8>>,
}

/// By the number of the client.
#[derive(Default)]
pub struct Waiters(BTreeMap<u64, Pair>);

impl Waiters {
    pub fn enlist(&mut self, twin: Arc<Waiter>) {
        let number = twin.client().number;
        let pair = self.0.entry(number).or_default();
        pair.twin = Some(twin);
        if pair.has_given_up {
            self.give_up(number);
        }
    }

    /// The server never served it, so the twin may go at once, even if the oracle is behind.
    pub fn give_up(&mut self, number: u64) {
        let pair = self.0.entry(number).or_default();
        pair.has_given_up = true;
        if let Some(twin) = &pair.twin {
            twin.give_up();
            self.0.remove(&number);
        }
    }

    /// The twins that are still waiting.
    pub fn twins(&self) -> impl Iterator<Item = &Arc<Waiter>> {
        self.0.values().filter(|pair| pair.expected.is_none()).flat_map(|pair| &pair.twin)
    }

    /// Whether a client that was served is still without its reply.
    pub fn is_reply_owed(&self) -> bool {
        self.0.values().any(|pair| pair.expected.is_some())
    }

    /// Checks that a ticket with these events served the same clients as the reference did.
    pub fn compare_served(
        &mut self,
        events: &[Event],
        twins: &[Arc<Waiter>],
    ) -> Result<(), Failure> {
        let served = events.iter().filter_map(|event| match event {
            Event::Served(waiter) => Some(waiter.client().number),
            _ => None,
        });
        let mut got: Vec<_> = served.collect();
        let mut expected: Vec<_> = twins.iter().map(|twin| twin.client().number).collect();
        got.sort_unstable();
        expected.sort_unstable();
        if got != expected {
            return Err(Failure::WrongWaiters { got, expected });
        }
        for twin in twins {
            twin.commit();
            self.0.entry(twin.client().number).or_default().expected = twin.take_reply();
            self.compare_reply(twin.client().number)?;
        }
        Ok(())
    }

    pub fn note_reply(&mut self, number: u64, reply: Vec<u8>) -> Result<(), Failure> {
        self.0.entry(number).or_default().got = Some(reply);
        self.compare_reply(number)
    }

    fn compare_reply(&mut self, number: u64) -> Result<(), Failure> {
        if let Pair { twin: Some(twin), got: Some(got), expected: Some(expected), .. } =
            &self.0[&number]
        {
            if got != expected {
                return Err(Failure::wrong_reply(twin.call().1, got, expected));
            }
            self.0.remove(&number);
        }
        Ok(())
    }
}
