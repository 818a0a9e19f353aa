//! Keys on which a blocked command waits that reaches beyond one shard.
//!
//! Serving such a waiter needs its other shards, and borrowing them late would break the order. So it
//! claims its keys before its ticket, and from then on a write to one of them borrows those shards too.
//! A waiter that moves an element may feed another, so keys that claims link form a *circle*, and a
//! write borrows the shards of its whole circle.
//!
//! Workers wait for the same keys again and again. So a claim lingers for a while after its last use,
//! and the claims seldom change.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use shardkeep_commands::{Command, Flags, Group, Keys, ShardSet, shard_of};
use shardkeep_resp::Args;

use crate::batch::BatchBuilder;

/// An unused claim lasts from one to two of these.
const LINGER_MS: u64 = 1000;

/// The keys of a blocked command, and whether the last is only its destination.
type Subject = (Vec<Box<[u8]>>, bool);

/// Holds until it is dropped. The flag says that it was used since the last sweep.
#[derive(Clone, Default)]
pub(crate) struct Claim(Arc<AtomicBool>);

#[derive(Default)]
pub(crate) struct Claims {
    by_subject: HashMap<Subject, Claim>,
    /// Each key's circle, and whether a write to the key may feed a waiter.
    by_key: HashMap<Box<[u8]>, (usize, bool)>,
    circles: Vec<Circle>,
    next_sweep_ms: u64,
}

enum Circle {
    Whole(ShardSet),
    /// It has become a part of this one.
    Joined(usize),
}

/// The shards that a call needs for the waiters that it may feed.
pub(crate) enum Widening {
    Some(ShardSet),
    All,
}

/// What the calls of a batch claim, each with its call.
pub(crate) fn subjects(requests: &BatchBuilder, shard_count: usize) -> Vec<(u32, Subject)> {
    let subject = |call: usize| {
        let (command, args) = requests.command(call)?;
        if !command.may_wait(args) || requests.calls[call].transaction.is_some() {
            return None;
        }
        let (mut shards, moves) = (command.key_shards(args, shard_count), moves(command));
        let first = shards.next();
        (moves || shards.any(|shard| Some(shard) != first))
            .then(|| (call as u32, (command.keys.of(args).map(Box::from).collect(), moves)))
    };
    let calls = if requests.may_block && shard_count > 1 { requests.calls.len() } else { 0 };
    (0..calls).filter_map(subject).collect()
}

/// For a blocking command: whether it pushes to its last key, as BLMOVE does.
fn moves(command: &Command) -> bool {
    command.flags.contains(Flags::GROWS)
}

impl Claims {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_subject.is_empty()
    }

    pub(crate) fn is_sweep_due(&self, now_ms: u64) -> bool {
        now_ms >= self.next_sweep_ms
    }

    /// `None` if one of them must be added.
    pub(crate) fn renew(&self, subjects: &[(u32, Subject)]) -> Option<Vec<(u32, Claim)>> {
        let renew = |(call, subject): &(u32, Subject)| {
            let claim = self.by_subject.get(subject)?;
            claim.0.store(true, Relaxed);
            Some((*call, claim.clone()))
        };
        subjects.iter().map(renew).collect()
    }

    pub(crate) fn add(&mut self, subjects: &[(u32, Subject)], shard_count: usize) {
        for (_, subject) in subjects {
            if !self.by_subject.contains_key(subject) {
                self.link(subject, shard_count);
                self.by_subject.insert(subject.clone(), Claim::default());
            }
        }
    }

    /// Drops the claims that nobody holds, or has used since the last sweep.
    pub(crate) fn sweep(&mut self, now_ms: u64, shard_count: usize) {
        self.next_sweep_ms = now_ms + LINGER_MS;
        let (count, mut claims) = (self.by_subject.len(), std::mem::take(&mut self.by_subject));
        claims.retain(|_, claim| claim.0.swap(false, Relaxed) || Arc::strong_count(&claim.0) > 1);
        if claims.len() < count {
            (self.by_key, self.circles) = Default::default();
            claims.keys().for_each(|subject| self.link(subject, shard_count));
            claims.shrink_to_fit();
        }
        self.by_subject = claims;
    }

    fn link(&mut self, (keys, moves): &Subject, shard_count: usize) {
        let known = keys.iter().filter_map(|key| Some(self.whole_of(self.by_key.get(key)?.0).0));
        let mut known = Vec::from_iter(known);
        known.sort_unstable();
        known.dedup();
        // The oldest takes in the others, which keeps the way to it short.
        let whole = known.first().copied().unwrap_or(self.circles.len());
        self.circles.resize_with(self.circles.len().max(whole + 1), || Circle::Joined(whole));
        let mut shards: ShardSet = keys.iter().map(|key| shard_of(key, shard_count)).collect();
        for circle in known {
            if let Circle::Whole(own) =
                std::mem::replace(&mut self.circles[circle], Circle::Joined(whole))
            {
                shards.extend(own.iter().copied());
            }
        }
        self.circles[whole] = Circle::Whole(shards);
        for (place, key) in keys.iter().enumerate() {
            let (circle, is_awaited) = self.by_key.entry(key.clone()).or_default();
            *circle = whole;
            *is_awaited |= !moves || place + 1 < keys.len();
        }
    }

    fn whole_of(&self, mut circle: usize) -> (usize, &ShardSet) {
        loop {
            match &self.circles[circle] {
                Circle::Whole(shards) => return (circle, shards),
                Circle::Joined(other) => circle = *other,
            }
        }
    }

    /// `None` if the call feeds no waiter that has a claim.
    #[inline]
    pub(crate) fn widening(&self, requests: &BatchBuilder, call: usize) -> Option<Widening> {
        let (command, args) = requests.command(call).filter(|(it, _)| it.may_write())?;
        let (mut shards, mut is_any_key) = (ShardSet::default(), false);
        let mut feed = |key: &[u8], is_prefix: bool| {
            is_any_key |= is_prefix;
            if let Some((circle, true)) = self.by_key.get(key) {
                shards.extend(self.whole_of(*circle).1.iter().copied());
            }
        };
        match requests.code(call) {
            Some(code) => code.visit_keys(args, &mut feed)?,
            None if matches!(command.keys, Keys::None) => {
                return command.flags.contains(Flags::WRITE).then_some(Widening::All);
            }
            None => fed_keys(command, args).for_each(|key| feed(key, false)),
        }
        if is_any_key {
            Some(Widening::All)
        } else {
            (!shards.is_empty()).then_some(Widening::Some(shards))
        }
    }
}

/// A pop feeds nobody. A read of a stream's group may change the stream in any way.
fn fed_keys<'a>(command: &Command, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let pops = command.flags.contains(Flags::BLOCKING) && command.group != Group::Stream;
    let sources = if !pops {
        0
    } else if moves(command) {
        1
    } else {
        usize::MAX
    };
    command.keys.of(args).skip(sources)
}
