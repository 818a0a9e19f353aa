//! An ext4 file system in an image file, mounted through a loop device.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

pub struct Volume {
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
    /// The image is a sparse file in `parent`.
    pub fn new_in(parent: &Path, mebibytes: u64) -> Self {
        Self::mount(parent, |image| {
            File::create(image).unwrap().set_len(mebibytes << 20).unwrap();
            run("mkfs.ext4", &["-q", "-b", "4096", "-m", "0"], &[image]);
        })
    }

    pub fn new(mebibytes: u64) -> Self {
        Self::new_in(&std::env::temp_dir(), mebibytes)
    }

    fn mount(parent: &Path, make_image: impl FnOnce(&Path)) -> Self {
        let volume = Self { folder: tempfile::tempdir_in(parent).unwrap() };
        make_image(&volume.image());
        fs::create_dir(volume.path()).unwrap();
        // With so rare a journal commit, only the server's own syncs make anything durable.
        run("mount", &["-o", "loop,commit=300"], &[&volume.image(), &volume.path()]);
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
        Self::mount(&std::env::temp_dir(), |copy| {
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
