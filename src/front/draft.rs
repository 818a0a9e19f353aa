//! The batch being gathered, with the order in which its replies go to which client.

use shardkeep_commands::{Caller, Command};
use shardkeep_engine::{Answers, BatchBuilder, InFlight};
use shardkeep_resp::Args;

use super::Front;
use super::client::Handle;
use super::transaction::Exec;

pub enum Item {
    /// The items up to the next of these are this client's. Its calls start with this one.
    Client(Handle, usize),
    /// The calls before this one are answered in another order.
    Skip(usize),
    /// The replies of this many calls.
    Calls(usize),
    /// A reply that is known already: this many bytes of [`Order::literals`].
    Literal(usize),
    Exec(Box<Exec>),
    /// Calls that the server made for itself. This reads all their replies.
    Own(OwnCalls),
}

pub type OwnCalls = Box<dyn FnOnce(&mut Front, &mut Answers)>;

#[derive(Default)]
pub struct Order {
    pub items: Vec<Item>,
    pub literals: Vec<u8>,
}

#[derive(Default)]
pub struct Draft {
    pub builder: BatchBuilder,
    pub order: Order,
    /// Whether the builder's caller is the one that the next call has.
    pub is_caller_current: bool,
    /// Buffers of answered batches.
    pub spares: Vec<(BatchBuilder, Order)>,
}

pub struct Submitted {
    pub batch: InFlight,
    pub was_ready: bool,
    /// The clients that need not wait for it have been answered.
    pub is_sifted: bool,
    pub order: Order,
}

impl Draft {
    #[inline]
    pub fn call(&mut self, caller: &Caller, command: &'static Command, args: Args<'_>) {
        if !std::mem::replace(&mut self.is_caller_current, true) {
            self.builder.set_caller(caller);
        }
        self.builder.call(command, args);
        match self.order.items.last_mut() {
            Some(Item::Calls(count)) => *count += 1,
            _ => self.order.items.push(Item::Calls(1)),
        }
    }

    pub fn literal(&mut self, bytes: &[u8]) {
        self.order.literals.extend_from_slice(bytes);
        match self.order.items.last_mut() {
            Some(Item::Literal(len)) => *len += bytes.len(),
            _ => self.order.items.push(Item::Literal(bytes.len())),
        }
    }

    /// Hands out the batch, if there is one, and starts the next.
    pub fn take(&mut self) -> Option<(BatchBuilder, Order)> {
        (!self.order.items.is_empty()).then(|| {
            let (builder, order) = self.spares.pop().unwrap_or_default();
            (
                std::mem::replace(&mut self.builder, builder),
                std::mem::replace(&mut self.order, order),
            )
        })
    }
}
