//! `export`: one standard file. It only reads the source, which may be in use.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use shardkeep_aof::LogError;
use shardkeep_disk::{Disk, OsDisk};

use super::aof_writer::{write_history, write_state};
use super::data::Data;
use super::dump_writer::write_dump;
use super::source::{Names, Source, good_part};
use super::{Target, in_place};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Rdb,
    Aof,
}

#[derive(clap::Args)]
pub struct Export {
    /// A server's directory, an AOF or a dump.
    #[arg(long, value_name = "PATH")]
    dir: PathBuf,
    /// A dump, or an AOF in one file.
    #[arg(long, required_unless_present = "in_place")]
    format: Option<Format>,
    /// The file to write. It must not exist.
    #[arg(long, value_name = "FILE", required_unless_present = "in_place")]
    out: Option<PathBuf>,
    /// Replace the files in a stopped server's directory, so that the other server starts on it.
    #[arg(long, conflicts_with_all = ["out", "compact"])]
    in_place: bool,
    /// For an AOF: the shortest commands for the final state, instead of the log's history.
    #[arg(long)]
    compact: bool,
    /// The server that is to load the file.
    #[arg(long = "for", default_value = "redis", value_name = "SERVER")]
    target: Target,
    #[command(flatten)]
    names: Names,
}

impl Export {
    pub fn run(self) -> anyhow::Result<()> {
        let Some(out) = &self.out else {
            let wants_aof = self.format == Some(Format::Aof);
            return in_place::export(&self.dir, &self.names, self.target, wants_aof);
        };
        let out = std::path::absolute(out)?;
        ensure!(!out.exists(), "{} exists: remove it, or choose another name", out.display());
        let place = self.names.find(&self.dir)?;
        let unwritable = |error| anyhow!("cannot write {}: {error}", out.display());
        // The usual permissions, since the server that loads it may run as another user.
        let file = tempfile::Builder::new()
            .make_in(out.parent().unwrap_or(&out), |path| File::create_new(path))
            .map_err(unwritable)?;
        let torn = self.write(&place.open()?, file.as_file())?;
        file.as_file().sync_all().map_err(unwritable)?;
        file.persist_noclobber(&out).map_err(|failed| unwritable(failed.error))?;
        OsDisk.sync_parent(&out)?;
        if let Some(torn) = torn {
            eprintln!("A torn tail is left out: {torn}");
        }
        println!("Exported {place} to {}: {} bytes", out.display(), out.metadata()?.len());
        Ok(())
    }

    /// Returns why the end of a log was left out, if it was.
    fn write(&self, source: &Source, file: &File) -> anyhow::Result<Option<LogError>> {
        if let (Some(Format::Aof), Source::Log(dir, manifest), false) =
            (self.format, source, self.compact)
        {
            let survey = good_part(dir, manifest)?;
            let torn = survey.torn_frame();
            return write_history(dir, survey, self.target, file).map(|()| torn);
        }
        let data = Data::load(source)?;
        match self.format {
            Some(Format::Aof) => write_state(&data, self.target, file)?,
            _ => eprintln!("It is for {}", write_dump(&data, self.target, file)?.reader()),
        }
        Ok(data.torn)
    }
}
