//! Keeps two servers from using the same data files.
//!
//! The lock is one byte of the directory itself, chosen by the file's name. So it leaves nothing
//! behind, works in a read-only directory, ends with the process, and lets servers with different
//! file names share a directory, as Redis servers often do.

use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::fcntl::{FcntlArg, fcntl};
use sha2::{Digest, Sha256};

use super::Exclusive;

pub struct DirLock {
    dir: PathBuf,
    name: String,
    file: Exclusive<File>,
}

fn byte(name: &str, kind: libc::c_int) -> libc::flock {
    let [a, b, c, d, ..] = <[u8; 32]>::from(Sha256::digest(name));
    libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: u32::from_le_bytes([a, b, c, d]).into(),
        l_len: 1,
        l_pid: 0,
    }
}

fn has_other_holder(dir: &File, name: &str) -> nix::Result<bool> {
    let mut other = byte(name, libc::F_WRLCK);
    fcntl(dir, FcntlArg::F_OFD_GETLK(&mut other))?;
    Ok(other.l_type != libc::F_UNLCK as libc::c_short)
}

impl DirLock {
    pub fn take(dir: &Path, name: &str) -> anyhow::Result<Self> {
        let file = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
        // A directory can only be locked for reading, so take that and then look for other holders.
        let locked = fcntl(&file, FcntlArg::F_OFD_SETLK(&byte(name, libc::F_RDLCK)));
        match locked.and_then(|_| has_other_holder(&file, name)) {
            Ok(true) => bail!(
                "{} is locked by another server, which uses {name} there: stop it, or choose another `dir`",
                dir.display()
            ),
            Ok(false) => {}
            Err(error) => tracing::warn!(
                "{} cannot be locked against a second server: {error}",
                dir.display()
            ),
        }
        Ok(Self { dir: dir.to_owned(), name: name.to_owned(), file: Exclusive::new(file) })
    }

    /// Whether any server holds that lock, this one included.
    pub fn is_held(dir: &Path, name: &str) -> bool {
        File::open(dir).is_ok_and(|dir| has_other_holder(&dir, name).unwrap_or(false))
    }

    pub fn covers(&self, dir: &Path, name: &str) -> bool {
        self.dir == dir && self.name == name
    }

    /// Whether the directory that it locks has been removed or replaced. It blocks on the disk.
    pub fn is_stale(&self) -> bool {
        let identity = |it: Metadata| (it.dev(), it.ino());
        self.file.metadata().map(identity).ok() != self.dir.metadata().map(identity).ok()
    }
}
