//! What one seed exercises. Each has only some of the features: that keeps its commands on few
//! keys, where they meet, and a run cheap.

use fastrand::Rng;
use shardkeep_commands::{Class, Eviction, Ranking, Settings, Topic};

use crate::workload::{self, Family};

/// The workload uses the databases below this.
pub const DATABASES: u32 = 2;

pub struct Features {
    /// Those that have keys of their own. There is at least one.
    pub types: Vec<&'static Family>,
    /// Those, and the others.
    pub families: Vec<&'static Family>,
    pub has_large_values: bool,
    pub has_watches: bool,
    pub has_blocking: bool,
    pub eviction: Option<Eviction>,
    /// A client subscribes to evictions and expiry. Its messages wake all cores, which could hide a
    /// lost wake-up, so most seeds do without.
    pub has_subscriber: bool,
    pub has_replica: bool,
    pub has_backups: bool,
    pub has_clock_steps: bool,
    /// The operator often turns the log on and off, and some starts are without it.
    pub switches_log: bool,
    /// Someone removes files of the log under the running server.
    pub loses_files: bool,
    /// The most that happens between a start and a crash. Short lives give more crashes a second.
    pub most_acts: usize,
}

impl Features {
    pub fn choose(random: &mut Rng) -> Self {
        let mut one_in = |count| random.u8(..count) == 0;
        let (has_large_values, has_watches, has_blocking) = (one_in(4), one_in(3), one_in(4));
        let (evicts, only_expiring, has_replica) = (one_in(5), one_in(3), one_in(4));
        let (has_backups, has_clock_steps) = (one_in(4), one_in(3));
        let (switches_log, loses_files) = (one_in(3), one_in(6));
        // A key that was swept away stays so when the clock steps back, so the oracle must hear of it.
        // So must it of a large hash whose fields have all expired, which may exist until its sweep.
        let has_subscriber =
            evicts || has_blocking || has_clock_steps || has_large_values || one_in(8);
        let mut types: Vec<_> = workload::TYPES.iter().filter(|it| one_in(it.rarity)).collect();
        let others: Vec<_> = workload::OTHERS.iter().filter(|it| one_in(it.rarity)).collect();
        types.extend(has_blocking.then_some(&workload::QUEUES));
        if types.is_empty() {
            types.push(&workload::TYPES[0]);
        }
        let rankings =
            [Ranking::LeastRecent, Ranking::LeastFrequent, Ranking::Random, Ranking::SoonestExpiry];
        let eviction = random.choice(rankings).filter(|_| evicts).map(|ranking| Eviction {
            ranking,
            only_expiring: only_expiring || ranking == Ranking::SoonestExpiry,
        });
        Self {
            families: [&types[..], &others].concat(),
            types,
            has_large_values,
            has_watches,
            has_blocking,
            eviction,
            has_subscriber,
            has_replica,
            has_backups,
            has_clock_steps,
            switches_log,
            loses_files,
            most_acts: random.choice([60, 120, 120, 400]).expect("four"),
        }
    }

    /// The limits are low, so that a few commands reach them.
    pub fn settings(&self) -> Settings {
        let hll_sparse_max_bytes = if self.has_large_values { 60 } else { 3000 };
        Settings { stream_node_max_entries: 4, hll_sparse_max_bytes, ..Settings::default() }
    }

    pub fn primary_settings(&self) -> Settings {
        let mut settings = Settings { eviction: self.eviction, ..self.settings() };
        if self.has_subscriber {
            settings.notify = Class::BY_EVENT | Class::EVICTED | Class::EXPIRED | Class::HASH;
            for db in 0..DATABASES {
                for event in ["evicted", "expired", "hexpired"] {
                    let channel = format!("__keyevent@{db}__:{event}");
                    settings.subscriptions.add(Topic::Channel, channel.as_bytes());
                }
            }
            settings.subscriptions.add(Topic::Channel, workload::UNIT_ENDS);
        }
        settings
    }
}
