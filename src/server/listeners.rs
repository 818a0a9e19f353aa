//! Listens, and deals each new connection to the core that has the fewest.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustls::ServerConnection;
use shardkeep_aof::ShardId;
use shardkeep_config::Config;
use shardkeep_process::os;
use socket2::{Domain, SockAddr, Socket, TcpKeepalive, Type};

use super::Server;

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED shardkeep is in protected mode, because no password is set, and takes \
    connections only from this machine. Set `requirepass`, or if the network is trusted, set \
    `protected-mode no` in the config file, on the command line, or with CONFIG SET from this machine.\r\n";

/// A TLS client can be told why it is turned away only after a handshake, so this many may exceed
/// `maxclients` for a moment. The descriptors come out of those that the process keeps for itself.
const SPARE_TLS_CLIENTS: usize = 8;

/// Each with whether it is for TLS.
pub struct Listeners(Vec<(Socket, bool)>);

pub struct Accepted {
    pub socket: Socket,
    pub number: u64,
    pub address: String,
    pub local_address: String,
    /// It came over loopback or the Unix socket.
    pub is_local: bool,
    pub is_unix: bool,
    pub tls: Option<Box<ServerConnection>>,
    /// It is only to be sent this error.
    pub refusal: Option<&'static str>,
}

impl Listeners {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let (mut sockets, backlog) = (listen_on(config, config.port)?, config.tcp_backlog as i32);
        if let Some(path) = config.unixsocket.as_ref().map(|path| config.dir.join(path)) {
            let socket = listen_unix(&path, config.unixsocketperm.0, backlog);
            sockets.push(socket.with_context(|| format!("cannot listen on {}", path.display()))?);
            os::remove_at_exit(path);
        }
        let secured = listen_on(config, config.tls_port)?.into_iter().map(|socket| (socket, true));
        let sockets: Vec<_> = sockets.into_iter().map(|it| (it, false)).chain(secured).collect();
        ensure!(
            !sockets.is_empty(),
            "there is nothing to listen on: set `bind` with `port` or `tls-port`, or `unixsocket`"
        );
        Ok(Self(sockets))
    }

    pub fn accept_for_ever(&self, server: &Server, deal: impl Fn(ShardId, Accepted)) -> ! {
        let mut next_number = 1;
        let mut polled: Vec<_> = self
            .0
            .iter()
            .map(|(socket, _)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        loop {
            // A failed poll only means that accepting is tried in vain.
            _ = poll(&mut polled, PollTimeout::NONE);
            for (listener, is_tls) in &self.0 {
                match listener
                    .accept()
                    .and_then(|(socket, peer)| admit(server, socket, &peer, next_number, *is_tls))
                {
                    Ok(Some(accepted)) => {
                        next_number += 1;
                        let counts =
                            ShardId::all(server.client_counts.len()).zip(&server.client_counts);
                        let (core, count) =
                            counts.min_by_key(|(_, count)| count.load(Relaxed)).expect("a core");
                        count.fetch_add(1, Relaxed);
                        deal(core, accepted);
                    }
                    Ok(None) => {}
                    Err(error)
                        if matches!(
                            error.raw_os_error(),
                            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)
                        ) =>
                    {
                        tracing::warn!("Cannot accept a connection: {error}");
                        std::thread::sleep(Duration::from_millis(100));
                    }
                    Err(_) => {}
                }
            }
        }
    }
}

/// A non-blocking listener on each `bind` address, or none for port 0.
pub fn listen_on(config: &Config, port: u16) -> anyhow::Result<Vec<Socket>> {
    let (mut sockets, backlog) = (Vec::new(), config.tcp_backlog as i32);
    for bind in config.bind.iter().filter(|_| port != 0) {
        match bind.resolve(port).and_then(|address| listen_tcp(address, backlog)) {
            Ok(socket) => sockets.push(socket),
            Err(error) if bind.optional && error.kind() != ErrorKind::AddrInUse => {
                tracing::info!("Not listening on the optional address {}: {error}", bind.host);
            }
            Err(error) => {
                return Err(error).context(format!("cannot listen on {} port {port}", bind.host));
            }
        }
    }
    Ok(sockets)
}

/// Without SO_REUSEPORT, so that a second server cannot share the port unnoticed.
fn listen_tcp(address: SocketAddr, backlog: i32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(backlog).map(|()| socket)
}

fn listen_unix(path: &Path, mode: u32, backlog: i32) -> io::Result<Socket> {
    let is_socket = path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    if mode != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(mode))?;
    }
    socket.listen(backlog).map(|()| socket)
}

/// Why a connection is turned away, as an error reply.
fn refusal(config: &Config, clients: usize, is_local: bool) -> Option<&'static str> {
    if clients >= config.maxclients {
        Some(TOO_MANY)
    } else {
        let is_open = config.users.default_user().takes_any_password();
        (config.protected_mode && is_open && !is_local).then_some(PROTECTED)
    }
}

fn admit(
    server: &Server,
    socket: Socket,
    peer: &SockAddr,
    number: u64,
    is_tls: bool,
) -> io::Result<Option<Accepted>> {
    let (config, local) = (server.configuration.get(), socket.local_addr()?);
    let is_local = peer.as_socket().is_none_or(|address| address.ip().to_canonical().is_loopback());
    let refusal = refusal(&config, server.client_count(), is_local);
    if let Some(reply) = refusal {
        server.rejected_connections.fetch_add(1, Relaxed);
        if !is_tls {
            _ = socket.send_with_flags(reply.as_bytes(), libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        }
        if !is_tls || server.client_count() >= config.maxclients + SPARE_TLS_CLIENTS {
            return Ok(None);
        }
    }
    let start_tls = || {
        let inbound = server.configuration.tls().inbound.expect("tls-port cannot be changed");
        ServerConnection::new(inbound).map(Box::new).map_err(io::Error::other)
    };
    let tls = is_tls.then(start_tls).transpose()?;
    if !local.is_unix() {
        socket.set_tcp_nodelay(true)?;
        if config.tcp_keepalive_seconds > 0 {
            // The kernel takes no longer time than this.
            let seconds = config.tcp_keepalive_seconds.min(32_767);
            let probes =
                TcpKeepalive::new().with_time(Duration::from_secs(seconds)).with_retries(3);
            socket.set_tcp_keepalive(
                &probes.with_interval(Duration::from_secs(seconds.div_ceil(3))),
            )?;
        }
    }
    let describe = |address: &SockAddr| match (address.as_socket(), local.as_pathname()) {
        (Some(address), _) => address.to_string(),
        (None, path) => format!("{}:0", path.unwrap_or(Path::new("")).display()),
    };
    let (address, local_address) = (describe(peer), describe(&local));
    Ok(Some(Accepted {
        socket,
        number,
        address,
        local_address,
        is_local,
        is_unix: local.is_unix(),
        tls,
        refusal,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn protected_mode_refuses_only_remote_clients_of_a_server_without_a_password() {
        let stock = Config::default();
        assert_eq!(refusal(&stock, 0, false), Some(PROTECTED));
        assert_eq!(refusal(&stock, 0, true), None);
        assert_eq!(refusal(&Config { protected_mode: false, ..stock.clone() }, 0, false), None);
        let mut closed = stock;
        closed.users.set_default_password(Some(b"p"));
        assert_eq!(refusal(&closed, 0, false), None);
    }
}
