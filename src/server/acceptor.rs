//! Deals each new connection to the core that has the fewest.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::poll::{PollTimeout, poll};
use rustls::ServerConnection;
use shardkeep_aof::ShardId;
use shardkeep_config::Config;
use socket2::{SockAddr, Socket, TcpKeepalive};

use super::Server;
use super::listeners::{Audience, Protocol};

const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const PROTECTED: &str = "-DENIED shardkeep is in protected mode, because no password is set, and takes \
    connections only from this machine. Set `requirepass`, or if the network is trusted, set \
    `protected-mode no` in the config file, on the command line, or with CONFIG SET from this machine.\r\n";

/// A TLS client can be told why it is turned away only after a handshake, so this many may exceed
/// `maxclients` for a moment. The descriptors come out of those that the process keeps for itself.
const SPARE_TLS_CLIENTS: usize = 8;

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

pub fn accept_for_ever(server: &Server, deal: impl Fn(ShardId, Accepted)) -> ! {
    let mut next_number = 1;
    loop {
        let watch = server.listeners.watch(Audience::Clients);
        // A failed poll only means that accepting is tried in vain.
        _ = poll(&mut watch.descriptors().collect::<Vec<_>>(), PollTimeout::NONE);
        if watch.is_outdated() {
            continue;
        }
        for listener in &watch.listeners {
            let is_tls = listener.protocol == Protocol::Tls;
            let accepted = listener.socket.accept();
            match accepted
                .and_then(|(socket, peer)| admit(server, socket, &peer, next_number, is_tls))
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
        // `tls-port` may have been turned off just now.
        let inbound = server.configuration.tls().inbound.ok_or(io::ErrorKind::ConnectionAborted)?;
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
