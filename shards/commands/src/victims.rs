//! The keys that one shard would evict next. [`crate::Memory`] says how shards compare theirs.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use shardkeep_store::{DbStats, Entry, Hand, Keyspace};
use smallvec::SmallVec;

use crate::memory::Rank;
use crate::{Eviction, Memory, Ranking, Settings, Shard, usage};

/// One survey keeps this many victims, out of `maxmemory-samples` times as many keys.
const VICTIMS: usize = 32;
/// Ranks change with time, and with reads, which nothing else here counts.
const SURVEY_LIFE_MS: u64 = 100;
/// Random ranks rise by this much while a shard evicts as many keys as it has. Keeping the shards
/// level then makes every key of the server as likely to go as any other.
const RANDOM_ROUND: f64 = (1u64 << 32) as f64;
/// How far one shard may get ahead in that.
const RANDOM_LEAD: i64 = 1 << 26;

pub(crate) struct Victim {
    pub(crate) rank: Rank,
    pub(crate) db: u32,
    pub(crate) key: SmallVec<[u8; 48]>,
}

#[derive(Clone, Copy)]
struct Survey {
    eviction: Eviction,
    time_ms: i64,
    /// It is out of date once the shard's count of changes has passed this, or the memory of its keys
    /// with an expiry has.
    most_changes: u64,
    most_expiring_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Victims {
    /// The best is last.
    queue: Vec<Victim>,
    /// `None` while the shard's level is unknown.
    survey: Option<Survey>,
    /// Some of the survey's victims have been evicted, so a new one may find better.
    is_skimmed: bool,
    hands: Vec<Hand>,
    last_random_rank: i64,
}

/// What ranks depend on, beside the keys.
#[derive(Clone, Copy)]
pub(crate) struct Judge<'a> {
    pub(crate) memory: &'a Memory,
    pub(crate) settings: &'a Settings,
    pub(crate) eviction: Eviction,
    pub(crate) now_ms: i64,
}

impl Judge<'_> {
    /// Keys that rank alike under a random policy get their ranks once they are chosen.
    #[inline]
    fn rank(&self, entry: &Entry) -> Rank {
        match (entry.expiry_ms(), self.eviction.ranking) {
            (Some(expiry_ms), _) if expiry_ms < self.now_ms => Rank::EXPIRED,
            (None, _) if self.eviction.only_expiring => Rank::NONE,
            (_, Ranking::LeastRecent | Ranking::LeastRecentlyModified) => {
                Rank(usage::last_use_ms(entry.usage(), self.now_ms))
            }
            (_, Ranking::LeastFrequent) => {
                Rank(usage::frequency_then_recency(entry.usage(), self.settings, self.now_ms))
            }
            (expiry_ms, Ranking::SoonestExpiry) => {
                Rank(expiry_ms.unwrap_or(i64::MAX).min(Rank::NONE.0 - 1))
            }
            (_, Ranking::Random) => Rank(-RANDOM_LEAD),
        }
    }

    fn candidates(&self, stats: DbStats) -> usize {
        if self.eviction.only_expiring { stats.expiring } else { stats.keys }
    }

    /// The best of a sample, in order, and how many keys the policy may evict.
    fn choose(
        &self,
        keyspace: &Keyspace,
        hands: &mut Vec<Hand>,
        random: &mut Rng,
    ) -> (Vec<Victim>, usize) {
        let counts = (0..keyspace.db_count()).map(|db| self.candidates(keyspace.stats(db)));
        let (total, samples) = (counts.clone().sum::<usize>(), self.settings.eviction_samples);
        hands.resize(keyspace.db_count() as usize, Hand::default());
        let mut seen = Vec::with_capacity(VICTIMS * (samples + 1));
        for ((db, count), hand) in (0..).zip(counts).zip(hands).filter(|((_, it), _)| *it > 0) {
            let wanted = (VICTIMS * samples * count).div_ceil(total);
            keyspace.sample(db, hand, (wanted, self.eviction.only_expiring), |entry| {
                seen.push((self.rank(entry), db, entry))
            });
        }
        let kept = seen.len().div_ceil(samples);
        if self.eviction.ranking == Ranking::Random {
            // The first few would all be of the first database.
            random.shuffle(&mut seen);
        }
        if kept < seen.len() {
            seen.select_nth_unstable_by_key(kept, |(rank, ..)| *rank);
            seen.truncate(kept);
        }
        seen.sort_unstable_by_key(|(rank, ..)| *rank);
        let victim =
            |(rank, db, entry): (_, _, &Entry)| Victim { rank, db, key: entry.key().into() };
        (seen.into_iter().map(victim).collect(), total)
    }
}

impl Shard {
    /// Keeps the shard's level true as its keys change. Far from the limit it only withdraws it.
    #[inline]
    pub(crate) fn review_victims(&mut self, judge: Judge, is_near_limit: bool) {
        let is_current = self.victims.survey.is_some_and(|survey| {
            survey.eviction == judge.eviction
                && self.stats.changes <= survey.most_changes
                && self.counted.expiring_bytes <= survey.most_expiring_bytes
                && survey.time_ms.abs_diff(judge.now_ms) < SURVEY_LIFE_MS
        });
        if !is_current && is_near_limit {
            self.survey(judge);
        } else if !is_current {
            self.forget_victims(judge.memory);
        }
    }

    /// For when the level cannot be kept up.
    #[inline]
    pub fn forget_victims(&mut self, memory: &Memory) {
        if self.victims.survey.take().is_some() {
            self.victims.queue = Vec::new();
            memory.set_level(self.id, Rank::UNKNOWN);
        }
    }

    fn survey(&mut self, judge: Judge) {
        let Self { keyspace, victims, random, .. } = self;
        let (mut queue, candidates) = judge.choose(keyspace, &mut victims.hands, random);
        let mut level = queue.last().map_or(Rank::NONE, |victim| victim.rank);
        if judge.eviction.ranking == Ranking::Random {
            let floor = judge.memory.last_random_rank.load(Relaxed) - RANDOM_LEAD;
            let mut rank = victims.last_random_rank.max(floor);
            for victim in queue.iter_mut().filter(|victim| victim.rank != Rank::EXPIRED) {
                rank += (-(1.0 - random.f64()).ln() * RANDOM_ROUND / candidates as f64) as i64;
                (victim.rank, level) = (Rank(rank), Rank(rank + RANDOM_LEAD));
            }
        }
        queue.reverse();
        let keys: usize = (0..keyspace.db_count()).map(|db| keyspace.stats(db).keys).sum();
        victims.survey = Some(Survey {
            eviction: judge.eviction,
            time_ms: judge.now_ms,
            most_changes: self.stats.changes + keys as u64 / 8,
            most_expiring_bytes: self.counted.expiring_bytes + self.counted.expiring_bytes / 8,
        });
        (victims.queue, victims.is_skimmed) = (queue, false);
        judge.memory.set_level(self.id, level);
    }

    /// Drops the leading victims that have gone or have been used since their survey.
    fn first_victim(&mut self, judge: Judge) -> Option<Rank> {
        loop {
            let victim = self.victims.queue.last()?;
            let rank = self.keyspace.get(victim.db, &victim.key).map(|entry| judge.rank(entry));
            if rank.is_some_and(|rank| rank <= victim.rank) {
                return Some(victim.rank);
            }
            self.victims.queue.pop();
            self.victims.is_skimmed = true;
        }
    }

    /// The rank of the next victim, if that passes the cutoff.
    pub(crate) fn offer_victim(&mut self, judge: Judge) -> Option<Rank> {
        let passes = |rank: &Rank| *rank <= judge.memory.cutoff();
        self.first_victim(judge).filter(passes).or_else(|| {
            self.victims.is_skimmed.then(|| self.survey(judge))?;
            self.first_victim(judge).filter(passes)
        })
    }

    /// The one that was offered.
    pub(crate) fn take_victim(&mut self, judge: Judge) -> Victim {
        let victim = self.victims.queue.pop().expect("one was offered");
        self.victims.is_skimmed = true;
        if judge.eviction.ranking == Ranking::Random && victim.rank != Rank::EXPIRED {
            self.victims.last_random_rank = victim.rank.0;
            judge.memory.last_random_rank.fetch_max(victim.rank.0, Relaxed);
        }
        victim
    }
}
