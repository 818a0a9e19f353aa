//! A load generator for any server that speaks RESP. docs/loadgen.md is its manual.
//!
//! It often shares its cores with the server, so what it spends on a request is taken from the
//! figure that it reports. Requests are therefore copied from templates, and replies are checked
//! where they lie in the read buffer.

mod bystander;
mod cache;
mod compare;
mod control;
mod figures;
mod jobs;
mod keys3m;
mod limits;
#[path = "../../packaging/manuals.rs"]
mod manuals;
mod mix;
mod process;
mod progress;
mod release;
mod saving;
mod strings3m;
mod table;
mod target;
mod usage;
mod wire;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::target::TargetOptions;

/// Puts load on a RESP server, checks every reply and reports what it measured.
#[derive(Parser)]
#[command(name = "shardkeep-loadgen", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON instead of a table
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Load three million one-member sets, then save, crash, restart and check them
    Keys3m {
        #[command(flatten)]
        options: keys3m::Options,
        /// The built-in config file for a started server that is given no --config
        #[arg(long, value_enum, default_value_t, conflicts_with = "config")]
        settings: keys3m::Settings,
        #[command(flatten)]
        target: TargetOptions,
    },
    /// Measure the throughput and latency of one kind of request
    Mix {
        #[command(flatten)]
        options: mix::Options,
        #[command(flatten)]
        target: TargetOptions,
    },
    /// Start several servers in turn with the same settings and compare them
    Compare(compare::Options),
    /// Compare several servers briefly on every data command, or on the memory of every type
    Sweep(compare::sweep::Options),
    /// Write this program's man pages and shell completions
    Manuals(manuals::Manuals),
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shardkeep-loadgen: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> Result<()> {
    // Thousands of connections need more than the usual 1,024 files, here and in started servers.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;

    let print = |json: serde_json::Value, table: String| {
        let text = if cli.json { format!("{json:#}\n") } else { table };
        io::stdout().write_all(text.as_bytes())
    };
    let figures = match cli.command {
        Command::Keys3m { options, settings, target } => {
            keys3m::run(&options, &mut target.open(settings.config())?)?
        }
        Command::Mix { options, target } => mix::run(&options, &target.open("")?)?,
        Command::Compare(options) => {
            let summary = compare::run(&options)?;
            print(summary.json(), summary.table())?;
            options.write_files(&summary)?;
            return summary.ensure_complete();
        }
        Command::Sweep(options) => {
            let sweep = compare::sweep::run(&options)?;
            return Ok(print(sweep.json(), sweep.table())?);
        }
        Command::Manuals(manuals) => return manuals.write(Cli::command()),
    };
    Ok(print(figures.json(), figures.table())?)
}
