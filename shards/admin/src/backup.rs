//! `backup list`, `backup verify` and `backup accept`.

use std::process::ExitCode;

use anyhow::{anyhow, ensure};
use serde_json::json;
use shardkeep_backup::restore::{for_each_unit, line_text};
use shardkeep_backup::{Line, MarkKind, Piece, Snapshot, load_piece, read_piece, verify_snapshot};

use super::backups::{Backups, Origin, Workspace};
use super::source::open;
use super::{now_ms, rdb_scan, time_text};

#[derive(clap::Subcommand)]
pub enum Backup {
    /// Shows the snapshots, and the spans of time that can be restored.
    List(Options),
    /// Reads every file, and shows what the good ones can restore.
    Verify(Options),
    /// Says that the server was meant to start without data, so that its new backups count.
    Accept(Origin),
}

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    origin: Origin,
    /// Fail if the newest state that can be restored is older than this.
    #[arg(long, value_name = "SECONDS")]
    max_age: Option<u32>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

impl Backup {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (Self::List(Options { origin, .. })
        | Self::Verify(Options { origin, .. })
        | Self::Accept(origin)) = &self;
        ensure!(origin.is_given(), "name the backups with --backup-dir or --remote");
        let backups = origin.open()?;
        let (Self::List(options) | Self::Verify(options)) = &self else { return accept(&backups) };
        let sources = backups.list()?;
        let (mut good, mut problems) = (sources.catalogue, Vec::new());
        if let Self::Verify(_) = self {
            let workspace = backups.workspace(tempfile::tempdir()?, |_| {});
            let mut failures = Vec::new();
            let mut passes = |name: String, verdict: anyhow::Result<()>| {
                verdict.map_err(|error| failures.push((name, error))).is_ok()
            };
            good.snapshots.retain(|it| passes(it.name(), check_snapshot(&workspace, it)));
            good.pieces.retain(|it| passes(it.name(), check_piece(&workspace, it)));
            // What the server has pruned meanwhile is no damage.
            let left = backups.names()?;
            failures.retain(|(name, _)| left.contains(name));
            problems.extend(failures.iter().map(|(_, error)| error.to_string()));
        }
        let lines = good.lines();
        match (lines.last().map(|line| line.last_ms()), options.max_age) {
            (None, _) => problems.push("nothing can be restored".to_owned()),
            (Some(ms), _) if good.stranded_ms(&lines).is_some() => {
                problems.push(format!("no snapshot leads to the log after {}", time_text(ms)))
            }
            (Some(ms), Some(seconds)) if now_ms() - ms > i64::from(seconds) * 1000 => {
                problems.push(format!("the newest state is from {}", time_text(ms)))
            }
            _ => {}
        }
        problems.extend(sources.marks.doubt(&lines).map(|doubt| doubt.to_string()));
        problems.extend(future_problem(&lines));
        let snapshots: Vec<_> = good.snapshots.iter().map(Snapshot::name).collect();
        if options.json {
            let spans = lines.iter().map(
                |line| json!({"from": time_text(line.first_ms()), "to": time_text(line.last_ms())}),
            );
            let report = json!({
                "ok": problems.is_empty(),
                "problems": problems,
                "spans": spans.collect::<Vec<_>>(),
                "snapshots": snapshots,
                "log_files": good.pieces.len(),
                "log_bytes": good.log_bytes(),
            });
            println!("{report}");
        } else {
            snapshots.iter().for_each(|name| println!("Snapshot {name}"));
            println!("Log: {} files, {} bytes", good.pieces.len(), good.log_bytes());
            lines.iter().for_each(|line| println!("Can be restored {}", line_text(line)));
            problems.iter().for_each(|problem| println!("Problem: {problem}"));
        }
        Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Such a backup would pass for the newest, and for recent, until its time has come.
pub(crate) fn future_problem(lines: &[Line]) -> Option<String> {
    let line = lines.iter().rfind(|line| line.ends_after(now_ms()))?;
    let time = time_text(line.last_ms());
    Some(format!(
        "a backup is dated {time}, so this machine's clock or the server's is or was wrong"
    ))
}

fn accept(backups: &Backups) -> anyhow::Result<ExitCode> {
    let sources = backups.list()?;
    let is_in_doubt = sources.marks.doubt(&sources.catalogue.lines()).is_some();
    match sources.marks.newest().filter(|_| is_in_doubt) {
        Some(newest) => {
            backups.add_mark(sources.marks.next(
                MarkKind::Accepted,
                newest.start_ms,
                None,
                now_ms(),
            ))?;
            println!("The backups since the empty start count as the newest");
        }
        None => println!("No start without data is in doubt"),
    }
    Ok(ExitCode::SUCCESS)
}

fn check_snapshot(workspace: &Workspace, snapshot: &Snapshot) -> anyhow::Result<()> {
    let path = workspace.fetch(&snapshot.name())?;
    verify_snapshot(open(&path)?)?;
    rdb_scan::scan(open(&path)?, true)?.into_whole(&path)?;
    Ok(())
}

fn check_piece(workspace: &Workspace, piece: &Piece) -> anyhow::Result<()> {
    let path = workspace.fetch(&piece.name())?;
    let bytes = load_piece(piece, &*open(&path)?)?;
    for_each_unit(&read_piece(piece, &path, &bytes)?, |_, _| Ok(())).map_err(|it| anyhow!(it))
}
