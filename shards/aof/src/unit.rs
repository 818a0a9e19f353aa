//! What a log of any kind comes down to: groups of commands that took effect at once.

use shardkeep_resp::{Args, CommandList};

/// One command, or a transaction.
#[derive(Debug, Default)]
pub struct Unit {
    /// Unix time, if the log says.
    pub time_ms: Option<i64>,
    /// The commands are a MULTI block, a script's effects, or the several effects of one command.
    pub is_transaction: bool,
    commands: CommandList,
    dbs: Vec<u32>,
}

impl Unit {
    /// Each with its database.
    pub fn commands(&self) -> impl Iterator<Item = (u32, Args<'_>)> {
        self.dbs.iter().copied().zip(self.commands.iter())
    }

    pub(crate) fn len(&self) -> usize {
        self.dbs.len()
    }

    pub(crate) fn push(&mut self, db: u32, args: Args<'_>) {
        self.commands.push(args);
        self.dbs.push(db);
    }

    pub(crate) fn clear(&mut self) {
        self.commands.clear();
        self.dbs.clear();
        self.is_transaction = false;
    }
}
