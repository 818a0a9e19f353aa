//! CONFIG GET and CONFIG SET.

use shardkeep_resp::glob_match;

use super::directive::{Access, Directive};
use super::error::{SetError, printable};
use super::settings::Config;
use super::table;

impl Config {
    /// Each name or alias that matches one of `patterns` in any case, once, with its value.
    pub fn get(&self, patterns: &[&[u8]]) -> Vec<(&'static str, Vec<u8>)> {
        let patterns: Vec<_> =
            patterns.iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
        let is_wanted = |name: &[u8], directive: &Directive| {
            patterns.iter().any(|p| p == name || (!directive.hidden && glob_match(p, name)))
        };
        table::names()
            .filter(|(_, directive)| directive.access != Access::FileOnly)
            .filter(|(name, directive)| is_wanted(name.as_bytes(), directive))
            .map(|(name, directive)| (name, directive.value(self)))
            .collect()
    }

    /// These settings with every `(name, value)` of `pairs` applied. Touches the disk only to check
    /// a new `dir`.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        client_is_local: bool,
    ) -> Result<Config, SetError> {
        // As in Redis, a bad name is reported before any bad value.
        let mut changes = Vec::new();
        for (given, value) in pairs {
            let (name, directive) = self.settable(given, client_is_local)?;
            if changes.iter().any(|(earlier, _, _)| *earlier == name) {
                return Err(SetError::Duplicate { name: printable(given) });
            }
            changes.push((name, directive, value));
        }
        let mut config = self.clone();
        for (name, directive, value) in changes {
            if let Err(cause) = directive.store(&mut config, value) {
                return Err(SetError::BadValue { name: name.into(), cause });
            }
            if let Some(feature) = directive.missing_feature(&config) {
                return Err(SetError::Unsupported { name: name.into(), feature });
            }
            if name == "dir" {
                config.resolve_dir().map_err(SetError::BadDir)?;
            }
            // An empty value that stays empty must not take away passwords that ACL SETUSER gave.
            if name == "requirepass" && (self.requirepass.is_some() || !value.is_empty()) {
                config.users.set_default_password(Some(*value).filter(|it| !it.is_empty()));
            }
        }
        Ok(config)
    }

    /// Whether a directive's value must be kept out of logs.
    pub fn is_secret(name: &[u8]) -> bool {
        table::find(name).is_some_and(|(_, directive)| directive.secret)
    }

    fn settable(
        &self,
        given: &[u8],
        client_is_local: bool,
    ) -> Result<(&'static str, &'static Directive), SetError> {
        let name = printable(given);
        let Some(found @ (_, directive)) = table::find(given) else {
            return Err(SetError::Unknown { name });
        };
        match directive.access {
            Access::Settable => Ok(found),
            Access::Protected if self.enable_protected_configs.allows(client_is_local) => Ok(found),
            Access::Protected => Err(SetError::Protected { name }),
            Access::Immutable => Err(SetError::Immutable { name }),
            Access::FileOnly => Err(SetError::Unknown { name }),
        }
    }
}
