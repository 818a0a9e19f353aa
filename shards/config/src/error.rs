//! What can go wrong with a configuration. Each error is one line, and none holds a password.

use std::fmt;
use std::io;
use std::path::PathBuf;

use shardkeep_commands::acl::BadRule;

/// Why the server is not to start.
#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    /// `--help` or `--version` was given. [`clap::Error::exit`] prints the text and exits with 0.
    #[error("{0}")]
    Help(#[from] clap::Error),
    #[error("{origin}: {problem}")]
    Invalid { origin: Origin, problem: Problem },
}

/// Where a directive was written.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Origin {
    File { path: PathBuf, line: usize },
    Stdin { line: usize },
    CommandLine,
}

impl Origin {
    pub(super) fn error(&self, problem: Problem) -> ConfigError {
        ConfigError::Invalid { origin: self.clone(), problem }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, line } => write!(f, "{}, line {line}", path.display()),
            Self::Stdin { line } => write!(f, "standard input, line {line}"),
            Self::CommandLine => f.write_str("command line"),
        }
    }
}

/// What is wrong at an [`Origin`].
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("unknown directive '{name}'{}", suggest(*nearest))]
    UnknownDirective { name: String, nearest: Option<&'static str> },
    #[error("expected a directive's name and then a space, but found {found}")]
    StrayCharacter { found: String },
    #[error("argument {position} is out of place: give one config file, then --directive value")]
    StrayArgument { position: usize },
    #[error("a quote is left open, or is not followed by a space")]
    UnbalancedQuotes,
    #[error("'{name}' takes {expected}, but has {found}{}", quoting_hint(*found))]
    WrongCount { name: &'static str, expected: &'static str, found: usize },
    /// `what` is the directive, with its value where that is safe to show.
    #[error("bad value in '{what}': {cause}")]
    BadValue { what: String, cause: BadValue },
    #[error("cannot honour '{name}': shardkeep does not support {feature}; remove the directive")]
    Unsupported { name: &'static str, feature: &'static str },
    #[error("bad 'user' line: {0}")]
    BadUser(BadRule),
    #[error("users are defined both here and by 'aclfile'; move this one into that file")]
    UsersInTwoPlaces,
    #[error("cannot use {path:?} as 'dir': {}", os_message(cause))]
    BadDir { path: PathBuf, cause: io::Error },
    #[error("cannot read {path:?}: {}", os_message(cause))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{path:?} includes itself")]
    IncludeCycle { path: PathBuf },
}

fn suggest(nearest: Option<&str>) -> String {
    nearest.map(|name| format!("; did you mean '{name}'?")).unwrap_or_default()
}

fn quoting_hint(found: usize) -> &'static str {
    if found > 1 { "; quote a value that has spaces, and start a comment with #" } else { "" }
}

/// Why a value does not fit its directive. Clients match on these texts, so they are Redis's.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum BadValue {
    #[error("argument must be 'yes' or 'no'")]
    NotYesOrNo,
    #[error("argument couldn't be parsed into an integer")]
    NotInteger,
    #[error("argument couldn't be parsed as an octal number")]
    NotOctal,
    #[error("argument must be a memory value")]
    NotMemory,
    #[error("argument must be a memory or percent value")]
    NotMemoryOrPercent,
    #[error("percentage argument must be less or equal to 100")]
    PercentTooLarge,
    #[error("argument must be between {min} and {max} inclusive")]
    OutOfRange { min: i128, max: i128 },
    #[error("argument(s) must be one of the following: {}", .0.join(", "))]
    NotOneOf(&'static [&'static str]),
    #[error("argument must be UTF-8 text")]
    NotUtf8,
    #[error("{0} can't be empty")]
    Empty(&'static str),
    #[error("{0} can't be a path, just a filename")]
    NotFileName(&'static str),
    #[error("wrong number of arguments")]
    WrongCount,
    #[error("Invalid save parameters")]
    SaveRules,
    #[error("Invalid bind address")]
    BindAddress,
    #[error("Too many bind addresses specified.")]
    TooManyAddresses,
    #[error("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")]
    EventClass,
    #[error("shutdown options SAVE and NOSAVE can't be used simultaneously")]
    SaveAndNosave,
    #[error("Wrong number of arguments in buffer limit configuration.")]
    BufferLimitCount,
    #[error("Invalid client class specified in buffer limit configuration.")]
    BufferLimitClass,
    #[error("Error in hard, soft or soft_seconds setting in buffer limit configuration.")]
    BufferLimitNumber,
    #[error("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")]
    OomScores,
    #[error("Invalid latency-tracking-info-percentiles parameters")]
    NotPercentiles,
    #[error("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")]
    PercentileOutOfRange,
    #[error("argument is not a valid file pattern")]
    FilePattern,
    #[error("shardkeep does not send events for single hash fields; leave out S, T, I and V")]
    FieldEvents,
}

/// Why CONFIG SET changed nothing. It displays as the reply's text after `ERR `.
#[derive(Debug, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{name}'")]
    Unknown { name: String },
    #[error("{} - can't set immutable config", failed(name))]
    Immutable { name: String },
    #[error("{} - can't set protected config", failed(name))]
    Protected { name: String },
    #[error("{} - duplicate parameter", failed(name))]
    Duplicate { name: String },
    #[error("{} - {cause}", failed(name))]
    BadValue { name: String, cause: BadValue },
    #[error("{} - shardkeep does not support {feature}", failed(name))]
    Unsupported { name: String, feature: &'static str },
    #[error("{} - {}", failed("dir"), os_message(.0))]
    BadDir(io::Error),
}

fn failed(name: &str) -> String {
    format!("CONFIG SET failed (possibly related to argument '{name}')")
}

/// Why CONFIG REWRITE failed. It displays as the reply's text after `ERR `.
#[derive(Debug, thiserror::Error)]
pub enum RewriteError {
    #[error("The server is running without a config file")]
    NoFile,
    #[error("Rewriting config file: {}", os_message(.0))]
    Io(#[from] io::Error),
    /// The file was edited since the start and no longer loads.
    #[error("Rewriting config file: {0}")]
    Invalid(#[from] ConfigError),
    /// A new `dir` can change which files a relative `include` finds.
    #[error("Rewriting config file: an include would change '{name}'; make its path absolute")]
    Overridden { name: &'static str },
    #[error("Rewriting config file: user '{name}' has changed, but an included file defines it")]
    IncludedUser { name: String },
}

/// Why the ACL file was not loaded or saved.
#[derive(Debug, thiserror::Error)]
pub enum AclFileError {
    #[error("Error loading ACLs, opening file '{}': {}", path.display(), os_message(cause))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{}:{line}: {cause}", path.display())]
    Invalid { path: PathBuf, line: usize, cause: String },
    #[error("Error saving ACLs to '{}': {}", path.display(), os_message(cause))]
    Unwritable { path: PathBuf, cause: io::Error },
    #[error("Error saving ACLs: a selector of user '{user}' has a rule that ends with ')'")]
    Unspellable { user: String },
}

/// The system's own words, without the number that Rust appends.
fn os_message(error: &io::Error) -> String {
    let mut message = error.to_string();
    message.truncate(message.find(" (os error").unwrap_or(message.len()));
    message
}

/// Input made fit for a message of one line.
pub(super) fn printable(bytes: &[u8]) -> String {
    const MAX_BYTES: usize = 128;
    bytes[..bytes.len().min(MAX_BYTES)].escape_ascii().to_string()
}
