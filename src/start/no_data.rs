//! A start that finds no data of its own, or only some. That is right for a new server, and a mishap
//! where the data is under another name, or only in the backups.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use shardkeep_admin::Backups;
use shardkeep_backup::Line;
use shardkeep_backup::restore::time_text;
use shardkeep_commands::REDACTED;
use shardkeep_config::{Config, OnEmptyStart};
use shardkeep_keeper::Prospect;

use super::strays::{self, Stray};

/// Fails if the server must not start. Returns the dump, if it has made one from the backups.
pub fn guard(config: &Config, prospect: Prospect) -> anyhow::Result<Option<PathBuf>> {
    let blank_since_ms = match prospect {
        Prospect::Data => return Ok(None),
        Prospect::Dump { time_ms, lacks_log } => {
            return guard_dump(config, time_ms, lacks_log).map(|()| None);
        }
        Prospect::Blank { since_ms } => Some(since_ms),
        Prospect::Nothing => None,
    };
    look_beside(config, strays::find(config), "there is no data under this server's file names")?;
    if config.backup_dir.is_some() { look_in_backups(config, blank_since_ms) } else { Ok(None) }
}

/// Going back to an old dump on purpose looks the same as having lost the AOF.
fn guard_dump(config: &Config, dump_ms: i64, lacks_log: bool) -> anyhow::Result<()> {
    let dump = config.dir.join(&config.dbfilename);
    let loading = format!("{} is from {}", dump.display(), time_text(dump_ms));
    if lacks_log {
        let missing = format!("{loading}, and the AOF that was on then is missing");
        look_beside(config, strays::find_logs(config), &missing)?;
        tracing::warn!("{missing}. Any later write that it had is not loaded");
    }
    let Ok(sources) = Backups::local(config).list() else { return Ok(()) };
    let lines = sources.catalogue.lines();
    // With a log, only a write counts. Without one, any later snapshot may have some.
    let last_write_ms = |line: &Line| match line.pieces.iter().rfind(|(it, _)| !it.is_clock_step())
    {
        None if !config.appendonly => Some(line.last_ms()),
        last => last.map(|(piece, _)| piece.last_ms),
    };
    if let Some(later_ms) = lines.iter().filter_map(last_write_ms).max().filter(|ms| *ms > dump_ms)
    {
        let found = format!("{loading}, but the backups hold data up to {}", time_text(later_ms));
        if lacks_log && config.backup_on_empty_start != OnEmptyStart::Warn {
            bail!(
                "{found}. Run `shardkeep-admin restore`. To go back to the dump, start with \
                 `--backup-on-empty-start warn`"
            );
        }
        tracing::warn!("Starting with data that may be stale: {found}");
    }
    Ok(())
}

fn look_beside(config: &Config, strays: Vec<Stray>, lack: &str) -> anyhow::Result<()> {
    let keeps_data = config.appendonly || !config.save.is_empty();
    for Stray { path, flags, is_neighbours } in strays {
        let found = format!("{lack}, but {} looks like data", path.display());
        if keeps_data && !is_neighbours && !config.ignore_other_data_files {
            let load = match flags {
                Some(flags) => format!("start with {flags}"),
                None => "move its files up into the directory above it".to_owned(),
            };
            bail!(
                "{found}. To load it, {load}. To start without it, set `ignore-other-data-files yes`"
            );
        }
        tracing::warn!("Starting without another file's data: {found}");
    }
    Ok(())
}

fn look_in_backups(
    config: &Config,
    blank_since_ms: Option<i64>,
) -> anyhow::Result<Option<PathBuf>> {
    let policy = config.backup_on_empty_start;
    let cannot_tell = "there is no data here, and the backups cannot be read";
    // A warning is not worth a start that waits for a remote store.
    let backups =
        if policy == OnEmptyStart::Warn { Backups::local(config) } else { Backups::all(config)? };
    let sources = match backups.list() {
        Err(error) if policy == OnEmptyStart::Warn => {
            tracing::warn!("Starting empty: {cannot_tell}: {error}");
            return Ok(None);
        }
        listed => listed.context(cannot_tell)?,
    };
    let lines = sources.catalogue.lines();
    // The backups of a server that has never been written to are no data.
    let is_data =
        |line: &&Line| blank_since_ms.is_none_or(|ms| line.first_ms() < ms || line.has_writes());
    let before =
        sources.marks.doubt(&lines).map(|it| it.before).or_else(|| lines.iter().rfind(is_data));
    let is_accepted = blank_since_ms.is_some_and(|ms| sources.marks.has_accepted(ms));
    let Some(line) = before.filter(|_| !is_accepted) else {
        if policy != OnEmptyStart::Warn {
            tracing::warn!("Starting empty: there is no data here, and none in the backups");
        }
        return Ok(None);
    };
    let found = format!(
        "{} has no data, but the backups hold data up to {}",
        config.dir.display(),
        time_text(line.last_ms())
    );
    match policy {
        OnEmptyStart::Warn => tracing::error!(
            "STARTING EMPTY: {found}. Stop the server and run `shardkeep-admin restore`. \
             `backup-on-empty-start restore` would do that by itself"
        ),
        OnEmptyStart::Refuse => bail!(
            "{found}. Run `shardkeep-admin restore`, or start with `--backup-on-empty-start \
             restore`. To start empty, use `--backup-on-empty-start warn`"
        ),
        OnEmptyStart::Restore => {
            tracing::warn!("Restoring the newest backup: {found}");
            let dump = config.dir.join(&config.dbfilename);
            let hides = config.hide_user_data_from_log;
            let warn: fn(&str) = match hides {
                true => |message| tracing::warn!("{}", without_cause(message)),
                false => |message| tracing::warn!("{message}"),
            };
            let (keys, time_ms) =
                backups
                    .restore_newest(sources, &dump, warn)
                    .map_err(|error| {
                        if hides { anyhow!(without_cause(&format!("{error:#}"))) } else { error }
                    })
                    .context("there is no data here, and the backups cannot be restored")?;
            tracing::warn!("Restored {keys} keys as of {}", time_text(time_ms));
            return Ok(Some(dump));
        }
    }
    Ok(None)
}

/// A cause follows a colon, and may quote a key.
fn without_cause(message: &str) -> String {
    message.split_once(": ").map_or(message.to_owned(), |(start, _)| format!("{start}: {REDACTED}"))
}
