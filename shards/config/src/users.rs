//! Where the users come from: `user` lines or the ACL file, and `requirepass`.

use std::fs::{self, File};
use std::path::PathBuf;

use shardkeep_commands::acl::{Definitions, Users};

use super::error::{AclFileError, ConfigError, Origin, Problem, printable};
use super::rewrite::replace_file;
use super::settings::Config;
use super::text;
use super::values::Password;

const HASH_DIGITS: usize = 64;

/// Whether `text` starts with `#` and a password's SHA-256 in hex.
pub(super) fn starts_with_hash(text: &[u8]) -> bool {
    let digits = text.strip_prefix(b"#").and_then(|rest| rest.get(..HASH_DIGITS));
    digits.is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

pub(super) struct UserLine {
    pub name: Vec<u8>,
    pub rules: Vec<Vec<u8>>,
    pub origin: Origin,
}

impl Config {
    pub(super) fn default_password(&self) -> Option<&[u8]> {
        self.requirepass.as_ref().map(Password::as_bytes)
    }

    /// It needs all other settings to be final.
    pub(super) fn define_users(&mut self, lines: &[UserLine]) -> Result<(), ConfigError> {
        let mut definitions = Definitions::new(self.acl_pubsub_default);
        for UserLine { name, rules, origin } in lines {
            if self.aclfile.is_some() {
                return Err(origin.error(Problem::UsersInTwoPlaces));
            }
            let added = definitions.add(name, rules.iter().map(Vec::as_slice));
            added.map_err(|cause| origin.error(Problem::BadUser(cause)))?;
        }
        self.users = definitions.finish(self.default_password());
        Ok(())
    }

    fn acl_path(&self) -> Option<PathBuf> {
        self.aclfile.as_ref().map(|path| self.dir.join(path))
    }

    /// The users that `aclfile` defines, if it is set. Blocks on the disk.
    pub fn read_acl_file(&self) -> Result<Option<Users>, AclFileError> {
        let Some(path) = self.acl_path() else { return Ok(None) };
        let text = match File::open(&path).and_then(text::read) {
            Ok(text) => text,
            Err(cause) => return Err(AclFileError::Unreadable { path, cause }),
        };
        match Definitions::parse(&text, self.acl_pubsub_default) {
            Ok(definitions) => Ok(Some(definitions.finish(self.default_password()))),
            Err((line, cause)) => Err(AclFileError::Invalid { path, line, cause }),
        }
    }

    /// Replaces `aclfile`, if it is set, all at once. Blocks on the disk.
    pub fn write_acl_file(&self) -> Result<(), AclFileError> {
        let Some(path) = self.acl_path() else { return Ok(()) };
        let text = self.users.to_file();
        let text =
            text.map_err(|user| AclFileError::Unspellable { user: printable(user.name()) })?;
        // Behind a symbolic link it is the target that changes.
        let path = fs::canonicalize(&path).unwrap_or(path);
        replace_file(&path, &text).map_err(|cause| AclFileError::Unwritable { path, cause })
    }
}
