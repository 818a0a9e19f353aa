//! Certificates as OpenSSL makes them, and a client that uses OpenSSL.

use std::process::Command;

use shardkeep_testkit::{Identity, redis_cli};
use tempfile::TempDir;

use super::Secured;
use crate::support::stdout;

/// A folder in which `openssl` runs.
pub(super) struct Workshop(TempDir);

impl Workshop {
    pub(super) fn new() -> Self {
        let workshop = Self(TempDir::new().unwrap());
        workshop.self_sign("ca");
        workshop
    }

    pub(super) fn openssl(&self, line: &str) {
        stdout(Command::new("openssl").args(line.split_whitespace()).current_dir(self.0.path()));
    }

    pub(super) fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub(super) fn identity(&self, name: &str) -> Identity {
        let [certificate, key] = ["crt", "key"].map(|kind| self.path(&format!("{name}.{kind}")));
        Identity { certificate, key }
    }

    pub(super) fn self_sign(&self, name: &str) -> Identity {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.openssl(&format!("req -x509 -newkey rsa:2048 -nodes -subj /CN={name} {files}"));
        self.identity(name)
    }

    /// Without extensions, OpenSSL 3.0 makes a certificate of version 1.
    pub(super) fn issue(&self, name: &str, issuer: &str, extensions: &str) -> Identity {
        std::fs::write(self.path("extensions"), extensions).unwrap();
        let options = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.openssl(&format!(
            "req -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key -out csr"
        ));
        let signer = format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial");
        self.openssl(&format!("x509 -req -in csr {signer} {options} -out {name}.crt"));
        self.identity(name)
    }
}

pub(super) fn cli_gets_in(server: &Secured, trusted: &str, own: &Identity) -> bool {
    let mut cli = Command::new(redis_cli());
    cli.args([
        "-h",
        "127.0.0.1",
        "-p",
        &server.tls_port().to_string(),
        "--tls",
        "--cacert",
        trusted,
    ]);
    let output = cli.args(["--cert", &own.certificate, "--key", &own.key, "PING"]).output();
    output.unwrap().stdout == b"PONG\n"
}
