//! TLS for clients, and between servers.

mod chains;
mod clients;
mod peers;
mod settings;
mod workshop;

use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use rustls::ClientConfig;
use shardkeep_testkit::{Authority, Client, Identity, Server, Value};

use crate::support::{SHARDKEEP, Shards};

/// A server with a TLS port beside its plain one.
struct Secured {
    server: Server,
    /// It never runs, and only holds the port.
    reservation: Server,
}

impl Deref for Secured {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl Secured {
    fn start(program: impl AsRef<Path>, trusted: &str, own: &Identity, args: &[&str]) -> Self {
        let reservation = Server::stopped(SHARDKEEP);
        let port = reservation.port().to_string();
        let files = ["--tls-cert-file", &own.certificate, "--tls-key-file", &own.key];
        let rest = ["--tls-port", &port, "--tls-ca-cert-file", trusted, "--save", ""];
        Self { server: Server::start(program, &[&files[..], &rest, args].concat()), reservation }
    }

    fn tls_port(&self) -> u16 {
        self.reservation.port()
    }

    /// A connection on which a command has been answered.
    fn connect(&self, config: &Arc<ClientConfig>) -> io::Result<Client> {
        let mut client = Client::connect_tls(self.tls_port(), config)?;
        assert_eq!(client.try_call("PING")?, Value::simple("PONG"));
        Ok(client)
    }
}

/// shardkeep, the authority that it trusts, and the settings of a client that it lets in.
fn start(shards: Shards, args: &[&str]) -> (Secured, Authority, Arc<ClientConfig>) {
    let (authority, count) = (Authority::new("authority"), shards.0.to_string());
    let (own, args) = (authority.issue("server"), [args, &["--shards", &count]].concat());
    let server = Secured::start(SHARDKEEP, &authority.certificate, &own, &args);
    let config = authority.client_config(Some(&authority.issue("client")));
    (server, authority, config)
}
