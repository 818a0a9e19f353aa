//! The files of an AOF that Redis or Valkey wrote, and the durable steps of taking it over.
//!
//! | Step                                                    | A start after it loads |
//! |---------------------------------------------------------|------------------------|
//! | a single file gets a manifest of Redis's kind           | the originals          |
//! | that manifest is copied into `taking-over/`             | the originals          |
//! | our base and segments are made, under a higher number   | the originals          |
//! | our manifest replaces theirs                            | our log                |
//! | the originals follow, and it is renamed `original-<ms>` | our log                |
//!
//! Until the fourth step Redis itself can still start on the directory.

use std::path::{Path, PathBuf};

use shardkeep_disk::DiskError;
use shardkeep_resp::{parse_i64, split_words};

use crate::{Damage, Generation, LogDir, LogError, Manifest};

const PENDING_DIR: &str = "taking-over";

/// A line of Redis's manifest.
struct Listed {
    name: String,
    /// `b` for the base, `i` for an increment, and `h` for a file that is no longer needed.
    kind: u8,
}

fn parse_line(line: &[u8]) -> Option<Listed> {
    let words = split_words(line).ok()?;
    let field = |name: &[u8]| {
        words.chunks_exact(2).find(|pair| pair[0].eq_ignore_ascii_case(name)).map(|pair| &pair[1])
    };
    parse_i64(field(b"seq")?)?;
    let name = String::from_utf8(field(b"file")?.clone()).ok()?;
    let &[kind @ (b'b' | b'i' | b'h')] = field(b"type")?.as_slice() else { return None };
    (Path::new(&name).file_name()? == name.as_str()).then_some(Listed { name, kind })
}

fn parse_manifest(path: &Path, bytes: &[u8]) -> Result<Vec<Listed>, LogError> {
    let (mut offset, mut files) = (0, Vec::new());
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        if !matches!(line.trim_ascii(), [] | [b'#', ..]) {
            let damaged = || LogError::damaged(path, offset, Damage::ManifestLine);
            files.push(parse_line(line).ok_or_else(damaged)?);
        }
        offset += line.len() as u64;
    }
    Ok(files)
}

/// A manifest of Redis's kind, for an AOF that is only this file.
pub(crate) fn manifest_of_base(name: &[u8], sequence: u64) -> Vec<u8> {
    format!("file \"{}\" seq {sequence} type b\n", name.escape_ascii()).into_bytes()
}

impl LogDir {
    /// Where Redis kept its whole AOF before 7.0.
    pub fn single_file_path(&self) -> PathBuf {
        self.path().with_file_name(self.prefix())
    }

    /// The files of a foreign manifest, in the order in which they load.
    pub fn foreign_files(&self) -> Result<Vec<PathBuf>, LogError> {
        let path = self.manifest_path();
        let mut files = parse_manifest(&path, &self.disk().read(&path)?.unwrap_or_default())?;
        files.retain(|file| file.kind != b'h');
        files.sort_by_key(|file| file.kind != b'b');
        let locate = |file: &Listed| {
            let path = self.path().join(&file.name);
            self.locate(&file.name)?.ok_or(LogError::Missing { path })
        };
        files.iter().map(locate).collect()
    }

    /// A single file that a manifest names may not have been moved into the directory yet.
    fn locate(&self, name: &str) -> Result<Option<PathBuf>, DiskError> {
        let outside = (name == self.prefix()).then(|| self.single_file_path());
        for path in [self.path().join(name)].into_iter().chain(outside) {
            if self.disk().open(&path)?.is_some() {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    /// Makes ready for a log of ours beside the foreign one, and returns its first generation.
    pub fn begin_takeover(&self) -> Result<Generation, LogError> {
        let (disk, path) = (self.disk(), self.manifest_path());
        disk.create_dir(self.path())?;
        disk.sync_parent(self.path())?;
        let bytes =
            disk.read(&path)?.unwrap_or_else(|| manifest_of_base(self.prefix().as_bytes(), 1));
        // Written even if it is there: it must be durable before any file of ours is.
        disk.replace(&path, &bytes)?;
        disk.replace(&self.create_subdir(PENDING_DIR)?.join(self.manifest_name()), &bytes)?;

        // Files of an earlier attempt do not count, so that this one replaces them.
        let listed = parse_manifest(&path, &bytes)?;
        let is_theirs =
            |name: &str| name.ends_with(".aof") || listed.iter().any(|file| file.name == name);
        let theirs = self.data_files()?.into_iter().filter(|(name, _)| is_theirs(name));
        Ok(theirs.map(|(_, generation)| generation).max().unwrap_or_default().next())
    }

    /// Moves the originals of a takeover aside, if that is still to do, and returns where to.
    /// `manifest` must be durable.
    pub fn finish_takeover(&self, manifest: &Manifest) -> Result<Option<PathBuf>, DiskError> {
        let (disk, pending) = (self.disk(), self.path().join(PENDING_DIR));
        if !disk.list(self.path())?.iter().any(|name| name == PENDING_DIR) {
            return Ok(None);
        }
        let copy = disk.read(&pending.join(self.manifest_name()))?.unwrap_or_default();
        let listed = copy.split(|byte| *byte == b'\n').filter_map(parse_line).map(|file| file.name);
        let strays = self.data_files()?.into_iter().map(|(name, _)| name);
        let (ours, moved) = (self.base_path(manifest.base.generation), disk.list(&pending)?);
        for name in listed.chain(strays.filter(|name| name.ends_with(".aof"))) {
            let Some(path) = self.locate(&name)? else { continue };
            if path == ours || moved.contains(&name) {
                continue;
            }
            match disk.rename(&path, &pending.join(name)) {
                // It may be on another file system. It is just as safe where it is.
                Err(_) if path == self.single_file_path() => {}
                other => other?,
            }
        }
        disk.sync_dir(&pending)?;
        let aside = self.path().join(self.unused_name("original", manifest.clock_ms)?);
        disk.rename(&pending, &aside)?;
        disk.sync_dir(self.path())?;
        disk.sync_parent(self.path())?;
        Ok(Some(aside))
    }
}
