//! Tests through the module's public face, on small files in temporary directories.

mod files;
mod flags;
mod get_set;
mod mutation;
mod rewrite;
mod table;

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{Config, ConfigError, Loaded, SetError, command_line};

fn call(args: &[&str], stdin: &[u8]) -> Result<Loaded, ConfigError> {
    command_line::load(["shardkeep"].iter().chain(args).map(OsString::from), stdin)
}

fn from_flags(args: &[&str]) -> Config {
    call(args, b"").unwrap().config
}

fn from_text(text: impl AsRef<[u8]>) -> Config {
    call(&["-"], text.as_ref()).unwrap().config
}

fn error_in(text: impl AsRef<[u8]>) -> String {
    call(&["-"], text.as_ref()).unwrap_err().to_string()
}

fn get(config: &Config, name: &str) -> String {
    let [(_, value)] = &config.get(&[name.as_bytes()])[..] else { panic!("no single {name}") };
    String::from_utf8(value.clone()).unwrap()
}

fn set(config: &Config, pairs: &[(&str, &str)]) -> Result<Config, SetError> {
    let pairs: Vec<_> =
        pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    config.with_changes(&pairs, true)
}

/// A temporary directory, for which `$DIR` stands in the texts that go in and out.
struct Site {
    dir: PathBuf,
    _cleanup: TempDir,
}

impl Site {
    fn with(files: &[(&str, &str)]) -> Self {
        let temp = TempDir::new().unwrap();
        let site = Self { dir: temp.path().canonicalize().unwrap(), _cleanup: temp };
        for (name, text) in files {
            let path = site.dir.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text.replace("$DIR", site.dir.to_str().unwrap())).unwrap();
        }
        site
    }

    /// Loads `main.conf`, and then `flags`.
    fn load(&self, flags: &[&str]) -> Result<Config, String> {
        let file = self.dir.join("main.conf");
        let loaded = call(&[&[file.to_str().unwrap()], flags].concat(), b"");
        loaded.map(|loaded| loaded.config).map_err(|error| self.masked(&error.to_string()))
    }

    fn read(&self, name: &str) -> String {
        self.masked(&fs::read_to_string(self.dir.join(name)).unwrap())
    }

    fn masked(&self, text: &str) -> String {
        text.replace(self.dir.to_str().unwrap(), "$DIR")
    }
}
