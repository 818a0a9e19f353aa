//! A disk that keeps only what was synced for certain.
//!
//! At a power cut each unsynced change to a directory, and each unsynced sector of a file, survives
//! or not on its own. A failed sync does what Linux does: the bytes stay readable, but are no longer
//! dirty, so a later sync succeeds without storing them.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::ops::{Bound, Range};
use std::path::{Path, PathBuf};
use std::sync::Arc;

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

/// `None` is a directory.
type Node = Option<Arc<Mutex<Contents>>>;
/// By the bytes of the path, which compare much faster than its components.
type Names = BTreeMap<OsString, Node>;

/// All that is in `dir`, at any depth.
fn below<'a>(names: &'a Names, dir: &'a OsStr) -> impl Iterator<Item = &'a OsString> {
    let dir_bytes = dir.as_encoded_bytes();
    let later = names.range::<OsStr, _>((Bound::Excluded(dir), Bound::Unbounded));
    (later.map(|(name, _)| name))
        .take_while(|name| name.as_encoded_bytes().starts_with(dir_bytes))
        .filter(|name| name.as_encoded_bytes()[dir_bytes.len()] == b'/')
}

/// The name that `path` has in `dir`, if it is directly in there.
fn name_in<'a>(dir: &Path, path: &'a OsStr) -> Option<&'a [u8]> {
    let rest = path.as_encoded_bytes().strip_prefix(dir.as_os_str().as_encoded_bytes())?;
    rest.strip_prefix(b"/").filter(|name| !name.contains(&b'/'))
}

/// One atomic change of names. A rename has both halves.
struct NameChange {
    unlink: Option<OsString>,
    link: Option<(OsString, Node)>,
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        if let Some(path) = &self.unlink {
            let inside: Vec<_> = below(names, path).cloned().collect();
            inside.iter().chain([path]).for_each(|name| _ = names.remove(name));
        }
        names.extend(self.link.clone());
    }

    fn is_in(&self, dir: &Path) -> bool {
        self.unlink
            .iter()
            .chain(self.link.iter().map(|(path, _)| path))
            .any(|path| name_in(dir, path).is_some())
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
    stored_names: Names,
    unsynced: Vec<NameChange>,
}

impl State {
    /// Decides the fate of an operation that would change something.
    fn attempt(&mut self, path: &Path, needs_space: bool) -> Result<()> {
        let is_dead = self.faults.changes_until_crash == Some(0);
        self.faults.changes_until_crash =
            self.faults.changes_until_crash.map(|left| left.saturating_sub(1));
        if is_dead || self.random.u16(..1000) < self.faults.errors_per_mille {
            Err(DiskError::new("change", path, io::Error::other("simulated I/O error")))
        } else if needs_space && self.faults.is_full {
            Err(DiskError::new("grow", path, ErrorKind::StorageFull.into()))
        } else {
            Ok(())
        }
    }

    fn change(&mut self, unlink: Option<&Path>, link: Option<(&Path, Node)>) {
        let change = NameChange {
            unlink: unlink.map(Into::into),
            link: link.map(|(path, node)| (path.into(), node)),
        };
        change.apply(&mut self.names);
        self.unsynced.push(change);
    }
}

#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

struct SimFile {
    disk: SimDisk,
    path: PathBuf,
    contents: Arc<Mutex<Contents>>,
}

fn missing(path: &Path) -> DiskError {
    DiskError::new("find", path, ErrorKind::NotFound.into())
}

impl SimDisk {
    /// With the one directory [`ROOT`].
    pub fn new(seed: u64) -> Self {
        let names = Names::from([(ROOT.into(), None)]);
        let (random, faults) = (fastrand::Rng::with_seed(seed), Faults::default());
        Self(Arc::new(Mutex::new(State {
            random,
            faults,
            stored_names: names.clone(),
            names,
            unsynced: Vec::new(),
        })))
    }

    pub fn faults(&self) -> Faults {
        self.0.lock().faults
    }

    pub fn set_faults(&self, faults: Faults) {
        self.0.lock().faults = faults;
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

    pub fn reserve(&self, file: &dyn File) -> Result<()> {
        self.0.lock().attempt(file.path(), true)
    }

    pub fn cut_power(&self) {
        let State { random, names, stored_names, unsynced, .. } = &mut *self.0.lock();
        unsynced.drain(..).filter(|_| random.bool()).for_each(|change| change.apply(stored_names));
        names.clear();
        for (index, (path, node)) in stored_names.iter().enumerate() {
            if index == 0
                || Path::new(path).parent().is_some_and(|it| names.contains_key(it.as_os_str()))
            {
                names.insert(path.clone(), node.clone());
                node.iter().for_each(|contents| contents.lock().cut_power(random));
            }
        }
        stored_names.clone_from(names);
    }

    fn file(&self, path: &Path, contents: Arc<Mutex<Contents>>) -> Arc<dyn File> {
        Arc::new(SimFile { disk: self.clone(), path: path.to_owned(), contents })
    }
}

impl Disk for SimDisk {
    fn create(&self, path: &Path) -> Result<Arc<dyn File>> {
        let (mut state, contents) = (self.0.lock(), Arc::<Mutex<Contents>>::default());
        state.attempt(path, true)?;
        path.parent()
            .and_then(|parent| state.names.get(parent.as_os_str()))
            .ok_or_else(|| missing(path))?;
        state.change(None, Some((path, Some(contents.clone()))));
        Ok(self.file(path, contents))
    }

    fn open(&self, path: &Path) -> Result<Option<Arc<dyn File>>> {
        Ok(self
            .0
            .lock()
            .names
            .get(path.as_os_str())
            .cloned()
            .flatten()
            .map(|contents| self.file(path, contents)))
    }

    fn open_writable(&self, path: &Path) -> Result<Arc<dyn File>> {
        self.open(path)?.ok_or_else(|| missing(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let mut state = self.0.lock();
        state.attempt(to, false)?;
        let node = state.names.get(from.as_os_str()).cloned().ok_or_else(|| missing(from))?;
        state.change(Some(from), Some((to, node)));
        Ok(())
    }

    fn remove(&self, path: &Path) -> Result<()> {
        let mut state = self.0.lock();
        state.attempt(path, false).map(|()| state.change(Some(path), None))
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        let mut state = self.0.lock();
        if !state.names.contains_key(path.as_os_str()) {
            state.attempt(path, true)?;
            state.change(None, Some((path, None)));
        }
        Ok(())
    }

    fn list(&self, dir: &Path) -> Result<Vec<String>> {
        let state = self.0.lock();
        let inside = below(&state.names, dir.as_os_str()).filter_map(|path| name_in(dir, path));
        Ok(inside.map(|name| String::from_utf8_lossy(name).into_owned()).collect())
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        let state = &mut *self.0.lock();
        state.attempt(dir, false)?;
        state
            .unsynced
            .extract_if(.., |change| change.is_in(dir))
            .for_each(|change| change.apply(&mut state.stored_names));
        Ok(())
    }
}

impl File for SimFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(self.contents.lock().cached.len() as u64)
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
        self.contents.lock().cached.resize(size as usize, 0);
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
