//! Several servers side by side.
//!
//! A shared machine drifts by more than many of the differences sought. So every run starts a fresh
//! server, the servers take turns within each case, and who goes first rotates.

mod cases;
mod chart;
mod summary;
pub mod sweep;

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, value_parser};

use self::cases::{CASES, Case};
use self::summary::{CaseRuns, Summary};
use crate::figures::Figures;
use crate::process::Launch;
use crate::target::Target;
use crate::{mix, table};

#[derive(Args)]
pub struct Options {
    /// A server to start, with any flags of its own. The first is compared with the best of the rest
    #[arg(long = "server", required = true, value_name = "NAME=PROGRAM [FLAGS]", value_parser = Contender::parse)]
    servers: Vec<Contender>,
    /// What to measure, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "keys3m-log,set-d32", value_parser = case_names())]
    cases: Vec<String>,
    /// How often to measure each case on each server
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    runs: u32,
    /// How long each timed run measures
    #[arg(long, default_value = "5", value_parser = mix::seconds)]
    seconds: Duration,
    /// Seconds of load before that
    #[arg(long, default_value = "1", value_parser = mix::seconds)]
    warmup: Duration,
    /// Use no more than this many keys in any case, for a quick look
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    max_keys: Option<u32>,
    /// Load threads in timed runs
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    threads: u32,
    /// Where to make the servers' folders [default: the system's temporary folder]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Also write the results to this file as JSON
    #[arg(long, value_name = "FILE")]
    json_file: Option<PathBuf>,
    /// Also draw the results in this file
    #[arg(long, value_name = "FILE")]
    svg_file: Option<PathBuf>,
    /// More arguments for every server
    #[arg(last = true)]
    flags: Vec<String>,
}

fn case_names() -> PossibleValuesParser {
    let described = |case: &Case| clap::builder::PossibleValue::new(case.name).help(case.about);
    CASES.iter().map(described).chain(["all".into()]).into()
}

#[derive(Clone)]
struct Contender {
    name: String,
    program: PathBuf,
    flags: Vec<String>,
}

impl Contender {
    fn parse(text: &str) -> Result<Self> {
        let (name, command) = text.split_once('=').context("write it as NAME=PROGRAM")?;
        ensure!(!name.is_empty(), "the name is missing");
        let words = shlex::split(command).context("its quotes are unbalanced")?;
        let (program, flags) = words.split_first().context("the program is missing")?;
        // Shells leave a tilde alone after `=` and within quotes.
        let in_home = program.strip_prefix("~/").zip(env::home_dir());
        let program = in_home.map_or_else(|| program.into(), |(rest, home)| home.join(rest));
        Ok(Self { name: name.to_owned(), program, flags: flags.to_vec() })
    }
}

fn distinct_names(servers: &[Contender]) -> Result<Vec<String>> {
    let names: Vec<_> = servers.iter().map(|server| server.name.clone()).collect();
    for (index, name) in names.iter().enumerate() {
        ensure!(!names[..index].contains(name), "two servers are named {name}");
    }
    Ok(names)
}

/// A run that fails is recorded and the others go on, so that one command which a server lacks
/// does not cost an hour of results.
pub fn run(options: &Options) -> Result<Summary> {
    let names = distinct_names(&options.servers)?;
    let chosen = |case: &&Case| {
        let picks =
            |name: &String| name == case.name || (name == "all" && case.is_self_contained());
        options.cases.iter().any(picks)
    };
    let mut cases: Vec<_> =
        CASES.iter().filter(chosen).map(|case| CaseRuns::new(case, names.len())).collect();
    for round in 0..options.runs as usize {
        for runs in &mut cases {
            for server in (0..names.len()).map(|turn| (turn + round) % names.len()) {
                let result = options.measure(runs.case, &options.servers[server]);
                let (case, name) = (runs.case.name, &names[server]);
                let outcome = describe(runs.case, &result);
                eprintln!("run {} of {}, {case}, {name}: {outcome}", round + 1, options.runs);
                runs.by_server[server].push(result);
            }
        }
    }
    Ok(Summary::new(names, &cases))
}

fn describe(case: &Case, result: &Result<Figures>) -> String {
    match result {
        Ok(figures) => {
            let shown = case.headline().iter().filter_map(|metric| {
                Some(format!("{} = {}", metric.key, table::number(figures.get(metric)?)))
            });
            shown.collect::<Vec<_>>().join(", ")
        }
        Err(error) => format!("failed: {error:#}"),
    }
}

impl Options {
    fn measure(&self, case: &Case, server: &Contender) -> Result<Figures> {
        let mut target = Target::start(&Launch {
            program: &server.program,
            config: &case.config(),
            flags: &[&self.flags[..], &server.flags].concat(),
            parent_dir: &self.dir.clone().unwrap_or_else(env::temp_dir),
        })?;
        case.run(self, &mut target)
    }

    pub fn write_files(&self, summary: &Summary) -> Result<()> {
        let json = self.json_file.iter().map(|path| (path, format!("{:#}\n", summary.json())));
        let svg = self.svg_file.iter().map(|path| (path, chart::draw(summary)));
        json.chain(svg).try_for_each(|(path, text)| {
            fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
        })
    }
}
