//! The listening sockets, which follow `bind` and the ports while the server runs.
//!
//! A change keeps each socket whose address is still wanted, and opens the new ones before it closes
//! the others. An old socket can be in the way of a new one, as `*` is of `127.0.0.1` on one port. It
//! then stops listening but stays bound, so that it can go on if the change fails.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use nix::poll::{PollFd, PollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;
use shardkeep_config::Config;
use shardkeep_process::{Exclusive, os};
use socket2::{Domain, SockAddr, Socket, Type};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Plain,
    Tls,
    Http,
}

/// Each has one thread that accepts for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Clients,
    Metrics,
}

#[derive(Clone)]
pub struct Listener {
    /// It does not block.
    pub socket: Arc<Exclusive<Socket>>,
    pub protocol: Protocol,
    address: SockAddr,
}

pub struct Listeners {
    open: Mutex<Vec<Listener>>,
    /// By audience: turns readable at a change.
    changes: [EventFd; 2],
}

/// One audience's listeners, as they were at some moment.
pub struct Watch<'a> {
    pub listeners: Vec<Listener>,
    change: &'a EventFd,
}

impl Watch<'_> {
    /// What to wait on: for a connection, or for a change.
    pub fn descriptors(&self) -> impl Iterator<Item = PollFd<'_>> {
        let sockets = self.listeners.iter().map(|listener| listener.socket.as_fd());
        sockets.chain([self.change.as_fd()]).map(|it| PollFd::new(it, PollFlags::POLLIN))
    }

    /// True once after each change.
    pub fn is_outdated(&self) -> bool {
        self.change.read().is_ok()
    }
}

impl Listener {
    fn audience(&self) -> Audience {
        if self.protocol == Protocol::Http { Audience::Metrics } else { Audience::Clients }
    }

    fn describe(&self) -> String {
        let place = match self.address.as_socket() {
            Some(address) => address.to_string(),
            None => self.address.as_pathname().unwrap_or(Path::new("")).display().to_string(),
        };
        match self.protocol {
            Protocol::Plain => place,
            Protocol::Tls => format!("{place} (TLS)"),
            Protocol::Http => format!("{place} (metrics)"),
        }
    }

    /// Unlike a close, this takes effect while another thread still waits on the socket.
    fn stop(&self) {
        _ = self.socket.shutdown(Shutdown::Read);
    }
}

impl Listeners {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let change = || EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC);
        let mut open = Change::new(Vec::new(), config).listen()?;
        if let Some(path) = config.unixsocket.as_ref().map(|path| config.dir.join(path)) {
            let listener = listen_unix(&path, config.unixsocketperm.0, config.tcp_backlog as i32);
            open.push(listener.with_context(|| format!("cannot listen on {}", path.display()))?);
            os::remove_at_exit(path);
        }
        ensure!(
            open.iter().any(|listener| listener.audience() == Audience::Clients),
            "there is nothing to listen on: set `bind` with `port` or `tls-port`, or `unixsocket`"
        );
        Ok(Self { open: Mutex::new(open), changes: [change()?, change()?] })
    }

    /// Listens where `config` says, or else goes on as before. It blocks while a name is looked up.
    pub(super) fn follow(&self, config: &Config) -> anyhow::Result<()> {
        let mut open = self.open.lock();
        let (unix, tcp): (Vec<_>, _) = open.iter().cloned().partition(|it| it.address.is_unix());
        let mut change = Change::new(tcp, config);
        let result = change.listen();
        if result.is_ok() {
            change.unclaimed.iter().for_each(Listener::stop);
        } else {
            let lost = change.undo();
            open.retain(|it| !lost.iter().any(|lost| Arc::ptr_eq(&lost.socket, &it.socket)));
        }
        // Adding one fails only on a counter that is full, and so readable already.
        self.changes.iter().for_each(|change| _ = change.write(1));
        *open = [result?, unix].concat();
        Ok(())
    }

    pub fn watch(&self, audience: Audience) -> Watch<'_> {
        let open = self.open.lock();
        let listeners = open.iter().filter(|it| it.audience() == audience).cloned().collect();
        Watch { listeners, change: &self.changes[audience as usize] }
    }

    pub fn log_addresses(&self) {
        let places: Vec<_> = self.open.lock().iter().map(Listener::describe).collect();
        if places.is_empty() {
            tracing::warn!("Listening nowhere: only the open connections can reach this server");
        } else {
            tracing::info!("Listening on {}", places.join(", "));
        }
    }
}

/// From some TCP listeners to those of `config`.
struct Change<'a> {
    config: &'a Config,
    /// The old ones whose address is not wanted, as far as is known.
    unclaimed: Vec<Listener>,
    /// Those of them that were in the way.
    stopped: Vec<Listener>,
}

impl<'a> Change<'a> {
    fn new(old: Vec<Listener>, config: &'a Config) -> Self {
        Self { config, unclaimed: old, stopped: Vec::new() }
    }

    fn listen(&mut self) -> anyhow::Result<Vec<Listener>> {
        let Config { port, tls_port, metrics_port, bind, .. } = self.config;
        let ports =
            [(*port, Protocol::Plain), (*tls_port, Protocol::Tls), (*metrics_port, Protocol::Http)];
        let mut wanted = Vec::new();
        for (port, protocol) in ports.into_iter().filter(|(port, _)| *port != 0) {
            for bind in bind {
                let address = bind.resolve(port);
                let is_same =
                    |old: &Listener| old.address.as_socket() == address.as_ref().ok().copied();
                let kept = self.unclaimed.iter().position(is_same);
                let kept = kept.map(|place| self.unclaimed.remove(place).socket);
                wanted.push((bind, port, protocol, address, kept));
            }
        }
        let mut listeners = Vec::new();
        for (bind, port, protocol, address, kept) in wanted {
            let listener = address.and_then(|address| {
                let socket = kept.map_or_else(|| self.open(address), Ok)?;
                Ok(Listener { socket, protocol, address: address.into() })
            });
            match listener {
                Ok(listener) => listeners.push(listener),
                Err(error) if bind.optional && error.kind() != ErrorKind::AddrInUse => {
                    tracing::info!("Not listening on the optional address {}: {error}", bind.host);
                }
                Err(error) => {
                    let label = if protocol == Protocol::Http { "metrics-port: " } else { "" };
                    let place = format!("{label}cannot listen on {} port {port}", bind.host);
                    return Err(error).context(place);
                }
            }
        }
        Ok(listeners)
    }

    fn open(&mut self, address: SocketAddr) -> io::Result<Arc<Exclusive<Socket>>> {
        let backlog = self.config.tcp_backlog as i32;
        listen_tcp(address, backlog).or_else(|error| {
            if error.kind() != ErrorKind::AddrInUse {
                return Err(error);
            }
            let has_port = |old: &mut Listener| {
                old.address.as_socket().map(|it| it.port()) == Some(address.port())
            };
            self.stopped.extend(self.unclaimed.extract_if(.., has_port).inspect(Listener::stop));
            listen_tcp(address, backlog)
        })
    }

    /// The new sockets must be closed. Returns the old ones whose port another program took meanwhile.
    fn undo(mut self) -> Vec<Listener> {
        self.stopped.retain(|listener| {
            let result = listener.socket.listen(self.config.tcp_backlog as i32);
            let warn = |error: &_| {
                tracing::warn!("No longer listening on {}: {error}", listener.describe())
            };
            result.inspect_err(warn).is_err()
        });
        self.stopped
    }
}

/// Without SO_REUSEPORT, so that a second server cannot share the port unnoticed.
fn listen_tcp(address: SocketAddr, backlog: i32) -> io::Result<Arc<Exclusive<Socket>>> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    let socket = Exclusive::new(socket);
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(backlog).map(|()| Arc::new(socket))
}

fn listen_unix(path: &Path, mode: u32, backlog: i32) -> io::Result<Listener> {
    let is_socket = path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    let address = SockAddr::unix(path)?;
    socket.bind(&address)?;
    if mode != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(mode))?;
    }
    socket.listen(backlog)?;
    Ok(Listener { socket: Arc::new(Exclusive::new(socket)), protocol: Protocol::Plain, address })
}
