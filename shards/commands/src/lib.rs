//! The command table, and each command written against the shards that it holds.
//!
//! A command gets a [`Db`] and knows nothing of threads: the engine has already given it every
//! shard that its keys are on. It reports what it changed with [`Db::changed`], from which the log,
//! WATCH, notifications and blocked clients follow.

pub mod acl;
mod caller;
mod db;
mod decimal;
mod error;
mod event;
mod families;
mod memory;
mod parse;
mod saved_usage;
mod script_routes;
mod scripting;
mod settings;
mod shard;
mod slot;
mod stopwatch;
mod subscriptions;
mod table;
mod usage;
mod victims;
mod waiter;
mod watch;

pub use caller::{Caller, ClientId};
pub use db::{Db, Lookahead};
pub use error::{Error, Result};
pub use event::{CacheEvent, Class, Event};
#[expect(deprecated)]
pub use families::HSETEX;
pub use memory::Memory;
pub use parse::{integer, quoted};
pub use script_routes::{CodeChange, CodeEdition, FoundCode, ScriptRoutes};
pub use scripting::{Attendant, Hardship, LongScript, ScriptKind, Scripting};
pub use settings::{Eviction, REDACTED, Ranking, Settings};
pub use shard::{Shard, ShardStats};
pub use shardkeep_script::LogLevel;
pub use slot::{ShardSet, shard_of, shard_under};
pub use stopwatch::Stopwatch;
pub use subscriptions::{Subscriptions, Topic};
pub use table::{
    Argument, ArgumentKind, Command, Flags, Group, KeyAccess, KeyUse, Keys, Merge, Route, Run,
    Sample, Secrets, Special, Table, Unresolved,
};
pub use usage::initial_usage;
pub use waiter::Waiter;
pub use watch::Watch;
