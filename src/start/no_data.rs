//! A start that finds no data of its own. That is right for a new server, and a mishap where the data
//! is under another name, or only in the backups.

use anyhow::{Context, bail};
use shardkeep_admin::Backups;
use shardkeep_backup::restore::time_text;
use shardkeep_config::{Config, OnEmptyStart};

use super::strays::{self, Stray};

/// Fails if the server must not start. It has had no data since `empty_since_ms`.
pub fn guard(config: &Config, empty_since_ms: i64) -> anyhow::Result<()> {
    look_beside(config)?;
    if config.backup_dir.is_some() { look_in_backups(config, empty_since_ms) } else { Ok(()) }
}

fn look_beside(config: &Config) -> anyhow::Result<()> {
    let keeps_data = config.appendonly || !config.save.is_empty();
    for Stray { path, flags, is_neighbours } in strays::find(config) {
        let found = format!(
            "there is no data under this server's file names, but {} looks like data",
            path.display()
        );
        if keeps_data && !is_neighbours && !config.ignore_other_data_files {
            let load = match flags {
                Some(flags) => format!("start with {flags}"),
                None => "move its files up into the directory above it".to_owned(),
            };
            bail!("{found}. To load it, {load}. To start empty, set `ignore-other-data-files yes`");
        }
        tracing::warn!("Starting empty: {found}");
    }
    Ok(())
}

fn look_in_backups(config: &Config, empty_since_ms: i64) -> anyhow::Result<()> {
    let policy = config.backup_on_empty_start;
    let cannot_tell = "there is no data here, and the backups cannot be read";
    // A warning is not worth a start that waits for a remote store.
    let backups =
        if policy == OnEmptyStart::Warn { Backups::local(config) } else { Backups::all(config)? };
    let sources = match backups.list() {
        Err(error) if policy == OnEmptyStart::Warn => {
            tracing::warn!("Starting empty: {cannot_tell}: {error}");
            return Ok(());
        }
        listed => listed.context(cannot_tell)?,
    };
    let lines = sources.catalogue.lines();
    let is_accepted = sources.marks.has_accepted(empty_since_ms);
    let before = lines.iter().rfind(|line| line.first_ms() < empty_since_ms || line.has_writes());
    let Some(line) = before.filter(|_| !is_accepted) else { return Ok(()) };
    let line = sources.marks.doubt(&lines).map_or(line, |doubt| doubt.before);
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
            let (keys, time_ms) = backups
                .restore_newest(sources, &dump, |message| tracing::warn!("{message}"))
                .context("there is no data here, and the backups cannot be restored")?;
            tracing::warn!("Restored {keys} keys as of {}", time_text(time_ms));
        }
    }
    Ok(())
}
