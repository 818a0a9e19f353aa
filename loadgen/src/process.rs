//! A server that this program starts, in a temporary folder and on a free loopback port.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use rustix::process::{Pid, Signal, kill_process_group, set_parent_process_death_signal};
use tempfile::TempDir;

use crate::control::{Control, Endpoint, PATIENCE};
use crate::wire::Reply;

/// How to start a server that is called as redis-server is.
pub struct Launch<'a> {
    pub program: &'a Path,
    /// The text of its config file.
    pub config: &'a str,
    pub flags: &'a [String],
    /// Where to make its folder.
    pub parent_dir: &'a Path,
}

/// Dropping it kills the server and removes its folder.
pub struct Process {
    pub endpoint: Endpoint,
    command: Command,
    child: Option<Child>,
    root: TempDir,
    _reservation: OwnedFd,
}

impl Process {
    /// Call this on the main thread: the server is killed when the calling thread ends, and it
    /// inherits that thread's choice of cores.
    pub fn start(launch: &Launch<'_>) -> Result<Self> {
        let root = TempDir::with_prefix_in("shardkeep-loadgen-", launch.parent_dir)?;
        let [config, data] = ["server.conf", "data"].map(|name| root.path().join(name));
        fs::write(&config, launch.config)?;
        fs::create_dir(&data)?;
        let (address, _reservation) = reserve_port()?;
        let log = File::create(root.path().join("log"))?;

        let mut command = Command::new(launch.program);
        command.arg(config).args(launch.flags);
        // Last, so that no config file can point the server at real data or open it to a network.
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
        command.args(["--daemonize", "no", "--dir"]).arg(data);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // A group of its own lets one signal reach the children that it forks to save.
        command.process_group(0);
        // SAFETY: between fork and exec the closure makes one system call, and neither allocates
        // nor takes a lock.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };

        let endpoint = Endpoint { address: address.into(), password: password(launch) };
        let mut process = Self { endpoint, command, child: None, root, _reservation };
        process.run()?;
        Ok(process)
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("a process that failed to start is not used").id()
    }

    /// Kills the server with SIGKILL, starts it again, and returns how long it took from that
    /// start until it served data.
    pub fn crash_and_restart(&mut self) -> Result<Duration> {
        self.kill();
        self.run()
    }

    fn run(&mut self) -> Result<Duration> {
        let program = PathBuf::from(self.command.get_program());
        let started = Instant::now();
        let child = self.command.spawn();
        self.child = Some(child.with_context(|| format!("cannot run {}", program.display()))?);
        self.wait_until_serving(started)
            .with_context(|| format!("{} did not start{}", program.display(), self.log_tail()))?;
        Ok(started.elapsed())
    }

    fn wait_until_serving(&mut self, started: Instant) -> Result<()> {
        while TcpStream::connect(self.endpoint.address).is_err() {
            self.pause(started)?;
        }
        let mut control = Control::connect(&self.endpoint)?;
        loop {
            match control.call_unchecked(&["EXISTS", "key0"])? {
                Reply::Int(_) => return Ok(()),
                Reply::Error(text) if text.starts_with(b"LOADING") => self.pause(started)?,
                other => bail!("EXISTS was answered {other}"),
            }
        }
    }

    fn pause(&mut self, started: Instant) -> Result<()> {
        if let Some(child) = &mut self.child
            && let Some(status) = child.try_wait()?
        {
            self.child = None;
            bail!("it ended with {status}");
        }
        ensure!(started.elapsed() < PATIENCE, "it served no data for {PATIENCE:?}");
        thread::sleep(Duration::from_millis(2));
        Ok(())
    }

    fn log_tail(&self) -> String {
        let log = fs::read_to_string(self.root.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().filter(|line| !line.is_empty()).collect();
        lines[lines.len().saturating_sub(5)..].iter().map(|line| format!("\n  {line}")).collect()
    }

    fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            // Either fails only if the server is gone already.
            let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
            let _ = child.wait();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The last `requirepass` of the config file and the flags.
fn password(launch: &Launch<'_>) -> Option<String> {
    let flag = launch.flags.windows(2).rfind(|pair| pair[0] == "--requirepass");
    let in_file = || {
        launch.config.lines().rev().filter_map(shlex::split).find_map(|words| match &words[..] {
            [name, value] if name.eq_ignore_ascii_case("requirepass") => Some(value.clone()),
            _ => None,
        })
    };
    flag.map(|pair| pair[1].clone()).or_else(in_file).filter(|password| !password.is_empty())
}

/// Binds a free port without listening on it. The server can bind it too, through SO_REUSEADDR,
/// but the kernel gives it to no other program, even while the server restarts.
fn reserve_port() -> Result<(SocketAddrV4, OwnedFd)> {
    let socket =
        net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0))?;
    Ok((net::getsockname(&socket)?.try_into()?, socket))
}
