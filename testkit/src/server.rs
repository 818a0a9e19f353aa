//! A server process with a data folder and a port of its own.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{io, thread};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::TempDir;

use crate::wait::holds_in_time;
use crate::{Client, Value, cmd};

/// shardkeep or a peer, on 127.0.0.1. Its folder and port outlast restarts. Dropping it kills the
/// process, removes the folder and, if the test is failing, prints the log.
pub struct Server {
    program: PathBuf,
    args: Vec<String>,
    root: TempDir,
    port: u16,
    _reservation: OwnedFd,
    child: Option<Child>,
}

/// How a start that was meant to fail ended.
#[derive(Debug)]
pub struct FailedStart {
    pub status: ExitStatus,
    /// Standard output and standard error together.
    pub output: String,
}

impl Server {
    /// Starts `program` in an empty folder and waits until it serves data.
    ///
    /// `args` are as for redis-server: an optional config file, then flags.
    #[track_caller]
    pub fn start(program: impl AsRef<Path>, args: &[&str]) -> Self {
        let mut server = Self::stopped(program);
        server.restart_with(args);
        server
    }

    /// A server that has not run yet, so that files can be put in its folder first.
    pub fn stopped(program: impl AsRef<Path>) -> Self {
        let root = TempDir::with_prefix("shardkeep-test-").expect("making a temporary folder");
        fs::create_dir(root.path().join("data")).expect("making the data folder");
        let (port, _reservation) = reserve_port().expect("finding a free port");
        let program = program.as_ref().to_owned();
        Self { program, args: Vec::new(), root, port, _reservation, child: None }
    }

    /// Starts again with the last arguments, after a `kill -9` if the server is still running.
    #[track_caller]
    pub fn restart(&mut self) {
        self.spawn();
        self.wait_until_loaded();
    }

    /// As [`Self::restart`], with other arguments.
    #[track_caller]
    pub fn restart_with(&mut self, args: &[&str]) {
        self.spawn_with(args);
        self.wait_until_loaded();
    }

    /// As [`Self::restart_with`], but returns at once, perhaps before the port is open.
    #[track_caller]
    pub fn spawn_with(&mut self, args: &[&str]) {
        self.args = args.iter().map(|&arg| arg.to_owned()).collect();
        self.spawn();
    }

    /// Starts with arguments or files that must make the server exit with an error status.
    #[track_caller]
    pub fn fail_to_start(&mut self, args: &[&str]) -> FailedStart {
        self.spawn_with(args);
        let failed = FailedStart { status: self.wait(), output: self.log() };
        assert!(failed.status.code().is_some_and(|code| code != 0), "not refused: {failed:?}");
        failed
    }

    #[track_caller]
    fn spawn(&mut self) {
        self.kill9();
        let log = File::create(self.log_path()).expect("making the log file");
        // Ours go after the config file, to override it, and before the flags, which override us.
        let (file, flags) = self.args.split_at(usize::from(self.config_file().is_some()));
        let child = Command::new(&self.program)
            .args(file)
            .args(["--bind", "127.0.0.1", "--port", &self.port.to_string(), "--dir"])
            .arg(self.dir())
            .args(flags)
            .current_dir(self.root.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone().expect("sharing the log file"))
            .stderr(log)
            .spawn();
        match child {
            Ok(child) => self.child = Some(child),
            Err(error) => panic!("cannot run {}: {error}", self.program.display()),
        }
    }

    /// Waits until the server answers a data command with anything but `-LOADING`.
    #[track_caller]
    pub fn wait_until_loaded(&mut self) {
        let mut client = None;
        let settled = holds_in_time(|| {
            if client.is_none() {
                client = self.try_client().ok();
            }
            let reply = client.as_mut().and_then(|client| client.try_call("DBSIZE").ok());
            reply.is_some_and(|reply| reply.error_code() != Some("LOADING")) || !self.is_running()
        });
        assert!(settled, "the server did not finish loading");
        assert!(self.is_running(), "the server exited at its start:\n{}", self.log());
    }

    /// A new connection, authenticated if the arguments or the config file set a password.
    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().expect("connecting to the server")
    }

    pub fn try_client(&self) -> io::Result<Client> {
        let mut client = Client::connect(self.port)?;
        if let Some(password) = self.password() {
            let reply = client.try_call(cmd!["AUTH", password])?;
            assert_eq!(reply, Value::ok(), "the reply to AUTH");
        }
        Ok(client)
    }

    fn config_file(&self) -> Option<&String> {
        self.args.first().filter(|arg| !arg.starts_with("--"))
    }

    fn password(&self) -> Option<String> {
        let flag = self.args.windows(2).rfind(|pair| pair[0] == "--requirepass");
        let password = flag.map(|pair| pair[1].clone()).or_else(|| {
            let file = fs::read_to_string(self.config_file()?).ok()?;
            let value = file.lines().rev().find_map(|line| line.strip_prefix("requirepass "))?;
            Some(value.trim().trim_matches('"').to_owned())
        });
        password.filter(|password| !password.is_empty())
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The server's `dir`.
    pub fn dir(&self) -> PathBuf {
        self.root.path().join("data")
    }

    /// All that the server has printed since it was last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    fn log_path(&self) -> PathBuf {
        self.root.path().join("log")
    }

    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("a started server").id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// Ends the process at once, if there is one, and waits until it is gone.
    pub fn kill9(&mut self) {
        if let Some(mut child) = self.child.take() {
            // Either fails only if the process is gone already.
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Once a process has been waited for, its id may belong to another.
        assert!(self.is_running(), "the server has exited");
        let pid = Pid::from_child(self.child.as_ref().expect("a running server"));
        kill_process(pid, signal).expect("signalling the server");
    }

    /// Sends SIGSTOP, and waits until every thread has stopped. SIGCONT undoes it.
    #[track_caller]
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        let pid = Pid::from_child(self.child.as_ref().expect("a running server"));
        waitpid(Some(pid), WaitOptions::UNTRACED).expect("waiting for the server to stop");
    }

    /// Waits for the server to exit.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        assert!(holds_in_time(|| !self.is_running()), "the server did not exit");
        self.child.take().expect("a started server").wait().expect("an exit status")
    }

    /// Sends a signal and waits for the server to exit.
    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill9();
        if thread::panicking() {
            eprintln!("--- log of {} {:?}\n{}", self.program.display(), self.args, self.log());
        }
    }
}

/// Takes a free port in a way that leaves no race for it.
///
/// While a socket is bound to a port, Linux hands that port to nobody who asks for a free one. As
/// this one has SO_REUSEADDR and never listens, a server that names the port can still have it.
fn reserve_port() -> io::Result<(u16, OwnedFd)> {
    let socket =
        net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0))?;
    let address = SocketAddrV4::try_from(net::getsockname(&socket)?)?;
    Ok((address.port(), socket))
}
