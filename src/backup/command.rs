//! `backup-command`: runs the operator's program once for each file of the archive.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use nix::spawn::{PosixSpawnAttr, PosixSpawnFileActions, PosixSpawnFlags, posix_spawnp};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use shardkeep_backup::{Catalogue, Marks};
use shardkeep_disk::{Disk, OsDisk};

use crate::server::{Server, Tenure};

const SENT_FILE: &str = "shardkeep-sent";
const SENT_HEADER: &str = "shardkeep-backup-sent 1";
const PLACEHOLDER: &str = "{}";
const TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// Its words may hold secrets, so no message shows them.
pub struct Program(Vec<String>);

impl Program {
    pub fn parse(line: &str) -> anyhow::Result<Self> {
        let words = shlex::split(line).filter(|words| !words.is_empty());
        let mut words = words.context("backup-command has an open quote, or no program")?;
        if !words[1..].iter().any(|word| word == PLACEHOLDER) {
            words.push(PLACEHOLDER.to_owned());
        }
        Ok(Self(words))
    }

    /// `Command` could unblock the signals only after a fork, which copies the page tables of all the
    /// data while the shards wait, and splits their huge pages.
    fn spawn(&self, file: &Path) -> anyhow::Result<Pid> {
        let filled =
            self.0[1..].iter().map(|word| if word == PLACEHOLDER { file } else { word.as_ref() });
        let args = [Path::new(&self.0[0])].into_iter().chain(filled);
        let args: Vec<_> =
            args.map(|arg| CString::new(arg.as_os_str().as_bytes())).collect::<Result<_, _>>()?;
        let variables = std::env::vars_os()
            .map(|(name, value)| CString::new([name.as_bytes(), value.as_bytes()].join(&b'=')));
        let variables: Vec<_> = variables.collect::<Result<_, _>>()?;
        let (mut files, mut attributes) = (PosixSpawnFileActions::init()?, PosixSpawnAttr::init()?);
        let null = File::options().read(true).write(true).open("/dev/null")?;
        (0..3).try_for_each(|fd| files.add_dup2(null.as_raw_fd(), fd))?;
        attributes.set_sigmask(&SigSet::empty())?;
        attributes.set_sigdefault(&Signal::SIGPIPE.into())?;
        attributes.set_flags(
            PosixSpawnFlags::POSIX_SPAWN_SETSIGMASK | PosixSpawnFlags::POSIX_SPAWN_SETSIGDEF,
        )?;
        Ok(posix_spawnp(&args[0], &files, &attributes, &args, &variables)?)
    }

    fn run(&self, file: &Path) -> anyhow::Result<()> {
        let child = self.spawn(file).map_err(|error| anyhow!("it cannot be run: {error}"))?;
        let (started, file) = (Instant::now(), file.display());
        while started.elapsed() < TIMEOUT {
            match waitpid(child, Some(WaitPidFlag::WNOHANG))? {
                WaitStatus::Exited(_, 0) => return Ok(()),
                WaitStatus::Exited(_, code) => bail!("it ended with status {code} for {file}"),
                WaitStatus::Signaled(_, signal, _) => bail!("it ended with {signal} for {file}"),
                _ => std::thread::sleep(Duration::from_millis(20)),
            }
        }
        kill(child, Signal::SIGKILL)?;
        waitpid(child, None)?;
        bail!("it did not end in {} hours for {file}", TIMEOUT.as_secs() / 3600)
    }

    /// A kill may leave a file sent but not noted, which is then sent again.
    fn send_new_files(&self, dir: &Path) -> anyhow::Result<()> {
        let (listed, sent_path) = (OsDisk.list(dir)?, dir.join(SENT_FILE));
        let mut names = Catalogue::of(&listed)?.names();
        names.extend(Marks::of(&listed).names());
        let noted = OsDisk.read(&sent_path)?.unwrap_or_else(|| SENT_HEADER.into());
        let noted = String::from_utf8_lossy(&noted);
        ensure!(
            noted.lines().next() == Some(SENT_HEADER),
            "{} is damaged or from a newer shardkeep: delete it to send all files again",
            sent_path.display()
        );
        let mut sent: BTreeSet<_> = noted.lines().filter(|name| names.contains(*name)).collect();
        let sent_before = sent.len();
        let result = names.iter().try_for_each(|name| {
            if !sent.contains(name.as_str()) {
                self.run(&dir.join(name))?;
                sent.insert(name);
            }
            Ok(())
        });
        if sent.len() > sent_before {
            let lines = [SENT_HEADER].into_iter().chain(sent).flat_map(|line| [line, "\n"]);
            OsDisk.replace(&sent_path, lines.collect::<String>().as_bytes())?;
        }
        result
    }
}

pub fn run_command_until_end(server: &Server, tenure: &Tenure, program: &Program) {
    let round = || program.send_new_files(&tenure.dir);
    super::send_until_end(server, tenure, "backup-command", |status| &mut status.command, round);
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    thread_local!(static HAS_FORKED: Cell<bool> = const { Cell::new(false) });

    #[test]
    fn the_program_starts_without_a_fork_and_with_its_signals_unblocked() {
        extern "C" fn note_fork() {
            HAS_FORKED.set(true);
        }
        // SAFETY: the handler only sets a flag, in the parent.
        assert_eq!(unsafe { libc::pthread_atfork(Some(note_fork), None, None) }, 0);
        SigSet::from(Signal::SIGTERM).thread_block().unwrap();
        let run = |line| Program::parse(line).unwrap().run(Path::new("/proc/self/status"));
        run("grep -E '^SigBlk:.0+$'").unwrap();
        assert!(run("false").unwrap_err().to_string().contains("status 1"));
        assert!(run("/no/such/program").unwrap_err().to_string().contains("cannot be run"));
        assert!(!HAS_FORKED.get());
    }
}
