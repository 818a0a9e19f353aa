//! The command that starts a server on a restored directory, from wherever it is typed.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf, absolute};

use shardkeep_config::Config;

use crate::source::{Names, resolve_in};

pub struct StartCommand<'a> {
    pub into: &'a Path,
    pub names: &'a Names,
    /// If the command line gave it.
    pub backup_dir: Option<PathBuf>,
}

impl StartCommand<'_> {
    pub fn with(self, config: &Config) -> anyhow::Result<String> {
        // These would otherwise be looked for in the new `dir`.
        let in_dir = [
            ("backup-dir", self.backup_dir.as_ref().or(config.backup_dir.as_ref())),
            ("aclfile", config.aclfile.as_ref()),
            ("tls-cert-file", config.tls_cert_file.as_ref()),
            ("tls-key-file", config.tls_key_file.as_ref()),
            ("tls-client-cert-file", config.tls_client_cert_file.as_ref()),
            ("tls-client-key-file", config.tls_client_key_file.as_ref()),
            ("tls-ca-cert-file", config.tls_ca_cert_file.as_ref()),
            ("tls-ca-cert-dir", config.tls_ca_cert_dir.as_ref()),
            ("logfile", config.logfile.as_ref()),
            ("pidfile", config.pidfile.as_ref()),
            ("unixsocket", config.unixsocket.as_ref()),
        ];
        let mut flags = vec![("dir", self.into.into())];
        for (name, path) in in_dir {
            let is_given = name == "backup-dir" && self.backup_dir.is_some();
            let path = path.filter(|path| is_given || path.is_relative());
            flags.extend(path.map(|path| (name, resolve_in(&config.dir, path).into())));
        }
        quote(config.file.as_ref().map(absolute).transpose()?, flags)
    }

    pub fn without_config(self) -> anyhow::Result<String> {
        let mut flags =
            vec![("dir", self.into.into()), ("dbfilename", (&self.names.dbfilename).into())];
        if let Some(dir) = self.backup_dir {
            flags.extend([("appendonly", "yes".into()), ("backup-dir", dir.into())]);
        }
        quote(None, flags)
    }
}

fn quote(file: Option<PathBuf>, flags: Vec<(&str, OsString)>) -> anyhow::Result<String> {
    let beside = std::env::current_exe().map(|admin| admin.with_file_name("shardkeep"));
    let program = beside.ok().filter(|path| path.exists()).unwrap_or("shardkeep".into());
    let flags = flags.into_iter().flat_map(|(name, value)| [format!("--{name}").into(), value]);
    let words: Vec<OsString> =
        [program].into_iter().chain(file).map(Into::into).chain(flags).collect();
    let line = shlex::bytes::try_join(words.iter().map(|word| word.as_bytes()))?;
    Ok(String::from_utf8_lossy(&line).into_owned())
}
