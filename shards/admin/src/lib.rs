//! `shardkeep-admin`: exports, describes, checks, repairs and restores the files of a server, and
//! checks its host.
//!
//! It loads them with the server's own code, so its verdict is the one that a start would give.

mod aof_writer;
mod backup;
mod backups;
mod check;
mod data;
mod doctor;
mod dump_writer;
mod export;
mod in_place;
mod inspect;
#[path = "../../../packaging/manuals.rs"]
mod manuals;
mod moment;
mod preview;
mod rdb_scan;
mod restore;
mod source;
mod start_command;

use std::process::ExitCode;

pub use backups::Backups;
use clap::CommandFactory;
use jiff::Timestamp;
use shardkeep_backup::restore::{span_text, time_text};
use shardkeep_config::Config;
use shardkeep_rdb::Dialect;

/// Works on the dumps, AOFs and backups of shardkeep, Redis or Valkey, and checks a host.
#[derive(clap::Parser)]
#[command(name = "shardkeep-admin", version)]
pub enum Task {
    /// Writes the data as standard files that Redis or Valkey loads.
    Export(export::Export),
    /// Summarises a dump, an AOF or a running server, or prints the log.
    Inspect(inspect::Inspect),
    /// Says whether a dump or an AOF is whole, and can cut it back to its good part.
    Check(check::Check),
    /// Builds a data directory from backups, as of any moment that they cover.
    Restore(restore::Restore),
    /// Lists, verifies or accepts backups.
    #[command(subcommand)]
    Backup(backup::Backup),
    /// Checks that this host suits a config, and says what to change.
    ///
    /// Run it as the server's user and under its limits. It is safe beside a running server. It exits
    /// with 1 if it finds a problem, and with 0 if it has only advice.
    Doctor(doctor::Doctor),
    /// Writes the man pages and shell completions of shardkeep and shardkeep-admin.
    Manuals(manuals::Manuals),
}

impl Task {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Export(export) => export.run().map(|()| ExitCode::SUCCESS),
            Self::Inspect(inspect) => inspect.run().map(|()| ExitCode::SUCCESS),
            Self::Check(check) => check.run(),
            Self::Restore(restore) => restore.run().map(|()| ExitCode::SUCCESS),
            Self::Backup(backup) => backup.run(),
            Self::Doctor(doctor) => doctor.run(),
            Self::Manuals(manuals) => {
                manuals.write(Config::command_line())?;
                manuals.write(Self::command()).map(|()| ExitCode::SUCCESS)
            }
        }
    }
}

/// The server that an export is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Target {
    /// The oldest Redis that holds all of the data: 7.4 will do, unless streams use what came later.
    Redis,
    /// Redis 8.8 or later.
    #[value(name = "redis-8.8")]
    Redis88,
    /// Redis 8.6. Entries that XNACK released go to a consumer.
    #[value(name = "redis-8.6")]
    Redis86,
    /// Redis 7.4 to 8.4. Streams also lose the ids of idempotent XADDs.
    #[value(name = "redis-7.4")]
    Redis74,
    /// Redis 7.0 or 7.2, or Valkey before 9. They have no expiry for hash fields.
    #[value(name = "redis-7.0")]
    OldRedis,
    /// Valkey 9 or later.
    Valkey,
}

impl Target {
    fn dialect(self) -> Dialect {
        match self {
            Self::Redis => Dialect::SHARDKEEP,
            Self::Redis88 => Dialect::REDIS_8_8,
            Self::Redis86 => Dialect::REDIS_8_6,
            Self::Redis74 => Dialect::REDIS_7_4,
            Self::OldRedis => Dialect::REDIS_7_0,
            Self::Valkey => Dialect::VALKEY_9_1,
        }
    }

    fn ensure_field_expiry(self, key: &[u8]) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.dialect().has_field_expiry(),
            "the hash \"{}\" has fields that expire, which that server cannot load",
            key.escape_ascii()
        );
        Ok(())
    }
}

fn now_ms() -> i64 {
    Timestamp::now().as_millisecond()
}
