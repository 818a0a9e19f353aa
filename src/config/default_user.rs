//! The one `user` line that is harmless.
//!
//! Redis's CONFIG REWRITE adds a line for the default user to every file it touches. As long as
//! that line allows everything and repeats `requirepass`, it says nothing new.

use sha2::{Digest, Sha256};

use super::values::Password;

const HASH_DIGITS: usize = 64;

/// Whether `text` starts with `#` and a password's SHA-256 in hex.
pub(super) fn starts_with_hash(text: &[u8]) -> bool {
    let digits = text.strip_prefix(b"#").and_then(|rest| rest.get(..HASH_DIGITS));
    digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

/// A default user that may do everything.
pub(super) struct DefaultUser {
    /// Empty under `nopass`.
    password_hashes: Vec<Vec<u8>>,
}

impl DefaultUser {
    /// Returns `None` for any other user, and for any restriction.
    pub fn parse(words: &[Vec<u8>]) -> Option<Self> {
        let (_, rules) = words.split_first().filter(|(user, _)| *user == b"default")?;
        let (mut on, mut keys, mut commands, mut nopass) = (false, false, false, false);
        let mut password_hashes = Vec::new();
        for rule in rules {
            match &rule.to_ascii_lowercase()[..] {
                b"on" => on = true,
                b"~*" | b"allkeys" => keys = true,
                b"+@all" | b"allcommands" => commands = true,
                b"nopass" => nopass = true,
                // Redis 6.0 knew no channel rules, so their absence is no restriction.
                b"&*" | b"allchannels" | b"alldbs" => {}
                b"sanitize-payload" | b"skip-sanitize-payload" => {}
                [b'#', digits @ ..] => password_hashes.push(digits.to_vec()),
                [b'>', ..] => password_hashes.push(hash(&rule[1..])),
                _ => return None,
            }
        }
        let unrestricted = on && keys && commands && nopass == password_hashes.is_empty();
        unrestricted.then_some(Self { password_hashes })
    }

    /// Whether `requirepass` alone keeps out everyone whom this line keeps out, and accepts every
    /// password that it names.
    pub fn is_covered_by(&self, requirepass: Option<&Password>) -> bool {
        let required = requirepass.map(|password| hash(password.as_bytes()));
        self.password_hashes.iter().all(|hash| Some(hash) == required.as_ref())
    }
}

fn hash(password: &[u8]) -> Vec<u8> {
    format!("{:x}", Sha256::digest(password)).into()
}
