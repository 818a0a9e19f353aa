//! How words group into rules, and what can be wrong with one.

use std::fmt;

use crate::{Error, quoted};

/// Why a rule cannot be applied. Clients match on these texts, so they are Redis's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgOfSubcommand,
    #[error("Unmatched parenthesis in acl selector")]
    OpenSelector,
    #[error("Usernames can't contain spaces or null characters")]
    BadUserName,
    #[error("A user can only be defined once")]
    DuplicateUser,
}

/// It displays as fit for a log, where even a mistyped password must not show.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{fault}", self.naming())]
pub struct BadRule {
    pub fault: Fault,
    /// The rule, with any password taken out.
    shown: String,
}

impl BadRule {
    pub(super) fn new(fault: Fault, rule: &[u8]) -> Self {
        let is_secret = |byte: &u8| b"><#!".contains(byte);
        let starts_word = |at: usize| at == 0 || is_space(&rule[at - 1]) || rule[at - 1] == b'(';
        let shown = match (0..rule.len()).find(|at| is_secret(&rule[*at]) && starts_word(*at)) {
            Some(at) => format!("{}(redacted)", quoted(&rule[..=at])),
            None => quoted(rule).into_owned(),
        };
        Self { fault, shown }
    }

    fn naming(&self) -> String {
        match self.fault {
            Fault::UnknownName => format!("Error in applying operation '{}': ", self.shown),
            Fault::DuplicateUser => format!("Duplicate user '{}' found: ", self.shown),
            _ => String::new(),
        }
    }
}

impl fmt::Debug for BadRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<BadRule> for Error {
    /// The reply to ACL SETUSER.
    fn from(BadRule { fault, shown }: BadRule) -> Self {
        Self::from(match fault {
            Fault::BadUserName => format!("ERR {fault}"),
            Fault::OpenSelector => format!("ERR {fault} starting at '{shown}'."),
            _ => format!("ERR Error in ACL SETUSER modifier '{shown}': {fault}"),
        })
    }
}

/// What would break a rule or a name in two, in a file.
pub(super) fn is_space(byte: &u8) -> bool {
    matches!(byte, 0 | b'\t'..=b'\r' | b' ')
}

/// Makes one rule of a selector that is spread over several words.
pub(super) fn group<'a>(
    words: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<Vec<u8>>, BadRule> {
    let (mut words, mut rules) = (words.into_iter(), Vec::new());
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while first.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(|| BadRule::new(Fault::OpenSelector, first))?);
        }
        rules.push(rule);
    }
    Ok(rules)
}
