//! `backup-command`: runs the operator's program once for each file of the archive.

use std::collections::BTreeSet;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use nix::sys::signal::SigSet;
use shardkeep_backup::Catalogue;
use shardkeep_disk::{Disk, OsDisk};

use crate::server::Server;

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

    fn run(&self, file: &Path) -> anyhow::Result<()> {
        let mut command = Command::new(&self.0[0]);
        for word in &self.0[1..] {
            command.arg(if word == PLACEHOLDER { file.as_os_str() } else { word.as_ref() });
        }
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        // SAFETY: the hook only sets the signal mask, which is allowed between fork and exec.
        unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
        let mut child = command.spawn().map_err(|error| anyhow!("it cannot be run: {error}"))?;
        let started = Instant::now();
        while started.elapsed() < TIMEOUT {
            if let Some(status) = child.try_wait()? {
                ensure!(status.success(), "it ended with {status} for {}", file.display());
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        child.kill()?;
        child.wait()?;
        bail!("it did not end in {} hours for {}", TIMEOUT.as_secs() / 3600, file.display())
    }

    /// A kill may leave a file sent but not noted, which is then sent again.
    fn send_new_files(&self, dir: &Path) -> anyhow::Result<()> {
        let (names, sent_path) = (Catalogue::of(OsDisk.list(dir)?)?.names(), dir.join(SENT_FILE));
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

pub fn run_command_for_ever(server: &Server, dir: &Path, program: &Program) {
    super::wait_for_archive(server);
    loop {
        super::report(
            server,
            "backup-command",
            |it| &mut it.command,
            || program.send_new_files(dir),
        );
        let seconds = server.configuration.get().backup_remote_interval_seconds;
        std::thread::sleep(Duration::from_secs(seconds));
    }
}
