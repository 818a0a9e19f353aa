//! Lends a shard to a meeting, runs the meeting if that shard is the last, and takes the shard back.

use super::{Halt, ShardRunner, Worker};
use crate::batch::Meeting;
use crate::inbox::Delivery;
use crate::part::{Venue, run_meeting};

impl ShardRunner {
    /// Every shard reaches its meetings in the same order, so this cannot deadlock.
    pub(super) fn attend(
        &mut self,
        delivery: &Delivery,
        meeting: &Meeting,
        worker: &mut Worker,
    ) -> Result<(), Halt> {
        if self.shard.is_some() {
            self.lend(delivery, meeting, worker);
        }
        meeting.output.get().ok_or(Halt::Lent)?;
        let mut lent = meeting.lent.lock();
        let place = lent.iter().rposition(|shard| shard.id == self.id).expect("it was lent here");
        self.shard = Some(lent.swap_remove(place));
        Ok(())
    }

    fn lend(&mut self, delivery: &Delivery, meeting: &Meeting, worker: &mut Worker) {
        self.start_overdue_chores();
        let (batch, mut lent) = (&*delivery.batch, meeting.lent.lock());
        let missing = meeting.shards.len() - lent.len();
        lent.reserve_exact(missing);
        lent.push(self.shard.take().expect("a shard is lent to one meeting at a time"));
        if missing > 1 {
            return;
        }
        lent.sort_unstable_by_key(|shard| shard.id);
        let lenders = lent.iter().map(|shard| &shard.id);
        assert!(lenders.eq(meeting.shards.iter()), "a meeting holds exactly its shards");
        let (events, attendant) = (&mut self.progress.events, worker.attendant.as_deref_mut());
        let venue = Venue { hub: &self.hub, delivery, events, attendant };
        let output = run_meeting(venue, meeting, &mut lent);
        assert!(meeting.output.set(output).is_ok(), "a meeting runs once");
        drop(lent);
        let others = meeting.shards.iter().filter(|shard| **shard != self.id);
        others.for_each(|shard| self.hub.environment.ring(batch.plan.worker()(*shard)));
    }
}
