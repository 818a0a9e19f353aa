//! Keeps two servers from using the same data files.
//!
//! The lock is one byte of the directory itself, chosen by the file's name. So it leaves nothing
//! behind, works in a read-only directory, ends with the process, and lets servers with different
//! file names share a directory, as Redis servers often do.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::fcntl::{FcntlArg, fcntl};
use sha2::{Digest, Sha256};

pub struct DirLock {
    path: PathBuf,
    _dir: File,
}

impl DirLock {
    pub fn take(dir: &Path, name: &str) -> anyhow::Result<Self> {
        let file = File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?;
        let [a, b, c, d, ..] = <[u8; 32]>::from(Sha256::digest(name));
        let byte = |kind| libc::flock {
            l_type: kind as libc::c_short,
            l_whence: libc::SEEK_SET as libc::c_short,
            l_start: u32::from_le_bytes([a, b, c, d]).into(),
            l_len: 1,
            l_pid: 0,
        };
        // A directory can only be locked for reading, so take that and then look for other holders.
        let mut other = byte(libc::F_WRLCK);
        let locked = fcntl(&file, FcntlArg::F_OFD_SETLK(&byte(libc::F_RDLCK)));
        match locked.and_then(|_| fcntl(&file, FcntlArg::F_OFD_GETLK(&mut other))) {
            Ok(_) if other.l_type != libc::F_UNLCK as libc::c_short => {
                bail!(
                    "{} is locked by another server, which uses {name} there: stop it, or choose another `dir`",
                    dir.display()
                )
            }
            Ok(_) => {}
            Err(error) => tracing::warn!(
                "{} cannot be locked against a second server: {error}",
                dir.display()
            ),
        }
        Ok(Self { path: dir.join(name), _dir: file })
    }

    pub fn covers(&self, dir: &Path, name: &str) -> bool {
        self.path == dir.join(name)
    }
}
