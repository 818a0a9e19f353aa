//! Error replies. The texts are Redis's, because clients match on them.

use std::borrow::Cow;

use shardkeep_resp::Args;

use crate::quoted;

/// The text of an error reply, starting with its code.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Cow<'static, str>);

pub type Result<T = ()> = std::result::Result<T, Error>;

impl Error {
    pub const SYNTAX: Self = Self::new("ERR syntax error");
    pub const WRONG_TYPE: Self =
        Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub const NOT_POSITIVE: Self = Self::new("ERR value is out of range, must be positive");
    pub const OVERFLOW: Self = Self::new("ERR increment or decrement would overflow");
    pub const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub const NO_MEMORY: Self =
        Self::new("OOM command not allowed when used memory > 'maxmemory'.");
    pub const DB_INDEX: Self = Self::new("ERR DB index is out of range");

    pub const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub fn arity(command: &str) -> Self {
        format!("ERR wrong number of arguments for '{command}' command").into()
    }

    /// For a subcommand whose arguments fit its arity, but not its syntax.
    pub fn subcommand_syntax(args: Args<'_>) -> Self {
        let (parent, name) = (quoted(&args[0]).to_uppercase(), quoted(&args[1]));
        format!(
            "ERR unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP."
        )
        .into()
    }

    pub fn text(&self) -> &str {
        &self.0
    }
}

impl From<String> for Error {
    fn from(text: String) -> Self {
        Self(Cow::Owned(text))
    }
}
