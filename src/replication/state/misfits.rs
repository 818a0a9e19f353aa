//! The replicas whose release cannot take this server's data or stream.

use std::time::{Duration, Instant};

use shardkeep_config::Address;
use shardkeep_replication::Untranslatable;

/// A replica asks again each second, and only a snapshot shows whether the refusal still holds.
const REFUSAL_TIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Misfits {
    /// They stopped before a command that they cannot apply, so going on from there is no use.
    stuck: Vec<Address>,
    /// Each with its error, and when it first got that.
    refused: Vec<(Address, String, Instant)>,
}

impl Misfits {
    pub fn need_full_sync(&mut self, address: &Address) {
        if !self.is_stuck(address) {
            self.stuck.push(address.clone());
        }
    }

    pub fn is_stuck(&self, address: &Address) -> bool {
        self.stuck.contains(address)
    }

    pub fn note_full_sync(&mut self, address: &Address) {
        self.stuck.retain(|it| it != address);
    }

    /// Returns the error for the replica.
    pub fn refuse(&mut self, address: &Address, cause: &Untranslatable, now: Instant) -> String {
        let error = format!(
            "ERR The replica's release cannot load this data: {cause}. That takes Redis 7.4 or Valkey 9"
        );
        tracing::warn!("Refusing replica {address}: {}", &error["ERR ".len()..]);
        self.refused.push((address.clone(), error.clone(), now));
        error
    }

    pub fn refusal(&mut self, address: &Address) -> Option<String> {
        self.refused.retain(|(.., since)| since.elapsed() < REFUSAL_TIME);
        self.refused.iter().find(|(it, ..)| it == address).map(|(_, error, _)| error.clone())
    }
}
