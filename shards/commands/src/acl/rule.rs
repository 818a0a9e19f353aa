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
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

/// It displays as fit for a log, where even a mistyped password must not show.
#[derive(Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}{fault}", self.naming())]
pub struct BadRule {
    pub fault: Fault,
    /// The rule, with any password taken out.
    shown: String,
    /// How a log names the word that is at fault.
    culprit: Option<String>,
}

impl BadRule {
    pub(super) fn new(fault: Fault, rule: &[u8]) -> Self {
        let is_secret = |byte: &u8| b"><#!".contains(byte);
        let starts_word = |at: usize| at == 0 || is_space(&rule[at - 1]) || rule[at - 1] == b'(';
        let shown = match (0..rule.len()).find(|at| is_secret(&rule[*at]) && starts_word(*at)) {
            Some(at) => format!("{}(redacted)", quoted(&rule[..=at])),
            None => quoted(rule).into_owned(),
        };
        Self { fault, shown, culprit: None }
    }

    /// `word` is the user's rule at `place`, counted from 1, or a part of that rule.
    pub(super) fn at(self, place: usize, word: &[u8]) -> Self {
        let culprit = match word {
            [b'>' | b'<' | b'#' | b'!', ..] => format!("'{}(redacted)'", char::from(word[0])),
            _ if is_like_a_rule(word) => format!("'{}'", quoted(word)),
            _ => format!("{place} (not shown: it may be a password without its '>')"),
        };
        Self { culprit: Some(culprit), ..self }
    }

    fn naming(&self) -> String {
        match (self.fault, &self.culprit) {
            (_, Some(culprit)) => format!("Error in applying operation {culprit}: "),
            (Fault::OpenSelector, _) => format!("Error in the selector at '{}': ", self.shown),
            (Fault::DuplicateUser, _) => format!("Duplicate user '{}' found: ", self.shown),
            _ => String::new(),
        }
    }
}

/// Whether a word starts as a rule does, or is a keyword that is mistyped or out of place.
fn is_like_a_rule(word: &[u8]) -> bool {
    const SIGNS: &[&str] = &["+", "-", "~", "%", "&", "db=", "db+", "db-"];
    const STEMS: &[&str] = &[
        "allk", "allch", "allco", "alld", "clearsel", "nocom", "nopas", "reset", "sanit", "skip-",
    ];
    let lower = word.to_ascii_lowercase();
    let starts_with = |starts: &[&str]| starts.iter().any(|it| lower.starts_with(it.as_bytes()));
    let is_plain = lower.iter().all(|byte| byte.is_ascii_lowercase() || b"-_".contains(byte));
    starts_with(SIGNS) || matches!(&lower[..], b"on" | b"off") || (is_plain && starts_with(STEMS))
}

impl fmt::Debug for BadRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<BadRule> for Error {
    /// The reply to ACL SETUSER.
    fn from(BadRule { fault, shown, .. }: BadRule) -> Self {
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
