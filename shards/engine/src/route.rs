//! Splits a batch into parts and meetings.

use std::ops::Range;

use shardkeep_aof::ShardId;
use shardkeep_commands::{Command, Flags, Keys, Merge, Route, ShardSet};
use shardkeep_resp::Args;
use smallvec::{SmallVec, smallvec};

use crate::Hub;
use crate::batch::{BatchBuilder, Meeting, Part, Plan, Source, Step, Work};
use crate::claims::{Claims, Widening};
use crate::memory::may_grow;
use crate::sampling::Sighting;

/// Loans with no more calls than this between them share a meeting: running those calls on one core
/// costs less than meeting twice.
const MEETING_GAP_CALLS: usize = 32;
/// From this many calls a part, waking a core costs less than moving its Lua state to a guest's caches.
const GUEST_SCRIPT_CALLS: usize = 32;

/// The shards that one call needs, if it is on its own.
enum Reach {
    One(ShardId),
    /// One, if it is as it has reported.
    Sighted(Box<Sighting>),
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

/// The parts of a batch, which may be on few of many shards.
struct Parts {
    list: Vec<Part>,
    /// For each shard, where `list` has its part.
    places: SmallVec<[u16; 64]>,
    expected_steps: usize,
}

impl Parts {
    const NONE: u16 = u16::MAX;

    #[inline]
    fn new(shard_count: usize, calls: usize) -> Self {
        Self {
            list: Vec::with_capacity(shard_count.min(calls)),
            places: smallvec![Self::NONE; shard_count],
            expected_steps: (calls * 5 / 4).div_ceil(shard_count),
        }
    }

    /// Returns the place of the shard's part.
    #[inline]
    fn add(&mut self, shard: ShardId, step: Step) -> u16 {
        let place = &mut self.places[shard.index()];
        if *place == Self::NONE {
            *place = self.list.len() as u16;
            self.list.push(Part::new(shard, Vec::with_capacity(self.expected_steps)));
        }
        self.list[usize::from(*place)].steps.push(step);
        *place
    }
}

pub(crate) struct Router<'a> {
    pub(crate) hub: &'a Hub,
    /// `None` for the link.
    pub(crate) origin: Option<ShardId>,
    /// The batch only reads, and what the shards have reported has not turned out stale.
    pub(crate) trusts_reports: bool,
    pub(crate) claims: Option<&'a Claims>,
    /// From this call on, those that may grow the data hold all shards.
    pub(crate) near_limit_from: Option<usize>,
}

impl Router<'_> {
    #[inline]
    fn shard_count(&self) -> usize {
        self.hub.shard_count()
    }

    /// Runs the calls that have no keys.
    #[inline]
    fn home(&self) -> ShardId {
        self.origin.unwrap_or(ShardId(0))
    }

    pub(crate) fn plan(&self, requests: &mut BatchBuilder) -> Plan {
        let reaches: Vec<_> =
            (0..requests.calls.len()).map(|call| self.reach(requests, call)).collect();
        let mut plan = Plan {
            meetings: self.meetings(requests, &reaches),
            sources: Vec::with_capacity(reaches.len()),
            is_near_limit: self.near_limit_from.is_some(),
            is_light: self.origin.is_some() && requests.is_small(),
            ..Plan::default()
        };
        let has_all = |meeting: &Meeting| meeting.shards.len() == self.shard_count();
        match plan.meetings.iter().position(has_all) {
            // One core would run all of a light batch anyway.
            Some(wide) if plan.is_light && self.shard_count() > 1 => {
                let calls = 0..reaches.len();
                plan.meetings.swap(0, wide);
                plan.meetings.truncate(1);
                plan.sources.resize(calls.end, Source::Meeting(0));
                (plan.meetings[0].calls, plan.is_pooled) = (calls, true);
            }
            wide => {
                self.add_parts(requests, &reaches, &mut plan);
                let has_runs_of_scripts =
                    requests.has_script && reaches.len() >= plan.parts.len() * GUEST_SCRIPT_CALLS;
                // A split call's time is in small pieces.
                plan.is_light &= !(requests.is_slow || has_runs_of_scripts)
                    || wide.is_some()
                    || !plan.split_parts.is_empty();
            }
        }
        plan
    }

    #[inline]
    fn add_parts(&self, requests: &mut BatchBuilder, reaches: &[Reach], plan: &mut Plan) {
        let mut parts = Parts::new(self.shard_count(), reaches.len());
        let mut next_meeting = 0;
        while let Some(reach) = reaches.get(plan.sources.len()) {
            let call = plan.sources.len();
            if let Some(meeting) = plan.meetings.get(next_meeting).filter(|m| m.calls.start == call)
            {
                for shard in meeting.shards.iter() {
                    parts.add(*shard, Step::Loan { meeting: next_meeting as u32 });
                }
                plan.sources.resize(meeting.calls.end, Source::Meeting(next_meeting as u32));
                next_meeting += 1;
                continue;
            }
            let Work::Command { command, args } = requests.calls[call].work else {
                unreachable!("a guard is in a meeting")
            };
            let step = |args| Step::Call { call: call as u32, args };
            let start = plan.split_parts.len();
            let merge = match *reach {
                Reach::Sighted(ref sighting) => {
                    plan.sightings.push(**sighting);
                    plan.sources.push(Source::Part(parts.add(sighting.shard, step(args))));
                    continue;
                }
                Reach::One(shard) => {
                    plan.sources.push(Source::Part(parts.add(shard, step(args))));
                    continue;
                }
                Reach::EachShard(merge) => {
                    let all = ShardId::all(self.shard_count());
                    plan.split_parts.extend(all.map(|shard| parts.add(shard, step(args))));
                    merge
                }
                Reach::SplitKeys(merge) => {
                    let whole = requests.commands.get(args as usize);
                    let owners: SmallVec<[_; 32]> =
                        command.key_shards(whole, self.shard_count()).collect();
                    let width = (whole.len() - 1) / owners.len();
                    for shard in ShardSet::from_iter(owners.iter().copied()).iter() {
                        let groups = owners.iter().enumerate().filter(|(_, owner)| *owner == shard);
                        let runs =
                            groups.map(|(group, _)| 1 + group * width..1 + (group + 1) * width);
                        let excerpt = requests.commands.push_excerpt(args as usize, runs);
                        let part = parts.add(*shard, step(excerpt as u32));
                        plan.split_parts.extend((merge != Merge::ByKey).then_some(part));
                    }
                    if merge == Merge::ByKey {
                        plan.split_parts.extend(owners.iter().map(|it| parts.places[it.index()]));
                    }
                    merge
                }
                Reach::Loan(_) => unreachable!("a loan is in a meeting"),
            };
            let (start, end) = (start as u32, plan.split_parts.len() as u32);
            plan.sources.push(Source::Split { merge, start, end });
        }
        plan.parts = parts.list;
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
            return Reach::One(self.home());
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
            Route::AllUnless(enough) => {
                let shards = match requests.code(call) {
                    Some(code) => code.shards(args, self.shard_count()),
                    None => enough(args, self.shard_count()),
                };
                let sample =
                    command.sample(args).filter(|_| shards.is_none() && self.trusts_reports);
                match sample.and_then(|it| self.hub.shard_for(it, requests.caller(call).db)) {
                    Some(sighting) => Reach::Sighted(Box::new(sighting)),
                    None => self.reach_of(shards),
                }
            }
            route => match (shards.next(), route) {
                (None, _) => Reach::One(self.home()),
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
            [] => Reach::One(self.home()),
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
                shards.extend([self.home()]);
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
            (_, Reach::Loan(Lenders::All) | Reach::EachShard(_) | Reach::Sighted(_)) => {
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
