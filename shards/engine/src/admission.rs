//! The ticket step: gives a batch its place in the order, and each part its place in a queue.
//!
//! A batch is planned before the ledger is locked. Its plan rests on the claims of blocked commands, on
//! the code of its scripts, and on what shards have reported. Under the lock it is only checked that those
//! still hold.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{RwLockReadGuard, RwLockWriteGuard};
use shardkeep_aof::ShardId;
use shardkeep_commands::Settings;

use crate::batch::Batch;
use crate::claims::{self, Claim, Claims};
use crate::hub::places_for;
use crate::inbox::Delivery;
use crate::ledger::Ledger;
use crate::route::Router;
use crate::{BatchBuilder, Hub, InFlight, Listener};

/// While this lives, the claims stay as they are.
type HeldClaims<'a> = (RwLockReadGuard<'a, Claims>, Vec<(u32, Claim)>);

impl Hub {
    pub fn submit(self: &Arc<Self>, origin: ShardId, requests: BatchBuilder) -> InFlight {
        self.admit(requests, Some(origin), self.settings(), |_| {})
    }

    /// Without an origin, the batch is the link's. `then` runs under the ledger's lock, with the batch's
    /// ticket as the newest.
    #[inline]
    pub(crate) fn admit(
        &self,
        mut requests: BatchBuilder,
        origin: Option<ShardId>,
        settings: Arc<Settings>,
        then: impl FnOnce(&mut Ledger),
    ) -> InFlight {
        let (routes, mut then) = (&settings.scripting.routes, Some(then));
        let listener = origin.map_or(Listener::Link, Listener::Core);
        let may_find_codes = requests.has_script && self.shard_count() > 1 && origin.is_some();
        let mut edition = may_find_codes.then(|| requests.find_codes(routes)).flatten();
        let mut trusts_reports = !requests.may_write;
        loop {
            let (claims, own_claims) = self.hold_claims(&requests).unzip();
            let router = Router {
                hub: self,
                origin,
                trusts_reports,
                claims: claims.as_deref().filter(|claims| !claims.is_empty()),
                near_limit_from: self.first_call_near_limit(&requests),
            };
            let plan = router.plan(&mut requests);
            let batch = Arc::new(Batch::new(requests, plan, settings.clone(), origin));
            let (reading, mut places) = (self.read_clock(), places_for(&batch.plan));
            let placed = self.update(|ledger| {
                let may_write = batch.requests.may_write;
                let has_missed_claims =
                    may_write && claims.is_none() && self.has_claims.load(SeqCst);
                ledger.clock.advance(reading);
                if has_missed_claims
                    || edition.is_some_and(|it| routes.edition() != Some(it))
                    || !batch.plan.sightings.iter().all(|it| ledger.confirms(it))
                {
                    return None;
                }
                let has_parts = !places.is_empty() || batch.plan.is_pooled;
                if may_write {
                    ledger.open_ticket(has_parts, ledger.durability);
                }
                let placed = match batch.plan.is_pooled {
                    true => ledger.place_in_pool(&mut places, may_write),
                    false => (ledger.place(&mut places, may_write), 0),
                };
                ledger.count_calls(batch.requests.calls_that_wait());
                ledger.traffic.batches += 1;
                ledger.traffic.messages += places.len() as u64 + 1;
                ledger.await_newest(Some(listener));
                then.take().expect("a batch gets one ticket")(ledger);
                if !has_parts {
                    // It has run already, and no shard will say so.
                    ledger.advance();
                }
                Some(placed)
            });
            drop(claims);
            let Some((stamp, loans)) = placed else {
                let batch = Arc::into_inner(batch).expect("it is not shared yet");
                (requests, edition, trusts_reports) = (batch.requests, None, false);
                requests.forget_codes();
                continue;
            };
            if let Some(origin) = origin.filter(|_| batch.plan.is_pooled) {
                self.pool.queue(Delivery { batch: batch.clone(), stamp, part: 0 }, loans);
                // A turn on any shard in the pool runs it, or else the last to be lent does.
                self.environment.ring(Listener::Shard(origin));
            }
            self.deliver(&batch, stamp, places);
            return InFlight {
                ticket: stamp.ticket,
                batch,
                claims: own_claims.unwrap_or_default(),
            };
        }
    }

    /// Enters the batch's own claims. `None` if there are none that could concern it.
    #[inline]
    fn hold_claims(&self, requests: &BatchBuilder) -> Option<HeldClaims<'_>> {
        let subjects = claims::subjects(requests, self.shard_count());
        if !requests.may_write || (subjects.is_empty() && !self.has_claims.load(SeqCst)) {
            return None;
        }
        let (claims, now_ms) = (self.claims.read(), self.environment.monotonic_ms());
        if let Some(own) = claims.renew(&subjects).filter(|_| !claims.is_sweep_due(now_ms)) {
            return Some((claims, own));
        }
        drop(claims);
        let mut claims = self.claims.write();
        if claims.is_sweep_due(now_ms) {
            claims.sweep(now_ms, self.shard_count());
        }
        claims.add(&subjects, self.shard_count());
        self.has_claims.store(!claims.is_empty(), SeqCst);
        let own = claims.renew(&subjects).expect("they were added");
        Some((RwLockWriteGuard::downgrade(claims), own))
    }
}
