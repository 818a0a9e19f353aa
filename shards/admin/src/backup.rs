//! `backup list` and `backup verify`.

use std::process::ExitCode;

use anyhow::ensure;
use serde_json::json;
use shardkeep_backup::{Catalogue, Piece, Snapshot, read_piece, verify_snapshot};

use super::restore::{for_each_unit, read};
use super::shelf::{Origin, Shelf, line_text};
use super::source::open;
use super::{now_ms, rdb_scan, time_text};

#[derive(clap::Subcommand)]
pub enum Backup {
    /// Shows the snapshots, and the spans of time that can be restored.
    List(Options),
    /// Reads every file, and shows what the good ones can restore.
    Verify(Options),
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
        let (Self::List(options) | Self::Verify(options)) = &self;
        ensure!(options.origin.is_given(), "name the backups with --backup-dir or --remote");
        let shelf = options.origin.open(tempfile::tempdir()?)?;
        let (mut good, mut problems) = (shelf.catalogue.clone(), Vec::new());
        if let Self::Verify(_) = self {
            let mut failures = Vec::new();
            let mut passes = |name: String, verdict: anyhow::Result<()>| {
                verdict.map_err(|error| failures.push((name, error))).is_ok()
            };
            good.snapshots.retain(|it| passes(it.name(), check_snapshot(&shelf, it)));
            good.pieces.retain(|it| passes(it.name(), check_piece(&shelf, it)));
            // What the server has pruned meanwhile is no damage.
            let left = shelf.list()?.names();
            failures.retain(|(name, _)| left.contains(name));
            problems.extend(failures.iter().map(|(_, error)| error.to_string()));
        }
        let lines = good.lines();
        let on_lines = lines.iter().flat_map(|line| &line.pieces).map(|(piece, _)| *piece);
        let stranded = good.without(&Catalogue { pieces: on_lines.collect(), ..good.clone() });
        match (lines.last().map(|line| line.last_ms()), options.max_age) {
            (None, _) => problems.push("nothing can be restored".to_owned()),
            (Some(ms), _) if stranded.pieces.iter().any(|piece| piece.last_ms > ms) => {
                problems.push(format!("no snapshot leads to the log after {}", time_text(ms)))
            }
            (Some(ms), Some(seconds)) if now_ms() - ms > i64::from(seconds) * 1000 => {
                problems.push(format!("the newest state is from {}", time_text(ms)))
            }
            _ => {}
        }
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

fn check_snapshot(shelf: &Shelf, snapshot: &Snapshot) -> anyhow::Result<()> {
    let path = shelf.fetch(&snapshot.name())?;
    verify_snapshot(open(&path)?)?;
    rdb_scan::scan(open(&path)?, true)?.into_whole(&path)?;
    Ok(())
}

fn check_piece(shelf: &Shelf, piece: &Piece) -> anyhow::Result<()> {
    let path = shelf.fetch(&piece.name())?;
    for_each_unit(&read_piece(piece, &path, &read(piece, &path)?)?, |_, _| Ok(()))
}
