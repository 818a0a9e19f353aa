//! `doctor`: whether this host suits a config, and what to change.
//!
//! It takes no lock, opens no port, and writes only to a file without a name, so it is safe beside a
//! running server.

mod data;
mod host;
mod storage;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;
use shardkeep_config::Config;

#[derive(clap::Args)]
pub struct Doctor {
    /// The server's config file. Without one, its defaults are checked.
    #[arg(value_name = "CONFIG_FILE")]
    config: Option<PathBuf>,
    /// The server's flags, such as --shards 8.
    #[arg(last = true, value_name = "FLAGS")]
    flags: Vec<OsString>,
    /// Say whether this data would come along: a directory, an AOF, a dump, or a running server as
    /// redis://[USER:PASSWORD@]HOST:PORT. Without it, another server's files in `dir` are looked at.
    #[arg(long, value_name = "PATH_OR_URL")]
    from: Option<PathBuf>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Fine,
    /// The server works, but less well than it could.
    Advice,
    /// The server cannot start, or data is at risk.
    Problem,
}

impl Verdict {
    fn word(self) -> &'static str {
        match self {
            Self::Fine => "ok",
            Self::Advice => "advice",
            Self::Problem => "problem",
        }
    }
}

#[derive(Debug)]
struct Finding {
    verdict: Verdict,
    found: String,
    change: Option<String>,
}

impl Finding {
    fn fine(found: impl Into<String>) -> Self {
        Self { verdict: Verdict::Fine, found: found.into(), change: None }
    }

    fn advice(found: impl Into<String>, change: impl Into<String>) -> Self {
        Self { verdict: Verdict::Advice, found: found.into(), change: Some(change.into()) }
    }

    fn problem(found: impl Into<String>, change: impl Into<String>) -> Self {
        Self { verdict: Verdict::Problem, ..Self::advice(found, change) }
    }
}

/// Each check's name, and what it found.
type Findings = Vec<(&'static str, Finding)>;

impl Doctor {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let findings = self.examine();
        let count = |verdict| findings.iter().filter(|(_, it)| it.verdict == verdict).count();
        let (problems, advice) = (count(Verdict::Problem), count(Verdict::Advice));
        let mut out = io::stdout().lock();
        if self.json {
            let checks = findings.iter().map(|(name, Finding { verdict, found, change })| {
                json!({"name": name, "verdict": verdict.word(), "found": found, "change": change})
            });
            let report = json!({"ok": problems == 0, "checks": checks.collect::<Vec<_>>()});
            writeln!(out, "{report}")?;
        } else {
            for (name, finding) in &findings {
                writeln!(out, "{:<8} {name:<14} {}", finding.verdict.word(), finding.found)?;
                if let Some(change) = &finding.change {
                    writeln!(out, "{:<23} -> {change}", "")?;
                }
            }
            writeln!(out, "\nProblems: {problems}. Advice: {advice}.")?;
        }
        Ok(if problems == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn examine(&self) -> Findings {
        let file = self.config.clone().map(OsString::from);
        let args = ["shardkeep".into()].into_iter().chain(file).chain(self.flags.clone());
        match Config::from_command_line(args) {
            Ok(loaded) => {
                let config = loaded.config;
                let found = config.file.as_ref().map_or_else(
                    || "no file, so the defaults".to_owned(),
                    |file| format!("{} loads", file.display()),
                );
                let first = vec![("config", Finding::fine(found))];
                let data = data::examine(&config, self.from.as_deref()).map(|it| ("data", it));
                [first, host::examine(&config), storage::examine(&config), Vec::from_iter(data)]
                    .into_iter()
                    .flatten()
                    .collect()
            }
            Err(error) => {
                let change =
                    "Mend that. The disk was not checked, and the host only for the defaults";
                let mut findings = vec![("config", Finding::problem(error.to_string(), change))];
                findings.extend(host::examine(&Config::default()));
                findings
            }
        }
    }
}

fn size_text(bytes: u64) -> String {
    match bytes {
        ..0x10_0000 => format!("{} KiB", bytes.div_ceil(1 << 10)),
        0x10_0000..0x4000_0000 => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
        _ => format!("{:.1} GiB", bytes as f64 / f64::from(1 << 30)),
    }
}
