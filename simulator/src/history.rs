//! The states that the data went through in one life of the server.

use shardkeep_engine::Ticket;

use crate::state::State;

#[derive(Clone)]
pub struct Past {
    /// The ticket that made it, and that ticket's clock reading.
    pub ticket: Ticket,
    pub clock_ms: i64,
    pub state: State,
    /// False between two commands of its ticket. A replica may stop there, but no log or snapshot.
    pub ends_ticket: bool,
}

/// In ticket order. The first is the recovered state, and a ticket that changed nothing has none.
#[derive(Clone)]
pub struct History(Vec<Past>);

impl History {
    pub fn starting_with(state: State, clock_ms: i64) -> Self {
        Self(vec![Past { ticket: Ticket::default(), clock_ms, state, ends_ticket: true }])
    }

    pub fn newest(&self) -> &Past {
        self.0.last().expect("it has a start")
    }

    pub fn record(&mut self, ticket: Ticket, clock_ms: i64, state: State) {
        self.0.push(Past { ticket, clock_ms, state, ends_ticket: false });
    }

    pub fn end_ticket(&mut self) {
        self.0.last_mut().expect("it has a start").ends_ticket = true;
    }

    /// From the state that `from` left to the one that `to` left, or to the newest.
    pub fn between(&self, from: Ticket, to: Option<Ticket>) -> &[Past] {
        let end_of = |ticket| self.0.partition_point(|past| past.ticket <= ticket);
        &self.0[end_of(from) - 1..to.map_or(self.0.len(), |to| end_of(to.max(from)))]
    }

    /// Those of [`Self::between`] that a log or a snapshot may hold.
    pub fn cuts_between(
        &self,
        from: Ticket,
        to: Option<Ticket>,
    ) -> impl Iterator<Item = &State> + Clone {
        self.between(from, to).iter().filter(|past| past.ends_ticket).map(|past| &past.state)
    }
}
