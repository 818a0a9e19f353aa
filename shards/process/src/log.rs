//! The server's log, in the line format that Redis tools parse.

use std::fmt::{Debug, Write as _};
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use shardkeep_config::LogLevel;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};

static LEAST_LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);

struct Log {
    /// Standard output if there is none.
    file: Option<PathBuf>,
}

pub fn start(file: Option<PathBuf>, level: LogLevel) -> anyhow::Result<()> {
    if let Some(path) = &file {
        append(path, "").with_context(|| format!("cannot open the log file {}", path.display()))?;
    }
    set_level(level);
    Ok(tracing::subscriber::set_global_default(Log { file })?)
}

pub fn set_level(level: LogLevel) {
    LEAST_LEVEL.store(level as u8, Relaxed);
}

/// The file is opened for each line, so that it can be rotated without a signal.
fn append(path: &Path, line: &str) -> io::Result<()> {
    OpenOptions::new().append(true).create(true).open(path)?.write_all(line.as_bytes())
}

fn level_and_mark(metadata: &Metadata) -> (LogLevel, char) {
    match *metadata.level() {
        Level::TRACE => (LogLevel::Debug, '.'),
        Level::DEBUG => (LogLevel::Verbose, '-'),
        Level::INFO => (LogLevel::Notice, '*'),
        _ => (LogLevel::Warning, '#'),
    }
}

impl Subscriber for Log {
    fn register_callsite(&self, metadata: &Metadata) -> Interest {
        let is_ours = metadata.is_event() && metadata.target().starts_with("shardkeep");
        if is_ours { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        level_and_mark(metadata).0 as u8 >= LEAST_LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| _ = write!(message, "{value:?}"));
        // Client text must not be able to forge a line.
        let message = message.replace(char::is_control, " ");
        let (time, mark) = (jiff::ZonedDateTime::now(), level_and_mark(event.metadata()).1);
        let line = format!(
            "{}:M {} {mark} {message}\n",
            std::process::id(),
            time.strftime("%d %b %Y %T%.3f")
        );
        // There is nowhere to report that the log cannot be written.
        _ = self
            .file
            .as_ref()
            .map_or_else(|| io::stdout().write_all(line.as_bytes()), |path| append(path, &line));
    }

    fn new_span(&self, _: &Attributes) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
