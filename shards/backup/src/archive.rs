//! An archive on a disk. A file gets its name only once it is durable and has been read back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use shardkeep_disk::{Disk, DiskError, File, Window};
use shardkeep_rdb::Checksum;

use crate::piece::Draft;
use crate::{BackupError, Catalogue, Mark, Marks, Point, Result, Retention, Snapshot};

/// The name is fixed, so crashes leave one at most.
const UNFINISHED: &str = "shardkeep-unfinished.tmp";
const BLOCK_BYTES: usize = 1 << 20;

pub struct Archive {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// The files that are not known to be damaged.
    catalogue: Catalogue,
    verified: Catalogue,
    marks: Marks,
}

fn for_each_block(
    file: Arc<dyn File>,
    len: u64,
    mut visit: impl FnMut(&[u8], u64) -> Result<(), DiskError>,
) -> Result<(), DiskError> {
    let mut window = Window::new(file, BLOCK_BYTES)?;
    while window.offset() < len.min(window.size()) {
        window.fill(1)?;
        let count = (window.bytes().len() as u64).min(len - window.offset()) as usize;
        visit(&window.bytes()[..count], window.offset())?;
        window.consume(count);
    }
    Ok(())
}

/// Under `rdbchecksum no` a dump ends with its end mark and eight zeros.
fn length_before_missing_checksum(file: &dyn File) -> Result<Option<u64>> {
    let (Some(start), mut ending) = (file.size()?.checked_sub(9), [0; 9]) else { return Ok(None) };
    file.read_at(&mut ending, start)?;
    Ok((ending == [0xff, 0, 0, 0, 0, 0, 0, 0, 0]).then_some(start + 1))
}

/// Reads a whole RDB file, and tests its checksum.
pub fn verify_snapshot(file: Arc<dyn File>) -> Result<()> {
    let path = file.path().to_owned();
    let damaged = |cause| BackupError::Damaged { path: path.clone(), cause };
    let (mut stored, mut checksum) = ([0; 8], Checksum::new());
    let len = file.size()?.checked_sub(8).ok_or_else(|| damaged("it is cut short"))?;
    file.read_at(&mut stored, len)?;
    for_each_block(file, len, |block, _| {
        checksum.update(block);
        Ok(())
    })?;
    // A file of zeros has the checksum zero.
    let is_good = stored != [0; 8] && checksum.value().to_le_bytes() == stored;
    is_good.then_some(()).ok_or_else(|| damaged("its checksum does not match"))
}

impl Archive {
    /// Makes the directory if it is missing.
    pub fn open(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        disk.create_dir(path)?;
        disk.sync_parent(path)?;
        let names = disk.list(path)?;
        let (catalogue, marks) = (Catalogue::of(&names)?, Marks::of(&names));
        Ok(Self { disk, path: path.to_owned(), catalogue, verified: Catalogue::default(), marks })
    }

    pub fn catalogue(&self) -> &Catalogue {
        &self.catalogue
    }

    pub fn marks(&self) -> &Marks {
        &self.marks
    }

    pub(crate) fn add_mark(&mut self, mark: Mark) -> Result<()> {
        self.disk.replace(&self.path.join(mark.name()), Mark::CONTENTS)?;
        self.marks.0.insert(mark);
        Ok(())
    }

    /// Forgets the files that someone else has removed, and returns how many there were.
    pub fn forget_missing(&mut self) -> Result<usize> {
        let names = self.disk.list(&self.path)?;
        // An operator may have added one, too.
        self.marks = Marks::of(&names);
        let missing = self.catalogue.without(&Catalogue::of(&names)?);
        self.catalogue = self.catalogue.without(&missing);
        Ok(missing.snapshots.len() + missing.pieces.len())
    }

    /// Links to the synced RDB file at `source`, or else copies it. A dump that was saved without a
    /// checksum gets one.
    pub fn add_snapshot(&mut self, snapshot: Snapshot, source: &Path) -> Result<()> {
        self.add(&snapshot.name(), |archive, unfinished| {
            let open = |path| archive.open_file(path).map(|file| archive.disk.in_bulk(file));
            let create = || archive.disk.create(unfinished).map(|file| archive.disk.in_bulk(file));
            let copy = |to: &dyn File, block: &[u8], offset| {
                to.write_all_at(block, offset)
                    .map(|()| to.start_writeback(offset, block.len() as u64))
            };
            let from = open(source)?;
            if let Some(len) = length_before_missing_checksum(&*from)? {
                let (to, mut checksum) = (create()?, Checksum::new());
                for_each_block(from, len, |block, offset| {
                    checksum.update(block);
                    copy(&*to, block, offset)
                })?;
                to.write_all_at(&checksum.value().to_le_bytes(), len)?;
                to.sync()?;
            } else if archive.disk.link(source, unfinished).is_err() {
                let to = create()?;
                for_each_block(from, u64::MAX, |block, offset| copy(&*to, block, offset))?;
                to.sync()?;
            }
            match verify_snapshot(open(unfinished)?) {
                Err(BackupError::Damaged { .. }) => {
                    verify_snapshot(open(source)?).and(Err(archive.bad_copy()))
                }
                verdict => verdict,
            }
        })?;
        self.catalogue.snapshots.insert(snapshot);
        self.verified.snapshots.insert(snapshot);
        Ok(())
    }

    /// Nothing else may be added until [`Self::add_piece`] or [`Self::discard_unfinished`].
    pub(crate) fn begin_piece(&self, from: Point, first_ms: i64) -> Result<Draft> {
        Ok(Draft::new(self.disk.create(&self.path.join(UNFINISHED))?, from, first_ms))
    }

    pub(crate) fn add_piece(&mut self, draft: Draft) -> Result<()> {
        let finish = || {
            let ((piece, written), mut read) = (draft.finish()?, Checksum::new());
            let file = self.open_file(&self.path.join(UNFINISHED)).or(Err(self.bad_copy()))?;
            let size = file.size()?;
            for_each_block(file, u64::MAX, |block, _| {
                read.update(block);
                Ok(())
            })?;
            ((size, read.value()) == (piece.size, written)).then_some(piece).ok_or(self.bad_copy())
        };
        let piece = finish().inspect_err(|_| self.discard_unfinished())?;
        self.name_unfinished(&piece.name())?;
        self.catalogue.pieces.insert(piece);
        Ok(())
    }

    fn add(&self, name: &str, write: impl FnOnce(&Self, &Path) -> Result<()>) -> Result<()> {
        let unfinished = self.path.join(UNFINISHED);
        self.disk.remove(&unfinished)?;
        write(self, &unfinished).inspect_err(|_| self.discard_unfinished())?;
        self.name_unfinished(name)
    }

    /// On a full disk, what was written is only in the way.
    pub(crate) fn discard_unfinished(&self) {
        _ = self.disk.remove(&self.path.join(UNFINISHED));
    }

    fn name_unfinished(&self, name: &str) -> Result<()> {
        self.disk.rename(&self.path.join(UNFINISHED), &self.path.join(name))?;
        Ok(self.disk.sync_dir(&self.path)?)
    }

    fn bad_copy(&self) -> BackupError {
        BackupError::BadCopy { path: self.path.clone() }
    }

    fn open_file(&self, path: &Path) -> Result<Arc<dyn File>> {
        let missing = || BackupError::Damaged { path: path.to_owned(), cause: "it is missing" };
        self.disk.open(path)?.ok_or_else(missing)
    }

    /// Removes what `retention` does not keep, once the snapshots that take its place are verified.
    ///
    /// A damaged one is an error, and nothing is removed. Later calls do not count on it.
    pub fn prune(&mut self, retention: &Retention, now_ms: i64) -> Result<()> {
        let mut kept = retention.keep(&self.catalogue, now_ms);
        let marks = self.marks.keep(&self.catalogue, &mut kept);
        let doomed = self.catalogue.without(&kept).names();
        if doomed.is_empty() {
            return Ok(());
        }
        let lines = kept.lines();
        let starts = lines.iter().filter(|it| !it.pieces.is_empty()).map(|it| &it.snapshots[0]);
        for snapshot in starts.chain(kept.snapshots.last()) {
            if !self.verified.snapshots.contains(snapshot) {
                let verdict = self.open_file(&self.path.join(snapshot.name()));
                verdict.and_then(verify_snapshot).inspect_err(|error| {
                    if let BackupError::Damaged { .. } = error {
                        self.catalogue.snapshots.remove(snapshot);
                    }
                })?;
                self.verified.snapshots.insert(*snapshot);
            }
        }
        doomed.iter().try_for_each(|name| self.disk.remove(&self.path.join(name)))?;
        for mark in self.marks.0.difference(&marks.0) {
            self.disk.remove(&self.path.join(mark.name()))?;
        }
        self.marks = marks;
        self.verified.snapshots.retain(|snapshot| kept.snapshots.contains(snapshot));
        self.catalogue = kept;
        Ok(self.disk.sync_dir(&self.path)?)
    }
}
