//! A disk in memory that stops changing after a given number of steps, as at a kill.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use shardkeep_disk::{Disk, DiskError, File, Result};

type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Clone, Default)]
pub struct MortalDisk {
    pub files: Arc<Mutex<Files>>,
    pub steps_left: Arc<Mutex<Option<usize>>>,
    /// While this is set, a sync spoils the file's first byte.
    pub garbles: Arc<Mutex<bool>>,
}

struct Handle(MortalDisk, PathBuf);

impl MortalDisk {
    fn step<T>(&self, path: &Path, change: impl FnOnce(&mut Files) -> T) -> Result<T> {
        if let Some(left) = &mut *self.steps_left.lock().unwrap() {
            let killed = || DiskError::new("change", path, ErrorKind::StorageFull.into());
            *left = left.checked_sub(1).ok_or_else(killed)?;
        }
        Ok(change(&mut self.files.lock().unwrap()))
    }
}

impl Disk for MortalDisk {
    fn create(&self, path: &Path) -> Result<Arc<dyn File>> {
        self.step(path, |files| files.insert(path.to_owned(), Vec::new()))?;
        self.open_writable(path)
    }

    fn open(&self, path: &Path) -> Result<Option<Arc<dyn File>>> {
        self.files.lock().unwrap().contains_key(path).then(|| self.open_writable(path)).transpose()
    }

    fn open_writable(&self, path: &Path) -> Result<Arc<dyn File>> {
        Ok(Arc::new(Handle(self.clone(), path.to_owned())))
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.step(from, |files| {
            let bytes = files.remove(from).unwrap();
            files.insert(to.to_owned(), bytes);
        })
    }

    fn remove(&self, path: &Path) -> Result<()> {
        self.step(path, |files| _ = files.remove(path))
    }

    fn create_dir(&self, path: &Path) -> Result<()> {
        self.step(path, |_| ())
    }

    fn list(&self, dir: &Path) -> Result<Vec<String>> {
        let files = self.files.lock().unwrap();
        let names = files.keys().filter_map(|path| path.strip_prefix(dir).ok());
        Ok(names.map(|name| name.display().to_string()).collect())
    }

    fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.step(dir, |_| ())
    }
}

impl File for Handle {
    fn path(&self) -> &Path {
        &self.1
    }

    fn size(&self) -> Result<u64> {
        Ok(self.0.files.lock().unwrap()[&self.1].len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let files = self.0.files.lock().unwrap();
        buffer.copy_from_slice(&files[&self.1][offset as usize..][..buffer.len()]);
        Ok(())
    }

    /// Writes a little at a time, so that a kill can fall in the middle of a file.
    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<usize> {
        let bytes = &bytes[..bytes.len().min(16)];
        self.truncate(offset)?;
        self.0.step(&self.1, |files| files.get_mut(&self.1).unwrap().extend(bytes))?;
        Ok(bytes.len())
    }

    fn truncate(&self, size: u64) -> Result<()> {
        self.0.step(&self.1, |files| files.get_mut(&self.1).unwrap().resize(size as usize, 0))
    }

    fn sync(&self) -> Result<()> {
        let flip = u8::from(*self.0.garbles.lock().unwrap());
        self.0.step(&self.1, |files| files.get_mut(&self.1).unwrap()[0] ^= flip)
    }
}
