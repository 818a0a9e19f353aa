//! Loads an AOF that Redis or Valkey wrote. Its commands may span shards, so one thread runs them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::{Break, CommandFile, LogError, Unit};
use shardkeep_commands::{Db, Error, REDACTED, Table, quoted};
use shardkeep_disk::{Disk, DiskError, File};
use shardkeep_rdb::{self as rdb, Header, Unheld};
use shardkeep_resp::{Args, CommandList, parse_i64};

use super::{DumpOptions, LoadError, Loader};

/// These errors follow from the data alone, so Redis meets them too when it loads, and goes on.
const HARMLESS_ERRORS: [&str; 5] =
    ["WRONGTYPE", "NOGROUP", "BUSYGROUP", "BUSYKEY", "ERR no such key"];

/// What there is to say about a foreign AOF that loaded.
#[derive(Debug, Default)]
pub struct ForeignReport {
    /// Why the end of the last file was left out.
    pub torn: Option<LogError>,
    /// How many commands failed as they would in Redis.
    pub failures: u64,
    pub first_failure: Option<String>,
}

/// Whether an AOF starts with an RDB file.
pub fn has_preamble(file: &dyn File) -> Result<bool, DiskError> {
    let mut start = vec![0; file.size()?.min(Header::LENGTH as u64) as usize];
    file.read_at(&mut start, 0)?;
    Ok(!start.is_empty() && rdb::read_header(&start) != Err(rdb::Error::NotRdb))
}

impl Loader<'_> {
    /// Loads `paths` in turn. Only the last may have a torn tail.
    pub fn load_foreign_log(
        &mut self,
        disk: &dyn Disk,
        paths: &[PathBuf],
        options: DumpOptions,
    ) -> Result<ForeignReport, LoadError> {
        self.settings.hll_sparse_max_bytes = self.hll_sparse_max_bytes;
        let (mut report, mut files) = (ForeignReport::default(), Vec::new());
        for path in paths {
            let file = disk.open(path)?.ok_or_else(|| LogError::Missing { path: path.clone() })?;
            self.progress.total_bytes.fetch_add(file.size()?, Relaxed);
            files.push(file);
        }
        for (index, file) in files.into_iter().enumerate() {
            let Some(found) = self.load_foreign_file(file, options, &mut report)? else { continue };
            let error = LogError::damaged(&paths[index], found.offset, found.damage);
            if !found.is_torn() || index + 1 < paths.len() {
                return Err(error.into());
            }
            report.torn = Some(error);
        }
        Ok(report)
    }

    fn load_foreign_file(
        &mut self,
        file: Arc<dyn File>,
        options: DumpOptions,
        report: &mut ForeignReport,
    ) -> Result<Option<Break>, LoadError> {
        let (loaded, mut start) = (&self.progress.loaded_bytes, 0);
        let loaded_before = loaded.load(Relaxed);
        // A base of nothing but zeros must not pass for a torn tail.
        if has_preamble(&*file)? || file.path().to_string_lossy().ends_with(".base.rdb") {
            self.load_dump(file.clone(), DumpOptions { keep_expired: true, ..options })?;
            // The progress counts all of an RDB file but its header.
            start = loaded.load(Relaxed) - loaded_before + Header::LENGTH as u64;
        }
        let mut reply = Vec::new();
        CommandFile::open(file.clone(), start)?.for_each(|offset, unit| {
            loaded.store(loaded_before + offset, Relaxed);
            self.replay_unit(unit, (file.path(), offset), options, &mut reply, report)
        })
    }

    fn replay_unit(
        &mut self,
        unit: &Unit,
        (path, offset): (&Path, u64),
        options: DumpOptions,
        reply: &mut Vec<u8>,
        report: &mut ForeignReport,
    ) -> Result<(), LoadError> {
        let shard_count = self.shards.len();
        let mut db =
            Db::new(&mut self.shards, shard_count, &self.settings, self.now_ms).replaying();
        for (number, args) in unit.commands() {
            if number >= self.settings.databases {
                let (path, db) = (path.to_owned(), number.into());
                return Err(LoadError::TooFewDatabases { path, offset, db });
            }
            reply.clear();
            let mut replay = Replay { db: &mut db, number, reply };
            let result = replay.run(args);
            if let Some(unheld) =
                result.as_ref().err().and_then(|_| Unheld::written_with(args.from(0)))
            {
                if !options.skip_module_data {
                    let cause = rdb::Error::Unheld(unheld).in_key(args.get(1).unwrap_or_default());
                    let (path, cause) = (path.to_owned(), format!("{}: {cause}", name_of(args)));
                    let error = LoadError::Replay { path, offset, cause };
                    return Err(LoadError::ModuleData(Box::new(error)));
                }
                self.left_out.add(unheld, number, args.get(1));
            }
            if !self.left_out.is_empty() && replay.settle_skipped(args, &result) {
                continue;
            }
            let failure = match result {
                // A script that failed is logged for what it wrote before that.
                Ok(()) => {
                    reply.strip_prefix(b"-").map(|it| it.trim_ascii().escape_ascii().to_string())
                }
                Err(error) if HARMLESS_ERRORS.iter().any(|it| error.text().starts_with(it)) => {
                    Some(error.to_string())
                }
                Err(error) => {
                    let name = name_of(args);
                    let cause = match Table::get().resolve(args) {
                        Err(unresolved) if unresolved.command.is_none() => {
                            format!("{name}: there is no such command here")
                        }
                        _ => format!("{name}: {error}"),
                    };
                    let path = path.to_owned();
                    return Err(LoadError::ForeignCommand { path, offset, cause });
                }
            };
            if let Some(failure) = failure {
                report.failures += 1;
                let failure = if self.settings.hides_user_data { REDACTED } else { &failure };
                let describe = || format!("{} at offset {offset}: {failure}", path.display());
                if self.settings.refuses_failed_replays {
                    return Err(LoadError::FailedReplay(describe()));
                }
                report.first_failure.get_or_insert_with(describe);
            }
        }
        drop(db);
        self.shards.iter_mut().for_each(|shard| drop(shard.keyspace.take_garbage()));
        Ok(())
    }
}

fn name_of(args: Args) -> String {
    quoted(&args[0]).to_uppercase()
}

/// Runs one logged command, in terms of those that this server has.
struct Replay<'a, 'd> {
    db: &'a mut Db<'d>,
    number: u32,
    reply: &'a mut Vec<u8>,
}

impl Replay<'_, '_> {
    fn run(&mut self, args: Args<'_>) -> Result<(), Error> {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        if is("ping") || is("publish") || is("spublish") {
            return Ok(());
        } else if is("eval") && args.len() > 1 {
            // Before 7.0 a script was never evicted, and a later EVALSHA may count on that.
            self.call(&[b"SCRIPT", b"LOAD", &args[1]])?;
        }
        self.db.replay(self.number, args, self.reply)
    }

    fn call(&mut self, words: &[&[u8]]) -> Result<(), Error> {
        self.db.replay(self.number, CommandList::of(words).get(0), self.reply)
    }

    /// Once data has been skipped: whether this command was about such data. The key that it would
    /// have replaced is then deleted, so that no stale value stays there.
    fn settle_skipped(&mut self, args: Args<'_>, result: &Result<(), Error>) -> bool {
        let is = |name: &str| args[0].eq_ignore_ascii_case(name.as_bytes());
        let is_unheld = result.is_err() && Unheld::written_with(args.from(0)).is_some();
        let target = if is("restore") && is_unheld {
            args.get(1)
        } else if (is("rename") || is("renamenx")) && result.is_err() {
            args.get(2)
        } else if is("copy") && *self.reply == b":0\r\n" {
            let db = (3..args.len()).find(|at| args[*at].eq_ignore_ascii_case(b"db"));
            let db = db.and_then(|at| parse_i64(args.get(at + 1)?)?.try_into().ok());
            self.number = db.unwrap_or(self.number);
            args.get(2)
        } else {
            return is_unheld;
        };
        target.is_some_and(|key| self.call(&[b"DEL", key]).is_ok())
    }
}
