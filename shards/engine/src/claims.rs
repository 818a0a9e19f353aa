//! Keys on which a blocked command waits that reaches beyond one shard.
//!
//! Serving such a waiter needs its other shards, and borrowing them late would break the order. So
//! it claims its keys in the ticket step, and from then on writes to them borrow all shards.

use std::sync::Arc;

use foldhash::HashMap;
use shardkeep_commands::{Flags, Keys};

use crate::Hub;
use crate::batch::BatchBuilder;

#[derive(Default)]
pub(crate) struct Claims(HashMap<Box<[u8]>, usize>);

/// Holds until it is dropped.
pub(crate) struct Claim {
    hub: Arc<Hub>,
    keys: Vec<Box<[u8]>>,
}

impl Claims {
    /// Enters the claims of a batch, each with its call, and returns the calls to widen.
    pub(crate) fn admit(
        &mut self,
        hub: &Arc<Hub>,
        requests: &BatchBuilder,
    ) -> (Vec<(u32, Claim)>, Vec<usize>) {
        let (mut claims, mut widened) = (Vec::new(), Vec::new());
        if hub.shard_count() == 1
            || !requests.may_write
            || (self.0.is_empty() && !requests.may_block)
        {
            return (claims, widened);
        }
        for call in 0..requests.calls.len() {
            let Some((command, args)) = requests.command(call) else { continue };
            let mut keys = command.keys.of(args);
            let is_keyless =
                matches!(command.keys, Keys::None) && command.flags.contains(Flags::WRITE);
            if command.may_write()
                && !self.0.is_empty()
                && (is_keyless || keys.any(|key| self.0.contains_key(key)))
            {
                widened.push(call);
            }
            if command.flags.contains(Flags::BLOCKING) && requests.calls[call].transaction.is_none()
            {
                // One that pushes, as BLMOVE does, may feed a waiter that has other shards.
                let mut shards = command.key_shards(args, hub.shard_count());
                let first = shards.next();
                if command.flags.contains(Flags::GROWS) || shards.any(|shard| Some(shard) != first)
                {
                    let keys: Vec<Box<[u8]>> = command.keys.of(args).map(Box::from).collect();
                    keys.iter().for_each(|key| *self.0.entry(key.clone()).or_default() += 1);
                    claims.push((call as u32, Claim { hub: hub.clone(), keys }));
                }
            }
        }
        (claims, widened)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.hub.update(|ledger| {
            for key in &self.keys {
                let count = ledger.claims.0.get_mut(key).expect("the key is claimed");
                *count -= 1;
                if *count == 0 {
                    ledger.claims.0.remove(key);
                }
            }
        });
    }
}
