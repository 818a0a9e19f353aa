//! The folder in the user's cache that holds fetched programs.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

pub(crate) type Fetched<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Returns the cached item `name`, first having `fetch` create it if it is not there.
///
/// `fetch` gets a path to create inside an empty scratch folder. The item is renamed into place,
/// so one that exists is whole, and a file lock keeps parallel tests from fetching it twice.
pub(crate) fn cached(name: &str, fetch: impl FnOnce(&Path) -> Fetched) -> PathBuf {
    let dir = cache_dir();
    let item = dir.join(name);
    let fetch_once = || -> Fetched {
        fs::create_dir_all(&dir)?;
        let lock = File::create(dir.join(format!(".{name}.lock")))?;
        lock.lock()?;
        if !item.exists() {
            let scratch = tempfile::tempdir_in(&dir)?;
            let staged = scratch.path().join(name);
            fetch(&staged)?;
            fs::rename(&staged, &item)?;
        }
        Ok(())
    };
    if !item.exists()
        && let Err(error) = fetch_once()
    {
        panic!("cannot fetch {name}: {error}\nFix that, or provide it as {}", item.display());
    }
    item
}

fn cache_dir() -> PathBuf {
    env::var_os("XDG_CACHE_HOME")
        .filter(|dir| !dir.is_empty())
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .expect("set HOME or XDG_CACHE_HOME: the tests keep real Redis servers there")
        .join("shardkeep-peers")
}

/// Runs a program to its end and returns what it printed.
pub(crate) fn run(command: &mut Command) -> Fetched<String> {
    let output = command.output().map_err(|error| format!("{command:?}: {error}"))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{command:?}: {}\n{complaint}", output.status).into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The first path at or below `dir` that `wanted` accepts.
pub(crate) fn find(dir: &Path, wanted: &impl Fn(&Path) -> bool) -> Option<PathBuf> {
    fs::read_dir(dir).ok()?.flatten().map(|entry| entry.path()).find_map(|path| {
        if path.is_dir() { find(&path, wanted) } else { wanted(&path).then_some(path) }
    })
}
