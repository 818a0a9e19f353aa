//! The server's log, in the line formats that the tools for Redis and Valkey parse.

use std::ffi::CString;
use std::fmt::{Debug, Write as _};
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};

use anyhow::Context;
use parking_lot::Mutex;
use shardkeep_config::{Config, LogFormat, LogLevel, SyslogFacility, TimestampFormat};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};

static LEAST_LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static HAS_SYSLOG: AtomicBool = AtomicBool::new(false);
static STYLE: Mutex<Style> = Mutex::new(Style {
    format: LogFormat::Legacy,
    timestamps: TimestampFormat::Legacy,
    is_replica: false,
});

#[derive(Clone, Copy)]
struct Style {
    format: LogFormat,
    timestamps: TimestampFormat,
    is_replica: bool,
}

/// A level, as each format names it.
struct Severity {
    level: LogLevel,
    mark: char,
    word: &'static str,
    priority: libc::c_int,
}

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

/// Takes the level, the format and the server's role from `config`.
pub fn follow(config: &Config) {
    set_level(config.loglevel);
    *STYLE.lock() = Style {
        format: config.log_format,
        timestamps: config.log_timestamp_format,
        is_replica: config.replicaof.is_some(),
    };
}

/// Sends each message to syslog as well.
pub fn start_syslog(ident: &str, facility: SyslogFacility) -> anyhow::Result<()> {
    let ident = CString::new(ident).context("syslog-ident has a zero byte")?;
    let facility = match facility {
        SyslogFacility::User => libc::LOG_USER,
        SyslogFacility::Local0 => libc::LOG_LOCAL0,
        SyslogFacility::Local1 => libc::LOG_LOCAL1,
        SyslogFacility::Local2 => libc::LOG_LOCAL2,
        SyslogFacility::Local3 => libc::LOG_LOCAL3,
        SyslogFacility::Local4 => libc::LOG_LOCAL4,
        SyslogFacility::Local5 => libc::LOG_LOCAL5,
        SyslogFacility::Local6 => libc::LOG_LOCAL6,
        SyslogFacility::Local7 => libc::LOG_LOCAL7,
    };
    // SAFETY: the C library keeps the pointer, and the string is never freed.
    unsafe { libc::openlog(ident.into_raw(), libc::LOG_PID | libc::LOG_NDELAY, facility) };
    HAS_SYSLOG.store(true, Relaxed);
    Ok(())
}

/// The file is opened for each line, so that it can be rotated without a signal.
fn append(path: &Path, line: &str) -> io::Result<()> {
    OpenOptions::new().append(true).create(true).open(path)?.write_all(line.as_bytes())
}

fn severity(metadata: &Metadata) -> Severity {
    let (level, mark, word, priority) = match *metadata.level() {
        Level::TRACE => (LogLevel::Debug, '.', "debug", libc::LOG_DEBUG),
        Level::DEBUG => (LogLevel::Verbose, '-', "info", libc::LOG_INFO),
        Level::INFO => (LogLevel::Notice, '*', "notice", libc::LOG_NOTICE),
        _ => (LogLevel::Warning, '#', "warning", libc::LOG_WARNING),
    };
    Severity { level, mark, word, priority }
}

impl Style {
    fn line(self, Severity { mark, word, .. }: &Severity, message: &str) -> String {
        let (pid, now) = (std::process::id(), jiff::ZonedDateTime::now());
        let time = match self.timestamps {
            TimestampFormat::Legacy => now.strftime("%d %b %Y %T%.3f").to_string(),
            TimestampFormat::Iso8601 => now.strftime("%FT%T%.3f%:z").to_string(),
            TimestampFormat::Milliseconds => now.timestamp().as_millisecond().to_string(),
        };
        let (letter, role) = if self.is_replica { ('S', "replica") } else { ('M', "primary") };
        // The message has no control characters, so this is all that JSON needs.
        let quoted = |text: &str| format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""));
        match self.format {
            LogFormat::Legacy => format!("{pid}:{letter} {time} {mark} {message}\n"),
            LogFormat::Logfmt => format!(
                "pid={pid} role={role} timestamp=\"{time}\" level={word} message={}\n",
                quoted(&message.replace('"', "'"))
            ),
            LogFormat::Json => format!(
                "{{\"pid\":{pid},\"role\":\"{role}\",\"timestamp\":\"{time}\",\
                 \"level\":\"{word}\",\"message\":{}}}\n",
                quoted(message)
            ),
        }
    }
}

impl Subscriber for Log {
    fn register_callsite(&self, metadata: &Metadata) -> Interest {
        let is_ours = metadata.is_event() && metadata.target().starts_with("shardkeep");
        if is_ours { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        severity(metadata).level as u8 >= LEAST_LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| _ = write!(message, "{value:?}"));
        // Client text must not be able to forge a line.
        let message = message.replace(char::is_control, " ");
        let (style, severity) = (*STYLE.lock(), severity(event.metadata()));
        let line = style.line(&severity, &message);
        if HAS_SYSLOG.load(Relaxed)
            && let Ok(message) = CString::new(message)
        {
            // SAFETY: the format takes one string, and both end with a zero byte.
            unsafe { libc::syslog(severity.priority, c"%s".as_ptr(), message.as_ptr()) };
        }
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
