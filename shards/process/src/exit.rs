//! The way out. Whoever sees the pid file or the Unix socket go can start another server at once.
//!
//! The kernel frees a process's memory before it closes its files, and a large one takes seconds. So
//! the ports and locks are closed here first. Nothing may write to the data after that, so all other
//! threads are ended before, wherever they are. A thread's end also waits for the writes that
//! io_uring is doing for it. Those threads may have held any lock, even the allocator's, so what
//! follows makes only system calls.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use nix::fcntl::{OFlag, open};
use nix::sys::signal::{SigHandler, SigSet, Signal, kill, signal};
use nix::sys::stat::Mode;
use nix::unistd::{Pid, read, unlink};
use parking_lot::Mutex;

pub(crate) const END_THREAD: Signal = Signal::SIGUSR2;
/// A thread that takes longer hangs on a disk, where only the end of the process may free it.
const PATIENCE_NS: i64 = 5_000_000_000;
const POLL_INTERVAL_NS: i64 = 500_000;

struct Holdings {
    descriptors: Vec<RawFd>,
    litter: Vec<CString>,
    /// With its contents.
    pid_file: Option<(CString, String)>,
}

static HOLDINGS: Mutex<Holdings> =
    Mutex::new(Holdings { descriptors: Vec::new(), litter: Vec::new(), pid_file: None });

/// A descriptor that keeps another server from starting, and is therefore closed early in an exit.
pub struct Exclusive<T: AsRawFd>(Option<T>);

impl<T: AsRawFd> Exclusive<T> {
    pub fn new(owner: T) -> Self {
        HOLDINGS.lock().descriptors.push(owner.as_raw_fd());
        Self(Some(owner))
    }
}

impl<T: AsRawFd> Deref for Exclusive<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only a drop takes it")
    }
}

impl<T: AsRawFd> Drop for Exclusive<T> {
    fn drop(&mut self) {
        let (mut holdings, own) = (HOLDINGS.lock(), self.as_raw_fd());
        holdings.descriptors.retain(|descriptor| *descriptor != own);
        // Under the lock, or an exit could find it open and not listed.
        self.0 = None;
    }
}

pub fn remove_at_exit(path: PathBuf) {
    HOLDINGS.lock().litter.extend(CString::new(path.into_os_string().into_vec()));
}

/// The file is the last thing that an exit removes.
pub fn write_pid_file(path: PathBuf) -> io::Result<()> {
    let contents = format!("{}\n", std::process::id());
    std::fs::write(&path, &contents)?;
    HOLDINGS.lock().pid_file = Some((CString::new(path.into_os_string().into_vec())?, contents));
    Ok(())
}

pub fn remove_litter() {
    let mut holdings = HOLDINGS.lock();
    holdings.remove_files();
    (holdings.litter, holdings.pid_file) = (Vec::new(), None);
}

impl Holdings {
    fn remove_files(&self) {
        self.litter.iter().for_each(|path| _ = unlink(path.as_c_str()));
        let Some((path, contents)) = &self.pid_file else { return };
        // A server that waited only for the socket to go may have written its own by now.
        let mut found = [0; 16];
        let file = open(path.as_c_str(), OFlag::O_RDONLY | OFlag::O_NONBLOCK, Mode::empty());
        let len = file.and_then(|file| read(file, &mut found));
        if !len.is_ok_and(|len| found[..len] != *contents.as_bytes()) {
            _ = unlink(path.as_c_str());
        }
    }
}

pub fn exit(code: i32) -> ! {
    super::supervisor::report_stopping();
    exit_unannounced(code)
}

/// As [`exit`], for a start that has failed: the service manager is not told of a stop.
pub fn exit_unannounced(code: i32) -> ! {
    // The caller must end too, since it may have io_uring workers that last as long as it does.
    if std::thread::Builder::new().name("exit".to_owned()).spawn(move || leave(code)).is_err() {
        leave(code);
    }
    loop {
        std::thread::park();
    }
}

fn leave(code: i32) -> ! {
    let holdings = HOLDINGS.lock();
    if end_other_threads().unwrap_or(false) {
        for descriptor in &holdings.descriptors {
            // SAFETY: it is open, since it is listed, and its owner never runs again.
            unsafe { libc::close(*descriptor) };
        }
    }
    holdings.remove_files();
    // SAFETY: `_exit` only ends the process. Unlike `exit`, it runs no handlers that would free
    // things under other threads, or wait for their locks.
    unsafe { libc::_exit(code) }
}

extern "C" fn end_thread(_: libc::c_int) {
    // The kernel gives the signal to one thread at a time, so each passes it on.
    _ = kill(Pid::this(), END_THREAD);
    // SAFETY: this ends only the calling thread. Its stack stays mapped, and nothing joins it.
    unsafe { libc::syscall(libc::SYS_exit, 0) };
}

/// Returns whether they have all ended.
fn end_other_threads() -> io::Result<bool> {
    let stat = File::open("/proc/self/stat")?;
    SigSet::from(END_THREAD).thread_block()?;
    // SAFETY: the handler makes only system calls.
    unsafe { signal(END_THREAD, SigHandler::Handler(end_thread)) }?;
    kill(Pid::this(), END_THREAD)?;
    let mut line = [0; 1024];
    let pause = libc::timespec { tv_sec: 0, tv_nsec: POLL_INTERVAL_NS };
    for _ in 0..PATIENCE_NS / POLL_INTERVAL_NS {
        let len = stat.read_at(&mut line, 0)?;
        if living_threads(&line[..len]) == Some(1) {
            return Ok(true);
        }
        // A preloaded library may put a lock around the C library's clocks.
        // SAFETY: the one pointer is to a live value, which is only read.
        unsafe { libc::syscall(libc::SYS_nanosleep, &raw const pause, 0_usize) };
    }
    Ok(false)
}

/// From `/proc/self/stat`, which goes on counting a main thread that has ended, as a zombie.
fn living_threads(stat: &[u8]) -> Option<usize> {
    let after_name = stat.rsplit(|byte| *byte == b')').next()?;
    let mut fields = str::from_utf8(after_name).ok()?.split_ascii_whitespace();
    let (state, count) = (fields.next()?, fields.nth(16)?.parse::<usize>().ok()?);
    count.checked_sub(usize::from(state == "Z"))
}
