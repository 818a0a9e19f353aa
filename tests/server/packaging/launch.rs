//! Starting the server as a service manager or a container would. The tests in disks/ share this.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use shardkeep_testkit::Server;
use tempfile::TempDir;

/// Starts the server after the shell words `prefix`, which must `exec` it. It does not wait.
pub fn through(prefix: &str, flags: &[&str]) -> Server {
    let mut server = Server::stopped("sh");
    let (script, program) =
        (server.dir().with_file_name("launch"), env!("CARGO_BIN_EXE_shardkeep"));
    let text = format!("set -e; unset NOTIFY_SOCKET UPSTART_JOB; {prefix} '{program}' \"$@\"");
    fs::write(&script, text).unwrap();
    server.spawn_with(&[&[script.to_str().unwrap()], flags].concat());
    server
}

/// What `io-backend auto` must take here, by a test that is not the server's own.
pub fn usual_backend() -> &'static str {
    /// It came in the same release as the newest feature that the server needs.
    const SETUP_SINGLE_ISSUER: u32 = 1 << 12;
    let mut parameters = [0_u32; 30];
    parameters[2] = SETUP_SINGLE_ISSUER;
    // SAFETY: the array has the size of the kernel's structure, and the descriptor is no one else's.
    let works = unsafe {
        let ring = libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr());
        ring >= 0 && libc::close(ring as i32) == 0
    };
    if works { "io_uring" } else { "epoll" }
}

/// The CPUs that each shard's thread may run on, as the kernel lists them.
pub fn cpus_of_shards(server: &Server) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let statuses: Vec<_> =
        threads.flat_map(|thread| fs::read_to_string(thread?.path().join("status"))).collect();
    let cpus_of = |shard| {
        let name = format!("Name:\tshard-{shard}\n");
        let status = statuses.iter().find(|status| status.starts_with(&name)).unwrap();
        let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        list.unwrap().trim().to_owned()
    };
    (0..server.client().info_number("shards")).map(cpus_of).collect()
}

/// The socket on which systemd would listen.
pub struct NotifySocket {
    pub socket: UnixDatagram,
    address: String,
    _folder: TempDir,
}

impl NotifySocket {
    pub fn open(is_abstract: bool) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("notify").display().to_string();
        let (bound, address) = match is_abstract {
            true => (SocketAddr::from_abstract_name(&path), format!("@{path}")),
            false => (SocketAddr::from_pathname(&path), path),
        };
        let socket = UnixDatagram::bind_addr(&bound.unwrap()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self { socket, address, _folder: folder }
    }

    pub fn start(&self, flags: &[&str]) -> Server {
        let prefix = format!("exec env NOTIFY_SOCKET='{}'", self.address);
        through(&prefix, &[&["--shards", "2"], flags].concat())
    }

    /// Reads up to the message that holds `wanted`, and returns all that it read.
    #[track_caller]
    pub fn read_until(&self, wanted: &str) -> String {
        let (mut heard, mut buffer) = (String::new(), [0; 4096]);
        for _ in 0..100 {
            let Ok(len) = self.socket.recv(&mut buffer) else { break };
            heard += str::from_utf8(&buffer[..len]).unwrap();
            if heard.contains(wanted) {
                return heard;
            }
        }
        panic!("{wanted} never came, only {heard:?}");
    }
}
