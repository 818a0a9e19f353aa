//! The cases that `compare` knows: a workload and the settings that every server gets for it.

use anyhow::Result;

use super::Options;
use crate::cache::{self, Cache};
use crate::figures::{Figures, Metric, metric};
use crate::jobs::{self, Library};
use crate::keys3m::{self, Settings};
use crate::limits::{self, Scene};
use crate::target::Target;
use crate::{bystander, mix, release, saving, strings3m};

pub struct Case {
    pub name: &'static str,
    pub about: &'static str,
    work: Work,
}

enum Work {
    Keys3m(Settings, u32),
    Strings3m,
    Release,
    Saving { operation: &'static str, fsync: &'static str },
    Cache(Cache),
    Scene(Scene),
    Jobs(Library),
    Bystander { fsync: &'static str },
    Mix { flags: &'static str, fsync: &'static str, limit: &'static str },
}

const fn everysec(name: &'static str, about: &'static str, flags: &'static str) -> Case {
    Case { name, about, work: Work::Mix { flags, fsync: "everysec", limit: "" } }
}

const fn always(name: &'static str, about: &'static str, flags: &'static str) -> Case {
    Case { name, about, work: Work::Mix { flags, fsync: "always", limit: "" } }
}

const fn cache(
    name: &'static str,
    about: &'static str,
    policy: &'static str,
    has_tags: bool,
) -> Case {
    Case { name, about, work: Work::Cache(Cache { policy, has_tags }) }
}

const fn scene(name: &'static str, about: &'static str, scene: Scene) -> Case {
    Case { name, about, work: Work::Scene(scene) }
}

const fn jobs(name: &'static str, about: &'static str, library: Library) -> Case {
    Case { name, about, work: Work::Jobs(library) }
}

pub const CASES: &[Case] = &[
    Case {
        name: "keys3m-log",
        about: "keys3m, log only",
        work: Work::Keys3m(Settings::LogOnly, keys3m::KEYS),
    },
    Case {
        name: "keys3m-snapshot",
        about: "keys3m, snapshots only",
        work: Work::Keys3m(Settings::SnapshotOnly, keys3m::KEYS),
    },
    Case {
        name: "keys30m",
        about: "keys3m with 30M keys, log only",
        work: Work::Keys3m(Settings::LogOnly, 10 * keys3m::KEYS),
    },
    Case { name: "release", about: "1M strings, idle and then deleted", work: Work::Release },
    Case { name: "strings3m", about: "3M strings, saved under load", work: Work::Strings3m },
    Case {
        name: "bgsave-get",
        about: "GETs while 2M strings are saved",
        work: Work::Saving { operation: "get", fsync: "everysec" },
    },
    Case {
        name: "bgsave-sync",
        about: "SETs while 2M strings are saved, always",
        work: Work::Saving { operation: "set", fsync: "always" },
    },
    everysec("get-d32", "GET, depth 32", "--op get -d 32"),
    everysec("set-d32", "SET, depth 32", "--op set -d 32"),
    always("set-d32-always", "SET, depth 32, always", "--op set -d 32"),
    everysec("get", "GET, no pipelining", "--op get"),
    everysec("set", "SET, no pipelining", "--op set"),
    always("set-always", "SET, no pipelining, always", "--op set"),
    everysec("mset", "MSET of 10 keys, depth 4", "--op mset -d 4"),
    everysec("eval", "EVAL of a one-key SET, depth 16", "--op eval -d 16"),
    everysec("list", "LPUSH and RPOP, depth 32", "--op list -d 32 -k 1000"),
    everysec("hset", "HSET, depth 32", "--op hset -d 32 -k 1000"),
    everysec("zadd", "ZADD, depth 32", "--op zadd -d 32 -k 1000"),
    everysec("xadd", "XADD, depth 32", "--op xadd -d 32 -k 1000"),
    everysec("rename", "RENAME across shards, depth 32", "--op rename -d 32"),
    everysec("large", "GET and SET of 64 KiB values", "--value-size 65536 -k 2000"),
    everysec("hot-key", "GET and SET of one key, depth 32", "-d 32 -k 1"),
    everysec("crowd", "GET and SET from 5,000 connections", "-c 5000"),
    everysec("lone-set", "SET from one connection", "--op set -c 1"),
    always("lone-set-always", "SET from one connection, always", "--op set -c 1"),
    everysec("megabyte", "GET of 1 MB values", "--op get --value-size 1000000 -k 100 -c 8"),
    everysec("get-set", "GET and SET, no pipelining", "-k 100000"),
    everysec("limiter", "a rate limiter, no pipelining", "--op limiter -k 100000"),
    everysec("limiter-d16", "a rate limiter, depth 16", "--op limiter -d 16 -k 100000"),
    everysec("queue-script", "a queue script, no pipelining", "--op queue-script -k 100"),
    everysec("queue-script-d8", "a queue script, depth 8", "--op queue-script -d 8 -k 100"),
    everysec("queue-script-d16", "a queue script, depth 16", "--op queue-script -d 16 -k 100"),
    everysec("compute", "a script of 100 µs", "--op compute -k 1000"),
    everysec("sort", "SORT of 5,000 elements", "--op sort -k 100"),
    everysec("brpop", "LPUSH with BRPOP workers", "--op brpop -k 10"),
    everysec("blmove", "LPUSH with BLMOVE workers", "--op blmove -k 10"),
    jobs("bullmq", "10,000 jobs through BullMQ", jobs::BULLMQ),
    jobs("bullmq-tag", "10,000 jobs through BullMQ, with a hash tag", jobs::TAGGED_BULLMQ),
    jobs("sidekiq", "10,000 jobs through Sidekiq", jobs::SIDEKIQ),
    Case {
        name: "full-cache",
        about: "SET in a full cache, no pipelining",
        work: Work::Mix {
            flags: "--op set -k 500000",
            fsync: "everysec",
            limit: "maxmemory 32mb\nmaxmemory-policy allkeys-lru\n",
        },
    },
    Case {
        name: "bystander",
        about: "GETs beside 10,000 SETs a second",
        work: Work::Bystander { fsync: "everysec" },
    },
    Case {
        name: "bystander-always",
        about: "GETs beside 10,000 SETs a second, always",
        work: Work::Bystander { fsync: "always" },
    },
    cache("cache-lru", "Zipf reads of a full cache, LRU", "allkeys-lru", false),
    cache("cache-lru-tags", "Zipf reads of a full cache, LRU, two tags", "allkeys-lru", true),
    cache("cache-lfu", "Zipf reads of a full cache, LFU", "allkeys-lfu", false),
    cache("cache-lfu-tags", "Zipf reads of a full cache, LFU, two tags", "allkeys-lfu", true),
    scene("limit-move", "RENAME of an 80 MB list under 200 MB", limits::MOVE),
    scene("limit-fill", "80 MB of strings under 100 MB", limits::FILL),
    scene("limit-save", "two SETs of 4 MB while a full cache is saved", limits::SAVE),
    scene("limit-flood", "a flood of one tag beside hot keys", limits::FLOOD),
    scene("limit-small", "1,000 small keys in 100 kB", limits::SMALL),
    scene("limit-bitmaps", "a pipeline of 60 SETBITs of 10 MB under 50 MB", limits::BITMAPS),
    scene("limit-lower", "a limit lowered by 50 MB while keys expire", limits::LOWER),
    scene("huge-move", "RENAME of a 286 MB list, with a replica", limits::REPLICATED_MOVE),
    scene("huge-string", "SET of 500 MB", limits::STRING),
    scene("huge-save", "SETs while a 480 MB list is saved", limits::SAVED_LIST),
];

impl Case {
    /// Whether `all` includes it. The others need more than this program.
    pub fn is_self_contained(&self) -> bool {
        !matches!(self.work, Work::Jobs(_))
    }

    pub fn config(&self) -> String {
        // A run of seconds would catch an automatic save or rewrite only by chance.
        let steady = |fsync| {
            format!(
                "save \"\"\nappendonly yes\nappendfsync {fsync}\nauto-aof-rewrite-percentage 0\n"
            )
        };
        match self.work {
            Work::Keys3m(settings, _) => settings.config().to_owned(),
            Work::Strings3m | Work::Release | Work::Jobs(_) => steady("everysec"),
            Work::Cache(cache) => cache.config(),
            Work::Scene(scene) => steady("everysec") + scene.config,
            Work::Bystander { fsync } | Work::Saving { fsync, .. } => steady(fsync),
            Work::Mix { fsync, limit, .. } => steady(fsync) + limit,
        }
    }

    /// The figures that the chart shows.
    pub fn headline(&self) -> &'static [Metric] {
        match self.work {
            Work::Release => &[metric::RESIDENT_THINNED, metric::RESIDENT_EMPTIED],
            Work::Keys3m(..) => &[metric::LOAD, metric::RESIDENT, metric::SAVE, metric::RESTART],
            Work::Strings3m => &[metric::RESIDENT, metric::BGSAVE_MEMORY, metric::BGSAVE_WAIT],
            Work::Saving { .. } => &[metric::P99],
            Work::Cache(_) => &[metric::HIT_RATE],
            Work::Scene(_) => &[metric::PEAK],
            Work::Jobs(_) => &[metric::JOB_RATE],
            Work::Bystander { .. } => &[metric::P50],
            Work::Mix { .. } => &[metric::THROUGHPUT],
        }
    }

    pub fn run(&self, options: &Options, target: &mut Target) -> Result<Figures> {
        let capped = |keys: u32| options.max_keys.map_or(keys, |most| keys.min(most));
        match self.work {
            Work::Keys3m(_, keys) => {
                keys3m::run(&keys3m::Options { keys: capped(keys), check_only: false }, target)
            }
            Work::Release => release::run(capped(release::KEYS), options.seconds, target),
            Work::Saving { operation, .. } => {
                saving::run(capped(saving::KEYS), operation, options.seconds, target)
            }
            Work::Strings3m => strings3m::run(capped(strings3m::KEYS), target),
            Work::Cache(cache) => cache.run(capped(cache::KEYS), target),
            Work::Scene(scene) => scene.run(options.max_keys, target),
            Work::Jobs(library) => library.run(capped(jobs::JOBS), target),
            Work::Bystander { .. } => {
                bystander::run(capped(bystander::KEYS), options.seconds, target)
            }
            Work::Mix { flags, .. } => {
                let case = mix::Options::from_flags(flags);
                let Options { seconds, warmup, threads, .. } = *options;
                let keys = capped(case.keys);
                mix::run(&mix::Options { keys, seconds, warmup, threads, ..case }, target)
            }
        }
    }
}
