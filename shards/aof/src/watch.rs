//! Notices that the files of an open log have been removed, replaced or cut short.
//!
//! Writes and syncs go on working on a file that has lost its name, so no error would tell.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use shardkeep_disk::{DiskError, File};

use crate::frame::PADDING;
use crate::{LogDir, Manifest, SegmentId, ShardId, StoredManifest};

#[derive(Default)]
pub struct LogWatch {
    /// The last byte that each segment was seen to have, and where. Later frames never change it,
    /// but one that is cut short and written on has a hole there.
    last_bytes: BTreeMap<PathBuf, (u64, u8)>,
}

enum Trouble {
    Lost(String),
    Disk(DiskError),
}

impl From<DiskError> for Trouble {
    fn from(error: DiskError) -> Self {
        Self::Disk(error)
    }
}

fn open(dir: &LogDir, path: PathBuf) -> Result<Arc<dyn File>, Trouble> {
    dir.disk().open(&path)?.ok_or_else(|| Trouble::Lost(format!("{} is gone", path.display())))
}

fn ensure_same(file: &dyn File, is_same: bool) -> Result<(), Trouble> {
    let replaced = || Trouble::Lost(format!("{} has been replaced", file.path().display()));
    is_same.then_some(()).ok_or_else(replaced)
}

fn ensure_holds(file: &dyn File, offset: u64, expected: &[u8]) -> Result<(), Trouble> {
    ensure_same(file, file.size()? >= offset + expected.len() as u64)?;
    let mut bytes = vec![0; expected.len()];
    file.read_at(&mut bytes, offset)?;
    ensure_same(file, bytes == expected)
}

/// A look that fails for want of descriptors, say, proves nothing.
fn loss(result: Result<(), Trouble>) -> Option<String> {
    match result.err()? {
        Trouble::Lost(cause) => Some(cause),
        Trouble::Disk(error) => matches!(
            error.source.kind(),
            ErrorKind::NotADirectory | ErrorKind::IsADirectory | ErrorKind::StaleNetworkFileHandle
        )
        .then(|| error.to_string()),
    }
}

impl LogWatch {
    /// Says which of the open `segments` no longer has its name, if any.
    pub fn find_unlinked(dir: &LogDir, segments: &[Arc<dyn File>]) -> Option<String> {
        let check = |segment: &Arc<dyn File>| {
            let named = open(dir, segment.path().to_owned())?.identity();
            ensure_same(&**segment, named.zip(segment.identity()).is_none_or(|(a, b)| a == b))
        };
        segments.iter().find_map(|segment| loss(check(segment)))
    }

    /// Says which file of `manifest` is lost, if any. Unless `is_stored`, the last write of the
    /// manifest failed, so the disk may have another version of it.
    pub fn find_loss(
        &mut self,
        dir: &LogDir,
        manifest: &Manifest,
        is_stored: bool,
    ) -> Option<String> {
        loss(Self::check_manifest(dir, manifest, is_stored))
            .or_else(|| loss(Self::check_base(dir, manifest)))
            .or_else(|| loss(self.check_segments(dir, manifest)))
    }

    fn check_manifest(dir: &LogDir, ours: &Manifest, is_stored: bool) -> Result<(), Trouble> {
        let file = open(dir, dir.manifest_path())?;
        let bytes = dir.disk().read(file.path())?.unwrap_or_default();
        let is_same = match StoredManifest::parse(file.path(), &bytes) {
            Ok(StoredManifest::Live(found)) if is_stored => found == *ours,
            Ok(StoredManifest::Live(found)) => found.history == ours.history,
            _ => false,
        };
        ensure_same(&*file, is_same)
    }

    fn check_base(dir: &LogDir, Manifest { base, .. }: &Manifest) -> Result<(), Trouble> {
        let file = open(dir, dir.base_path(base.generation))?;
        ensure_same(&*file, file.size()? == base.size)?;
        ensure_holds(&*file, base.size.saturating_sub(8), &base.checksum.to_le_bytes())
    }

    fn check_segments(&mut self, dir: &LogDir, manifest: &Manifest) -> Result<(), Trouble> {
        let mut seen = BTreeMap::new();
        for entry in &manifest.generations {
            for shard in ShardId::all(entry.shards) {
                let file = open(dir, dir.segment_path(entry.generation, shard))?;
                let id = SegmentId { history: entry.history, generation: entry.generation, shard };
                let mut header = id.header_line().into_bytes();
                ensure_same(&*file, file.size()? >= header.len() as u64)?;
                file.read_at(&mut header, 0)?;
                ensure_same(&*file, id.heads(&header).is_some())?;
                if let Some((offset, byte)) = self.last_bytes.get(file.path()) {
                    ensure_holds(&*file, *offset, &[*byte])?;
                }
                let (offset, mut byte) = (file.end_without(PADDING, 1)? - 1, [0]);
                file.read_at(&mut byte, offset)?;
                seen.insert(file.path().to_owned(), (offset, byte[0]));
            }
        }
        self.last_bytes = seen;
        Ok(())
    }
}
