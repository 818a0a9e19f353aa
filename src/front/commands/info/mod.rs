//! INFO, and CONFIG RESETSTAT.

mod activity;
mod backups;
pub mod memory;
mod persistence;
mod process;
mod replication;
mod scripts;

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use scripts::info_for_script;
use shardkeep_commands::{Result, Waiter};
use shardkeep_config::Config;
use shardkeep_engine::ShardReport;
use shardkeep_resp::{Args, Reply};

use super::{Context, Handler};
use crate::front::Front;
use crate::front::client::{Awaited, Phase};
use crate::front::hot_keys::Survey;
use crate::front::stats::CoreStats;
use crate::server::Server;

pub const HANDLERS: &[(&str, Handler)] = &[("info", info), ("config|resetstat", reset_stats)];

/// A title, whether plain INFO gives the section, and what writes it.
type Section = (&'static str, bool, fn(&Facts, &mut Text));

const SECTIONS: &[Section] = &[
    ("Server", true, process::server),
    ("Clients", true, activity::clients),
    ("Memory", true, memory::write),
    ("Persistence", true, persistence::write),
    ("Stats", true, activity::stats),
    ("Replication", true, replication::write),
    ("CPU", true, process::cpu),
    ("Hotkeys", true, activity::hot_keys),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, activity::commands),
    ("Errorstats", true, activity::errors),
    ("Latencystats", false, activity::run_times),
    ("Cluster", true, |_, text| text.field("cluster_enabled", 0)),
    ("Shards", true, activity::shards),
    ("Keyspace", true, activity::keyspace),
];

/// What one core says about itself.
#[derive(Default)]
struct CoreFacts {
    stats: CoreStats,
    clients: u64,
    blocked: u64,
    timed: u64,
    waiters: Vec<Arc<Waiter>>,
    subscribed: u64,
    watching: u64,
    watched_keys: u64,
    most_input_bytes: usize,
    most_output_bytes: usize,
    client_bytes: u64,
    replica_bytes: u64,
    is_aside: bool,
    tracked_items: u64,
    tracked_prefixes: Vec<Box<[u8]>>,
}

struct Facts<'a> {
    server: &'a Server,
    config: &'a Config,
    survey: Option<Arc<Survey>>,
    cores: Vec<CoreFacts>,
    shards: Vec<ShardReport>,
}

impl Facts<'_> {
    fn over_cores(&self, figure: impl Fn(&CoreFacts) -> u64) -> u64 {
        self.cores.iter().map(figure).sum()
    }

    fn over_shards(&self, figure: impl Fn(&ShardReport) -> u64) -> u64 {
        self.shards.iter().map(figure).sum()
    }
}

#[derive(Default)]
struct Text(String);

impl Text {
    fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(['\r', '\n'], " ");
        _ = write!(self.0, "{line}\r\n");
    }
}

fn core_facts(front: &mut Front) -> CoreFacts {
    let mut facts = CoreFacts { stats: front.stats.clone(), ..CoreFacts::default() };
    facts.is_aside = front.post.roster.is_aside(front.id);
    facts.tracked_items = front.trackers.item_count() as u64;
    facts.tracked_prefixes = front.trackers.prefixes().cloned().collect();
    for (token, client) in front.clients.iter() {
        let wait = if let Phase::Blocked(wait) = &client.phase { Some(wait) } else { None };
        let output_bytes = front.unread_bytes(token);
        facts.clients += 1;
        facts.blocked += u64::from(front.shows_as_blocked(client));
        if let Some(Awaited::Key(blocked)) = wait.map(|wait| &wait.awaited) {
            facts.waiters.push(blocked.waiter.clone());
        }
        facts.timed += u64::from(wait.is_some_and(|wait| wait.deadline.is_some()));
        facts.subscribed += u64::from(client.is_subscribed());
        facts.watching += u64::from(client.caller.watch.is_some());
        facts.watched_keys +=
            client.caller.watch.as_ref().map_or(0, |watch| watch.key_count() as u64);
        facts.most_input_bytes = facts.most_input_bytes.max(client.input.len());
        facts.most_output_bytes = facts.most_output_bytes.max(output_bytes);
        let sum =
            if client.is_replica { &mut facts.replica_bytes } else { &mut facts.client_bytes };
        *sum += front.memory_bytes_of(token) as u64;
    }
    facts
}

fn wanted_sections(args: Args) -> Vec<&'static Section> {
    let asks_for = |name: &str| args.from(1).any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (all, usual) =
        (asks_for("all") || asks_for("everything"), args.len() == 1 || asks_for("default"));
    let is_wanted =
        |(title, is_usual, _): &&Section| all || (usual && *is_usual) || asks_for(title);
    SECTIONS.iter().filter(is_wanted).collect()
}

fn write_sections(sections: &[&Section], facts: &Facts) -> String {
    let mut text = Text::default();
    for (title, _, write) in sections {
        _ = write!(text.0, "{}# {title}\r\n", if text.0.is_empty() { "" } else { "\r\n" });
        write(facts, &mut text);
    }
    text.0
}

fn info(context: &mut Context, args: Args) -> Result {
    let sections = wanted_sections(args);
    with_facts(context, move |facts, reply| reply.verbatim(write_sections(&sections, facts)))
}

/// Answers once every core has said what it knows.
fn with_facts(
    context: &mut Context,
    answer: impl FnOnce(&Facts, &mut Reply) + Send + 'static,
) -> Result {
    context.ask_cores(core_facts, move |context, cores| {
        let (server, config) = (&context.front.server.clone(), &context.front.config.clone());
        let survey = context.front.post.hot_keys.survey();
        answer(
            &Facts { server, config, survey, cores, shards: server.hub.reports() },
            &mut context.reply(),
        );
        Ok(())
    })
}

fn reset_stats(context: &mut Context, _: Args) -> Result {
    let server = &context.front.server;
    server.rejected_connections.store(0, Relaxed);
    server.hub.reset_stats();
    server.refusals.lock().reset_counts();
    server.host.reset_freed_count();
    server.replication.reset_counts();
    context.front.scripting.figures.evicted_scripts.store(0, Relaxed);
    context.ask_cores(
        |front| {
            front.stats = CoreStats::default();
            front.stats.keeps_run_times = front.config.latency_tracking;
        },
        |context, _| {
            context.front.stats.count_call(context.command, 0, false);
            context.ok()
        },
    )
}
