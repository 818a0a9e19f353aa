//! A disk that keeps only what was synced for certain.
//!
//! At a power cut each unsynced change to a directory, and each unsynced sector of a file, survives
//! or not on its own. A failed sync does what Linux does: the bytes stay readable, but are no longer
//! dirty, so a later sync succeeds without storing them.

mod names;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use names::{Names, Node};
use parking_lot::Mutex;
use shardkeep_disk::{Disk, DiskError, File, Result};

pub const ROOT: &str = "/data";
/// Small, so that short frames tear too.
const SECTOR_BYTES: usize = 32;

#[derive(Default)]
struct Contents {
    cached: Vec<u8>,
    stored: Vec<u8>,
    dirty: Vec<Range<usize>>,
    /// It holds space beyond its end.
    has_reserve: bool,
}

impl Contents {
    fn store(&mut self, range: Range<usize>) {
        let end = range.end.min(self.stored.len()).min(self.cached.len());
        let range = range.start.min(end)..end;
        self.stored[range.clone()].copy_from_slice(&self.cached[range]);
    }

    fn cut_power(&mut self, random: &mut fastrand::Rng) {
        let (old, new) = (self.stored.len(), self.cached.len());
        let between = random.usize(old.min(new)..=old.max(new));
        let size = random.choice([old, new, between]).expect("three");
        self.stored.resize(size, *random.choice(&[0, 0, b'#']).expect("three"));
        let kept_percent = *random.choice(&[0, 50, 95, 100]).expect("four");
        for range in std::mem::take(&mut self.dirty) {
            for start in range.clone().step_by(SECTOR_BYTES) {
                if random.u8(..100) < kept_percent {
                    self.store(start..range.end.min(start + SECTOR_BYTES));
                }
            }
        }
        self.cached = self.stored.clone();
    }
}

/// How the disk misbehaves just now.
#[derive(Default, Clone, Copy)]
pub struct Faults {
    pub is_full: bool,
    pub errors_per_mille: u16,
    /// After this many more changes the process counts as dead, and nothing changes any more.
    pub changes_until_crash: Option<u32>,
}

impl Faults {
    /// Some starts are cut short by a crash.
    pub fn during_start(random: &mut fastrand::Rng) -> Self {
        let changes_until_crash = (random.u8(..6) == 0).then(|| random.u32(..80));
        Self { changes_until_crash, ..Self::default() }
    }
}

struct State {
    random: fastrand::Rng,
    faults: Faults,
    names: Names,
    /// How many changes have failed.
    failures: u64,
    has_given_errors: bool,
    /// Each open file holds a clone of it.
    descriptor: Arc<()>,
}

impl State {
    /// Decides the fate of an operation that would change something.
    fn attempt(&mut self, path: &Path, needs_space: bool) -> Result<()> {
        let is_dead = self.faults.changes_until_crash == Some(0);
        self.faults.changes_until_crash =
            self.faults.changes_until_crash.map(|left| left.saturating_sub(1));
        if is_dead || self.random.u16(..1000) < self.faults.errors_per_mille {
            (self.failures, self.has_given_errors) = (self.failures + 1, true);
            Err(DiskError::new("change", path, io::Error::other("simulated I/O error")))
        } else if needs_space && self.faults.is_full {
            self.failures += 1;
            Err(DiskError::new("grow", path, ErrorKind::StorageFull.into()))
        } else {
            Ok(())
        }
    }
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

struct SimFile {
    disk: SimDisk,
    path: PathBuf,
    contents: Arc<Mutex<Contents>>,
    _descriptor: Arc<()>,
}

fn missing(path: &Path) -> DiskError {
    DiskError::new("find", path, ErrorKind::NotFound.into())
}

impl SimDisk {
    /// With the one directory [`ROOT`].
    pub fn new(seed: u64) -> Self {
        let (random, (faults, names, failures, has_given_errors, descriptor)) =
            (fastrand::Rng::with_seed(seed), Default::default());
        Self(Arc::new(Mutex::new(State {
            random,
            faults,
            names,
            failures,
            has_given_errors,
            descriptor,
        })))
    }

    pub fn faults(&self) -> Faults {
        self.0.lock().faults
    }

    pub fn set_faults(&self, faults: Faults) {
        let mut state = self.0.lock();
        (state.faults, state.has_given_errors) = (faults, false);
    }

    pub fn change_faults(&self, random: &mut fastrand::Rng) {
        let faults = &mut self.0.lock().faults;
        match random.u8(..4) {
            0 => faults.is_full = true,
            1 => faults.errors_per_mille = 100,
            2 => faults.changes_until_crash = Some(random.u32(1..40)),
            _ => (faults.is_full, faults.errors_per_mille) = (false, 0),
        }
    }

    /// Ends all faults. Returns whether the disk was full or failing.
    pub fn mend(&self) -> bool {
        let faults = std::mem::take(&mut self.0.lock().faults);
        faults.is_full || faults.errors_per_mille > 0
    }

    pub fn is_dead(&self) -> bool {
        self.faults().changes_until_crash == Some(0)
    }

    /// Whether a change has failed for another cause than a full disk, since the last crash.
    pub fn has_given_errors(&self) -> bool {
        self.0.lock().has_given_errors
    }

    pub fn failures(&self) -> u64 {
        self.0.lock().failures
    }

    pub fn reserve(&self, file: &dyn File) -> Result<()> {
        let mut state = self.0.lock();
        state.attempt(file.path(), true)?;
        if let Some(Node::File(contents)) = state.names.get(file.path()) {
            contents.lock().has_reserve |= Some(identity(&contents)) == file.identity();
        }
        Ok(())
    }

    pub fn open_files(&self) -> usize {
        Arc::strong_count(&self.0.lock().descriptor) - 1
    }

    /// How many files directly in `dir` hold space beyond their ends.
    pub fn reserves_in(&self, dir: &Path) -> usize {
        let names = &self.0.lock().names;
        let nodes = names.list(dir).into_iter().filter_map(|name| names.get(&dir.join(name)));
        nodes.filter(|node| matches!(node, Node::File(it) if it.lock().has_reserve)).count()
    }

    /// Someone else removes a file or a directory, for good, however the disk treats the server.
    pub fn destroy(&self, path: &Path) {
        let names = &mut self.0.lock().names;
        names.change(Some(path), None);
        names.sync(path.parent().expect("it is in the root"));
    }

    pub fn cut_power(&self) {
        let State { random, names, .. } = &mut *self.0.lock();
        names.cut_power(random);
    }

    fn file(&self, state: &State, path: &Path, contents: Arc<Mutex<Contents>>) -> Arc<dyn File> {
        let (disk, _descriptor) = (self.clone(), state.descriptor.clone());
        Arc::new(SimFile { disk, path: path.to_owned(), contents, _descriptor })
    }

    /// Gives `from`'s file or directory the name `to`.
    fn name(&self, from: &Path, to: &Path, keeps_old: bool) -> Result<()> {
        let mut state = self.0.lock();
        state.attempt(to, keeps_old)?;
        let node = state.names.get(from).ok_or_else(|| missing(from))?;
        let old = (!keeps_old).then_some(from);
        state.names.change(old, Some((to, node))).ok_or_else(|| missing(to))
    }
}

fn identity(contents: &Arc<Mutex<Contents>>) -> (u64, u64) {
    (0, Arc::as_ptr(contents) as u64)
}

impl Disk for SimDisk {
    fn create(&self, path: &Path) -> Result<Arc<dyn File>> {
        let (mut state, contents) = (self.0.lock(), Arc::<Mutex<Contents>>::default());
        state.attempt(path, true)?;
        state
            .names
            .change(None, Some((path, Node::File(contents.clone()))))
            .ok_or_else(|| missing(path))?;
        Ok(self.file(&state, path, contents))
    }

    fn open(&self, path: &Path) -> Result<Option<Arc<dyn File>>> {
        let state = self.0.lock();
        let Some(Node::File(contents)) = state.names.get(path) else { return Ok(None) };
        Ok(Some(self.file(&state, path, contents)))
    }

    fn open_writable(&self, path: &Path) -> Result<Arc<dyn File>> {
        self.open(path)?.ok_or_else(|| missing(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.name(from, to, false)
    }

    fn link(&self, from: &Path, to: &Path) -> Result<()> {
        self.name(from, to, true)
    }

    fn remove(&self, path: &Path) -> Result<()> {
        let mut state = self.0.lock();
        state.attempt(path, false).map(|()| _ = state.names.change(Some(path), None))
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        let mut state = self.0.lock();
        if state.names.get(path).is_none() {
            state.attempt(path, true)?;
            let dir = state.names.new_dir();
            state.names.change(None, Some((path, dir))).ok_or_else(|| missing(path))?;
        }
        Ok(())
    }

    fn list(&self, dir: &Path) -> Result<Vec<String>> {
        Ok(self.0.lock().names.list(dir))
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        let mut state = self.0.lock();
        state.attempt(dir, false)?;
        state.names.sync(dir).ok_or_else(|| missing(dir))
    }
}

impl File for SimFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(self.contents.lock().cached.len() as u64)
    }

    fn identity(&self) -> Option<(u64, u64)> {
        Some(identity(&self.contents))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let contents = self.contents.lock();
        let bytes = contents.cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(
            bytes.ok_or_else(|| {
                DiskError::new("read", &self.path, ErrorKind::UnexpectedEof.into())
            })?,
        );
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<usize> {
        let (mut state, mut contents) = (self.disk.0.lock(), self.contents.lock());
        // Space that was reserved may still take a write on a full disk.
        let needs_space = state.random.bool();
        state.attempt(&self.path, needs_space)?;
        let len = if state.random.u8(..8) == 0 {
            state.random.usize(1..=bytes.len())
        } else {
            bytes.len()
        };
        let range = offset as usize..offset as usize + len;
        let size = contents.cached.len().max(range.end);
        contents.cached.resize(size, 0);
        contents.cached[range.clone()].copy_from_slice(&bytes[..len]);
        contents.dirty.push(range);
        Ok(len)
    }

    fn truncate(&self, size: u64) -> Result<()> {
        self.disk.0.lock().attempt(&self.path, false)?;
        let mut contents = self.contents.lock();
        contents.cached.resize(size as usize, 0);
        contents.has_reserve = false;
        Ok(())
    }

    fn sync(&self) -> Result<()> {
        let was_dead = self.disk.is_dead();
        let (result, mut contents) =
            (self.disk.0.lock().attempt(&self.path, false), self.contents.lock());
        if !was_dead {
            let (dirty, size) = (std::mem::take(&mut contents.dirty), contents.cached.len());
            contents.stored.resize(size, 0);
            dirty.into_iter().filter(|_| result.is_ok()).for_each(|range| contents.store(range));
        }
        result
    }
}
