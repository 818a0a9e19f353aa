//! Splits a batch into parts and meetings.

use std::ops::Range;

use shardkeep_aof::ShardId;
use shardkeep_commands::{Command, Flags, Keys, Merge, Route, ShardSet};
use shardkeep_resp::Args;

use crate::Hub;
use crate::batch::{BatchBuilder, Meeting, Part, Plan, Source, Step, Work};
use crate::claims::{Claims, Widening};
use crate::memory::may_grow;

/// Loans with no more calls than this between them share a meeting: running those calls on one core
/// costs less than meeting twice.
const MEETING_GAP_CALLS: usize = 32;

/// The shards that one call needs, if it is on its own.
enum Reach {
    One(ShardId),
    SplitKeys(Merge),
    EachShard(Merge),
    Loan(Lenders),
}

enum Lenders {
    /// Those of its keys, or of the keys that it watches.
    Own,
    Some(Box<ShardSet>),
    All,
}

pub(crate) struct Router<'a> {
    pub(crate) hub: &'a Hub,
    /// Runs the calls that have no keys.
    pub(crate) origin: ShardId,
    pub(crate) claims: Option<&'a Claims>,
    /// From this call on, those that may grow the data hold all shards.
    pub(crate) near_limit_from: Option<usize>,
}

impl Router<'_> {
    #[inline]
    fn shard_count(&self) -> usize {
        self.hub.shard_count()
    }

    pub(crate) fn plan(&self, requests: &mut BatchBuilder) -> Plan {
        let reaches: Vec<_> =
            (0..requests.calls.len()).map(|call| self.reach(requests, call)).collect();
        let mut plan = Plan {
            parts: ShardId::all(self.shard_count()).map(|_| Part::default()).collect(),
            meetings: self.meetings(requests, &reaches),
            sources: Vec::with_capacity(reaches.len()),
            split_shards: Vec::new(),
            is_near_limit: self.near_limit_from.is_some(),
        };
        let mut next_meeting = 0;
        let expected_steps = (reaches.len() * 5 / 4).div_ceil(self.shard_count());
        while let Some(reach) = reaches.get(plan.sources.len()) {
            let call = plan.sources.len();
            if let Some(meeting) = plan.meetings.get(next_meeting).filter(|m| m.calls.start == call)
            {
                for shard in meeting.shards.iter() {
                    plan.parts[shard.index()]
                        .steps
                        .push(Step::Loan { meeting: next_meeting as u32 });
                }
                plan.sources.resize(meeting.calls.end, Source::Meeting(next_meeting as u32));
                next_meeting += 1;
                continue;
            }
            let Work::Command { command, args } = requests.calls[call].work else {
                unreachable!("a guard is in a meeting")
            };
            let mut add_step = |shard: ShardId, args| {
                let steps = &mut plan.parts[shard.index()].steps;
                if steps.is_empty() {
                    steps.reserve(expected_steps);
                }
                steps.push(Step::Call { call: call as u32, args });
            };
            let start = plan.split_shards.len();
            let merge = match *reach {
                Reach::One(shard) => {
                    add_step(shard, args);
                    plan.sources.push(Source::Part(shard));
                    continue;
                }
                Reach::EachShard(merge) => {
                    plan.split_shards.extend(ShardId::all(self.shard_count()));
                    ShardId::all(self.shard_count()).for_each(|shard| add_step(shard, args));
                    merge
                }
                Reach::SplitKeys(merge) => {
                    let whole = requests.commands.get(args as usize);
                    plan.split_shards.extend(command.key_shards(whole, self.shard_count()));
                    let owners = &plan.split_shards[start..];
                    let (shards, step) = (
                        ShardSet::from_iter(owners.iter().copied()),
                        (whole.len() - 1) / owners.len(),
                    );
                    for shard in shards.iter() {
                        let groups = owners.iter().enumerate().filter(|(_, owner)| *owner == shard);
                        let runs =
                            groups.map(|(group, _)| 1 + group * step..1 + (group + 1) * step);
                        add_step(
                            *shard,
                            requests.commands.push_excerpt(args as usize, runs) as u32,
                        );
                    }
                    if merge != Merge::ByKey {
                        plan.split_shards.splice(start.., shards.iter().copied());
                    }
                    merge
                }
                Reach::Loan(_) => unreachable!("a loan is in a meeting"),
            };
            let (start, end) = (start as u32, plan.split_shards.len() as u32);
            plan.sources.push(Source::Split { merge, start, end });
        }
        plan
    }

    #[inline]
    fn reach(&self, requests: &BatchBuilder, call: usize) -> Reach {
        let Some((command, args)) = requests.command(call) else {
            return Reach::Loan(Lenders::Own);
        };
        if command.flags.contains(Flags::WATCHES)
            && let Some(watch) = &requests.caller(call).watch
        {
            watch.shards.lock().extend(command.key_shards(args, self.shard_count()));
        }
        if self.shard_count() == 1 {
            return Reach::One(self.origin);
        } else if self.near_limit_from.is_some_and(|first| first <= call) && may_grow(command) {
            return Reach::Loan(Lenders::All);
        }
        let reach = self.own_reach(requests, call, command, args);
        match self.claims.and_then(|claims| claims.widening(requests, call)) {
            None => reach,
            Some(Widening::All) => Reach::Loan(Lenders::All),
            Some(Widening::Some(mut shards)) => {
                self.add_shards(requests, call, &reach, &mut shards);
                self.reach_of(Some(shards))
            }
        }
    }

    #[inline]
    fn own_reach(
        &self,
        requests: &BatchBuilder,
        call: usize,
        command: &Command,
        args: Args<'_>,
    ) -> Reach {
        let mut shards = command.key_shards(args, self.shard_count());
        match command.route {
            Route::EachShard(merge) => Reach::EachShard(merge),
            Route::AllUnless(enough) => self.reach_of(match requests.code(call) {
                Some(code) => code.shards(args, self.shard_count()),
                None => enough(args, self.shard_count()),
            }),
            route => match (shards.next(), route) {
                (None, _) => Reach::One(self.origin),
                (Some(first), _) if shards.all(|shard| shard == first) => Reach::One(first),
                (_, Route::SplitKeys(merge)) if has_whole_groups(command, args) => {
                    Reach::SplitKeys(merge)
                }
                _ => Reach::Loan(Lenders::Own),
            },
        }
    }

    /// `None` is all shards.
    #[inline]
    fn reach_of(&self, shards: Option<ShardSet>) -> Reach {
        let Some(shards) = shards else { return Reach::Loan(Lenders::All) };
        match *shards {
            [] => Reach::One(self.origin),
            [shard] => Reach::One(shard),
            _ => Reach::Loan(Lenders::Some(Box::new(shards))),
        }
    }

    /// A transaction with a loan in it is lent whole, so that waiters are served only at its end.
    fn meetings(&self, requests: &BatchBuilder, reaches: &[Reach]) -> Vec<Meeting> {
        let mut spans: Vec<Range<usize>> = Vec::new();
        for (call, reach) in reaches.iter().enumerate() {
            if !matches!(reach, Reach::Loan(_)) || spans.last().is_some_and(|span| call < span.end)
            {
                continue;
            }
            let span = requests.calls[call].transaction.map_or(call..call + 1, |first| {
                let rest = requests.calls[call..].iter();
                first as usize
                    ..call + rest.take_while(|next| next.transaction == Some(first)).count()
            });
            match spans.last_mut() {
                Some(last) if span.start - last.end <= MEETING_GAP_CALLS => last.end = span.end,
                _ => spans.push(span),
            }
        }
        let meeting = |calls: Range<usize>| {
            let mut shards = ShardSet::default();
            for call in calls.clone() {
                if shards.len() < self.shard_count() {
                    self.add_shards(requests, call, &reaches[call], &mut shards);
                }
            }
            if shards.is_empty() {
                shards.extend([self.origin]);
            }
            Meeting { shards, calls, lent: Default::default(), output: Default::default() }
        };
        spans.into_iter().map(meeting).collect()
    }

    fn add_shards(
        &self,
        requests: &BatchBuilder,
        call: usize,
        reach: &Reach,
        shards: &mut ShardSet,
    ) {
        match (&requests.calls[call].work, reach) {
            (Work::Guard { watch, .. }, _) => shards.extend(watch.shards.lock().iter().copied()),
            (_, Reach::One(shard)) => shards.extend([*shard]),
            (_, Reach::Loan(Lenders::Some(lenders))) => shards.extend(lenders.iter().copied()),
            (_, Reach::Loan(Lenders::All) | Reach::EachShard(_)) => {
                *shards = ShardSet::all(self.shard_count())
            }
            (Work::Command { command, args }, Reach::Loan(Lenders::Own) | Reach::SplitKeys(_)) => {
                let args = requests.commands.get(*args as usize);
                shards.extend(command.key_shards(args, self.shard_count()))
            }
        }
    }
}

/// Whether each key comes with all of its values. If not, the command must fail as a whole.
fn has_whole_groups(command: &Command, args: Args<'_>) -> bool {
    matches!(command.keys, Keys::Range { step, .. } if (args.len() - 1).is_multiple_of(step))
}
