//! The AOF's files, read from outside as docs/formats.md describes them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use shardkeep_testkit::Server;

use super::contains;

pub fn aof_dir(server: &Server) -> PathBuf {
    server.dir().join("appendonlydir")
}

pub fn file_name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

/// What `dir` holds with a name that starts and ends as given.
pub fn entries(dir: &Path, prefix: &str, suffix: &str) -> Vec<PathBuf> {
    let all = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| file_name(path).starts_with(prefix) && file_name(path).ends_with(suffix))
        .collect()
}

/// The name and content of each file directly in `dir`.
pub fn contents(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let files = entries(dir, "", "").into_iter().filter(|path| path.is_file());
    files.map(|path| (file_name(&path).to_owned(), fs::read(&path).unwrap())).collect()
}

#[track_caller]
pub fn base(server: &Server) -> PathBuf {
    let mut bases = entries(&aof_dir(server), "appendonly.aof.", ".base.rdb");
    assert_eq!(bases.len(), 1, "{bases:?}");
    bases.remove(0)
}

pub struct Segment {
    pub path: PathBuf,
    bytes: Vec<u8>,
}

impl Segment {
    /// A shard's segment of the newest generation.
    pub fn newest(server: &Server, shard: usize) -> Self {
        let generation = |path: &PathBuf| file_name(path).rsplit('.').nth(2)?.parse::<u64>().ok();
        let all = entries(&aof_dir(server), "appendonly.aof.", &format!(".{shard}.log"));
        let path = all.into_iter().max_by_key(generation).expect("the shard has a segment");
        Self { bytes: fs::read(&path).unwrap(), path }
    }

    /// Where each frame lies. Space reserved for later frames may follow the last.
    pub fn frames(&self) -> Vec<Range<usize>> {
        let line_at = |start: usize| {
            let line = self.bytes[start..].split_inclusive(|&byte| byte == b'\n').next();
            str::from_utf8(line.unwrap()).unwrap()
        };
        let mut frames = Vec::new();
        let mut start = line_at(0).len();
        while self.bytes[start..].starts_with(b"#F ") {
            let header = line_at(start);
            let body_len: usize = header.split(' ').nth(5).unwrap().parse().unwrap();
            let end = start + header.len() + body_len;
            frames.push(start..end);
            start = end;
        }
        frames
    }

    /// The last frame that mentions `text`.
    #[track_caller]
    pub fn frame_with(&self, text: &str) -> Range<usize> {
        let found = self.frames().into_iter().rfind(|at| contains(&self.bytes[at.clone()], text));
        found.unwrap_or_else(|| panic!("no frame of {} mentions {text}", self.path.display()))
    }

    /// Loses all from `offset` on, as a power cut can with bytes that were not synced.
    pub fn cut_at(self, offset: usize) {
        File::options().write(true).open(self.path).unwrap().set_len(offset as u64).unwrap();
    }

    pub fn flip_bit_at(&mut self, offset: usize) {
        self.bytes[offset] ^= 1;
        fs::write(&self.path, &self.bytes).unwrap();
    }
}
