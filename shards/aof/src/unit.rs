//! What a log of any kind comes down to: groups of commands that took effect at once.

use shardkeep_resp::{Args, CommandList};

/// One command, or a transaction.
#[derive(Debug, Default)]
pub struct Unit {
    /// Unix time, if the log says.
    pub time_ms: Option<i64>,
    /// The commands are a MULTI block, a script's effects, or the several effects of one command.
    pub is_transaction: bool,
    /// It may hold those of other units too, which spares the merge a copy of each.
    pub(crate) stock: CommandList,
    /// Each command's database, and its index in the stock.
    pub(crate) chosen: Vec<(u32, usize)>,
}

impl Unit {
    /// Each with its database.
    pub fn commands(&self) -> impl Iterator<Item = (u32, Args<'_>)> {
        self.chosen.iter().map(|(db, index)| (*db, self.stock.get(*index)))
    }

    pub(crate) fn len(&self) -> usize {
        self.chosen.len()
    }

    pub(crate) fn push(&mut self, db: u32, args: Args<'_>) {
        self.chosen.push((db, self.stock.push(args)));
    }

    pub(crate) fn clear(&mut self) {
        self.stock.clear();
        self.chosen.clear();
        self.is_transaction = false;
    }
}
