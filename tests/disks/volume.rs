//! A file system in an image file, mounted through a loop device.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

#[derive(Clone, Copy)]
pub enum Format {
    Ext4,
    Xfs,
}

/// `mkfs.xfs` makes nothing smaller.
const LEAST_XFS_MEBIBYTES: u64 = 300;

pub struct Volume {
    format: Format,
    folder: TempDir,
}

#[track_caller]
fn run(program: &str, flags: &[&str], paths: &[&Path]) {
    let output = Command::new(program).args(flags).args(paths).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{program} failed; these tests need root: {complaint}");
}

impl Volume {
    /// The image is a sparse file in `parent`. It is larger than asked if the format needs that.
    pub fn new_in(parent: &Path, format: Format, mebibytes: u64) -> Self {
        let (program, flags, mebibytes): (_, &[_], _) = match format {
            Format::Ext4 => ("mkfs.ext4", &["-q", "-b", "4096", "-m", "0"], mebibytes),
            Format::Xfs => ("mkfs.xfs", &["-q"], mebibytes.max(LEAST_XFS_MEBIBYTES)),
        };
        Self::mount(parent, format, |image| {
            File::create(image).unwrap().set_len(mebibytes << 20).unwrap();
            run(program, flags, &[image]);
        })
    }

    pub fn new(format: Format, mebibytes: u64) -> Self {
        Self::new_in(&std::env::temp_dir(), format, mebibytes)
    }

    fn mount(parent: &Path, format: Format, make_image: impl FnOnce(&Path)) -> Self {
        let volume = Self { format, folder: tempfile::tempdir_in(parent).unwrap() };
        make_image(&volume.image());
        fs::create_dir(volume.path()).unwrap();
        let options = match format {
            // With so rare a journal commit, only the server's own syncs make anything durable.
            Format::Ext4 => "loop,commit=300",
            // It commits every 30 s, which is rare enough. A copy has the id of its original.
            Format::Xfs => "loop,nouuid",
        };
        run("mount", &["-o", options], &[&volume.image(), &volume.path()]);
        volume
    }

    fn image(&self) -> PathBuf {
        self.folder.path().join("image")
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("mount")
    }

    /// What a power cut would leave: the device's blocks, without the page cache above them.
    ///
    /// `host` holds the image. It is frozen meanwhile, so that the copy is of one instant.
    pub fn after_power_cut(&self, host: &Self) -> Self {
        let _frozen = host.freeze();
        Self::mount(&std::env::temp_dir(), self.format, |copy| {
            run("cp", &["--sparse=always"], &[&self.image(), copy])
        })
    }

    /// Every write to this volume hangs until the result is dropped.
    pub fn freeze(&self) -> Frozen {
        run("fsfreeze", &["--freeze"], &[&self.path()]);
        Frozen(self.path())
    }

    /// Takes all free space, until the returned file is removed.
    pub fn fill(&self) -> PathBuf {
        let (path, mut size) = (self.path().join("filler"), 0);
        let file = File::create(&path).unwrap();
        for step in [1 << 20, 1 << 12] {
            while nix::fcntl::posix_fallocate(&file, size, step).is_ok() {
                size += step;
            }
        }
        path
    }

    /// Takes all free space but about `mebibytes`.
    pub fn leave_free(&self, mebibytes: u64) {
        let filler = File::options().write(true).open(self.fill()).unwrap();
        filler.set_len(filler.metadata().unwrap().len() - (mebibytes << 20)).unwrap();
        filler.sync_all().unwrap();
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        // Lazily, since a failed test may still have its server running there.
        _ = Command::new("umount").arg("--lazy").arg(self.path()).status();
    }
}

pub struct Frozen(PathBuf);

impl Drop for Frozen {
    fn drop(&mut self) {
        run("fsfreeze", &["--unfreeze"], &[&self.0]);
    }
}
