//! Many short measurements of several servers side by side, to find the work on which one is behind.

mod commands;
mod data;
mod memory;
mod rows;

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum, value_parser};
use serde_json::{Value, json};

use super::summary::{Sample, Standing};
use super::{Contender, distinct_names};
use crate::figures::Better;
use crate::process::Launch;
use crate::target::Target;
use crate::{mix, table};

#[derive(Clone, Copy, ValueEnum)]
enum Subject {
    /// The rate of each data command, on small, middling and large values
    Commands,
    /// The resident memory of each type, by its size and its elements
    Memory,
}

#[derive(Args)]
pub struct Options {
    subject: Subject,
    /// A server to start, with any flags of its own. The first is compared with the best of the rest
    #[arg(long = "server", required = true, value_name = "NAME=PROGRAM [FLAGS]", value_parser = Contender::parse)]
    servers: Vec<Contender>,
    /// Measure only the rows whose names have one of these texts, separated by commas
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// How often to measure each row on each server
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// How long a command is timed, or how long a server rests before its memory is read
    #[arg(long, default_value = "0.5", value_parser = mix::seconds)]
    seconds: Duration,
    /// Divide the amount of data by this, for a quick look
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    shrink: u32,
    /// Where to make the servers' folders [default: the system's temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
}

pub struct Sweep {
    servers: Vec<String>,
    unit: &'static str,
    better: Better,
    rows: Vec<(String, Vec<Option<Sample>>)>,
}

pub fn run(options: &Options) -> Result<Sweep> {
    let servers = distinct_names(&options.servers)?;
    let (unit, better) = match options.subject {
        Subject::Commands => ("rounds a second", Better::Higher),
        Subject::Memory => ("bytes an element", Better::Lower),
    };
    let mut sweep = Sweep { servers, unit, better, rows: Vec::new() };
    match options.subject {
        Subject::Commands => commands::run(options, &mut sweep)?,
        Subject::Memory => memory::run(options, &mut sweep)?,
    }
    anyhow::ensure!(!sweep.rows.is_empty(), "no row's name has a text that --only gives");
    Ok(sweep)
}

impl Options {
    fn wants(&self, row: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|text| row.contains(text))
    }

    fn start(&self, server: usize, config: &str) -> Result<Target> {
        let Contender { program, flags, .. } = &self.servers[server];
        let parent_dir = &self.dir.clone().unwrap_or_else(env::temp_dir);
        Target::start(&Launch { program, config, flags, parent_dir })
    }
}

impl Sweep {
    /// Adds a row. The servers take turns at `measure`, and who goes first rotates.
    fn measure(
        &mut self,
        name: String,
        options: &Options,
        mut measure: impl FnMut(usize) -> Result<f64>,
    ) -> Result<()> {
        let count = self.servers.len();
        let mut values = vec![Vec::new(); count];
        for turn in 0..options.runs as usize * count {
            let server = (turn + turn / count + self.rows.len()) % count;
            let value =
                measure(server).with_context(|| format!("{name}, on {}", self.servers[server]));
            values[server].push(value?);
        }
        self.rows.push((name, values.into_iter().map(Sample::of).collect()));
        eprintln!("{}", self.line(self.rows.len() - 1).join("  "));
        Ok(())
    }

    fn line(&self, row: usize) -> Vec<String> {
        let (name, samples) = &self.rows[row];
        let lead = Standing::of(samples, self.better).map(|it| format!("{:.2}x", it.lead));
        let cells = samples.iter().flatten().map(Sample::cell);
        [name.clone()].into_iter().chain(cells).chain([lead.unwrap_or_default()]).collect()
    }

    pub fn table(&self) -> String {
        let head = [&[self.unit.to_owned()], &self.servers[..], &["lead".to_owned()]].concat();
        let lines = (0..self.rows.len()).map(|row| self.line(row));
        table::render(&[head].into_iter().chain(lines).collect::<Vec<_>>(), 1)
    }

    pub fn json(&self) -> Value {
        let row = |(name, samples): &(String, Vec<_>)| {
            (name.clone(), super::summary::json_of(&self.servers, samples, Some(self.better)))
        };
        json!({ "servers": self.servers, "unit": self.unit, "rows": self.rows.iter().map(row).collect::<Value>() })
    }
}
