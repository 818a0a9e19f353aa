//! One user: how it logs in, and what it may do.

use sha2::{Digest, Sha256};
use shardkeep_resp::Args;
use subtle::{Choice, ConstantTimeEq};

use super::rule::{self, BadRule, Fault, is_space};
use super::selector::{Channels, Denial, Reason, Selector};
use crate::{Command, quoted};

/// A password's SHA-256 in lower-case hex.
type Hash = [u8; 64];

#[derive(Clone, PartialEq, Eq)]
pub struct User {
    name: Vec<u8>,
    /// Tells it from an earlier user of the same name, which was deleted.
    pub(super) serial: u64,
    is_on: bool,
    /// `None` is `nopass`.
    passwords: Option<Vec<Hash>>,
    /// Only kept to be shown: RESTORE checks every payload.
    skips_sanitizing: bool,
    /// The first holds the rules that stand outside parentheses.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

fn hash(password: &[u8]) -> Hash {
    let hex = format!("{:x}", Sha256::digest(password));
    hex.as_bytes().try_into().expect("32 bytes are 64 digits")
}

fn parse_hash(digits: &[u8]) -> Result<Hash, Fault> {
    let is_hex = digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    digits.try_into().ok().filter(|_| is_hex).ok_or(Fault::BadHash)
}

impl User {
    /// It cannot log in, and may run nothing.
    pub fn new(name: &[u8], channels: Channels) -> Self {
        Self {
            name: name.into(),
            serial: 0,
            is_on: false,
            passwords: Some(Vec::new()),
            skips_sanitizing: false,
            selectors: vec![Selector::new(channels)],
            is_unrestricted: false,
        }
    }

    pub(super) fn with_rules<'a>(
        mut self,
        words: impl IntoIterator<Item = &'a [u8]>,
        channels: Channels,
    ) -> Result<Self, BadRule> {
        if self.name.iter().any(is_space) {
            return Err(BadRule::new(Fault::BadUserName, b""));
        }
        for (rule, place) in rule::group(words)?.iter().zip(1..) {
            let applied = match &rule[..] {
                [b'(', inner @ .., b')'] => self.add_selector(inner, channels),
                _ => self.apply(rule, channels).map_err(|fault| (fault, &rule[..])),
            };
            applied.map_err(|(fault, word)| BadRule::new(fault, rule).at(place, word))?;
        }
        self.is_unrestricted = self.selectors.iter().any(Selector::allows_everything);
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], channels: Channels) -> Result<(), Fault> {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            b"on" => self.is_on = true,
            b"off" => self.is_on = false,
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"nopass" => self.passwords = None,
            b"resetpass" => self.passwords = Some(Vec::new()),
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self { serial: self.serial, ..Self::new(&self.name, channels) },
            [b'>', ..] => self.add_password(hash(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    /// An error has the word that is at fault.
    fn add_selector<'a>(
        &mut self,
        rules: &'a [u8],
        channels: Channels,
    ) -> Result<(), (Fault, &'a [u8])> {
        let mut selector = Selector::new(channels);
        for word in rules.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
            selector.apply(word).map_err(|fault| (fault, word))?;
        }
        self.selectors.push(selector);
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Fault> {
        let passwords = self.passwords.as_mut().filter(|passwords| passwords.contains(&hash));
        passwords.ok_or(Fault::NoSuchPassword)?.retain(|other| *other != hash);
        Ok(())
    }

    /// Makes `password` the only one, or with `None` lets any pass.
    pub(super) fn set_password(&mut self, password: Option<&[u8]>) {
        self.passwords = password.map(|password| vec![hash(password)]);
    }

    /// Takes as long for a near miss as for any other, and for a missing user.
    pub(super) fn admits(user: Option<&Self>, password: &[u8]) -> bool {
        let given = hash(password);
        let known = user.map_or(&[[0; 64]][..], Self::password_hashes);
        let matches = known.iter().fold(Choice::from(0), |any, it| any | it.ct_eq(&given));
        user.is_some_and(|user| user.is_on && (bool::from(matches) || user.takes_any_password()))
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn takes_any_password(&self) -> bool {
        self.passwords.is_none()
    }

    /// Whether a connection can be this user without AUTH.
    pub fn is_open(&self) -> bool {
        self.is_on && self.takes_any_password()
    }

    /// Whether [`Self::check_in`] passes everything.
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    /// As [`Self::check_in`], whichever database is selected.
    #[inline]
    pub fn check<'a>(&self, command: &Command, args: Args<'a>) -> Result<(), Denial<'a>> {
        self.check_selectors(None, command, args)
    }

    /// For a command line that is sent while `db` is selected.
    #[inline]
    pub fn check_in<'a>(
        &self,
        db: u32,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        self.check_selectors(Some(db), command, args)
    }

    #[inline]
    fn check_selectors<'a>(
        &self,
        db: Option<u32>,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        let mut furthest = None;
        for selector in &self.selectors {
            match selector.check(db, command, args) {
                Ok(()) => return Ok(()),
                Err(denial) => {
                    furthest = furthest.max(Some((denial.reason != Reason::Database, denial)))
                }
            }
        }
        Err(furthest.expect("a user has a selector").1)
    }

    /// Whether this command line may also read keys that it does not name, in each database in which
    /// it may run.
    pub(crate) fn may_read_any_key(&self, command: &Command, args: Args<'_>) -> bool {
        let allowing = self.selectors.iter().filter(|it| it.check(None, command, args).is_ok());
        let readers = allowing.clone().filter(|it| it.reads_every_key());
        let is_covered =
            |it: &Selector| readers.clone().any(|by| by.databases.include(&it.databases));
        readers.clone().next().is_some() && allowing.clone().all(is_covered)
    }

    pub fn may_listen(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(name, is_pattern))
    }

    /// Says what is missing, but names no key or channel.
    pub fn explain(&self, denial: Denial<'_>) -> String {
        match denial.reason {
            Reason::Key | Reason::Channel => {
                format!("No permissions to access a {}", denial.reason.as_str())
            }
            Reason::Database => "No permissions to access database".into(),
            _ => self.explain_fully(denial),
        }
    }

    pub fn explain_fully(&self, Denial { reason, object, .. }: Denial<'_>) -> String {
        let verb = if reason == Reason::Command { "run" } else { "access" };
        let (name, object, noun) = (quoted(&self.name), quoted(object), reason.as_str());
        match reason {
            Reason::Database => format!("User {name} has no permissions to {verb} {noun} {object}"),
            _ => format!("User {name} has no permissions to {verb} the '{object}' {noun}"),
        }
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_on { "on" } else { "off" }];
        flags.extend(self.takes_any_password().then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub fn password_hashes(&self) -> &[Hash] {
        self.passwords.as_deref().unwrap_or_default()
    }

    /// The first holds the rules that stand outside parentheses.
    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// `user`, its name, and the rules that make it anew.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut words = vec![b"user".into(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes().iter().map(|hash| [b"#", &hash[..]].concat()));
        words.extend(self.selectors[0].rules());
        let enclose = |it: &Selector| [b"(", &it.rules().join(&b' ')[..], b")"].concat();
        words.extend(self.selectors[1..].iter().map(enclose));
        words
    }

    /// As in ACL LIST and in an ACL file.
    pub fn line(&self) -> Vec<u8> {
        self.words().join(&b' ')
    }
}
