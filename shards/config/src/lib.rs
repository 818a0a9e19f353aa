//! The server's settings: read from a redis.conf and flags, shown and changed by CONFIG.
//!
//! `table` declares each directive once, with its syntax and its class: honoured (a typed field of
//! [`Config`]), ignored (checked and remembered as text) or unsupported (only a harmless value
//! passes). Files, flags and CONFIG SET all store a value through that table, and CONFIG GET and
//! CONFIG REWRITE read it back the same way. Nothing here acts on a setting: a `Config` is plain
//! data, and a change makes a new one for the server to apply.

mod command_line;
mod directive;
mod error;
mod field;
mod get_set;
mod load;
mod rewrite;
mod settings;
mod syntax;
mod table;
mod text;
mod users;
mod values;

#[cfg(test)]
mod tests;

pub use error::{AclFileError, BadValue, ConfigError, Origin, Problem, RewriteError, SetError};
pub use load::Loaded;
pub use settings::Config;
pub use values::{
    Address, AllowedFrom, AppendFsync, BindAddress, ClientCertificates, ClientsLimit, FileMode,
    IoBackend, LogFormat, LogLevel, MaxmemoryPolicy, OnEmptyStart, OnPropagationError, OomScoreAdj,
    OomScores, OutputBufferLimit, OutputBufferLimits, Password, SaveRule, ShutdownOptions,
    Supervised, SyslogFacility, TimestampFormat,
};
