//! Which release a replica runs, which decides what it can be sent.
//!
//! Valkey and shardkeep say so. Redis does not, so it is asked before it gets anything that
//! releases differ on. It gets commands without their arguments, and its errors tell which it knows.
//! That needs no password.

use std::io;
use std::sync::OnceLock;
use std::time::Duration;

use shardkeep_client::{Client, Options};
use shardkeep_config::Address;
use shardkeep_rdb::Dialect;

/// What a shardkeep replica gives with `REPLCONF capa`.
pub const OWN_CAPABILITY: &str = "shardkeep-rdb-15";

const TIMEOUT: Duration = Duration::from_secs(3);
/// Each release, after a command that came with it.
const RELEASES: [(&str, Dialect); 4] = [
    ("XNACK", Dialect::REDIS_8_8),
    ("XIDMPRECORD", Dialect::REDIS_8_6),
    ("HPEXPIREAT", Dialect::REDIS_7_4),
    ("WAITAOF", Dialect::REDIS_7_2),
];
/// No Redis has it. So the address leads elsewhere, as it does behind a tunnel.
const NOT_IN_REDIS: &str = "DELIFEQ";

pub struct Release {
    dialect: OnceLock<Dialect>,
    address: Address,
    source: String,
    options: Options,
}

/// For `REPLCONF version`.
pub fn dialect_of_valkey(version: &[u8]) -> Option<Dialect> {
    let mut numbers = version.split(|byte| *byte == b'.').map(shardkeep_resp::parse_i64);
    Some(match (numbers.next()??, numbers.next()??) {
        (..9, _) => Dialect::REDIS_7_2,
        (9, 0) => Dialect::VALKEY_9_0,
        _ => Dialect::VALKEY_9_1,
    })
}

impl Release {
    /// `source` is `bind-source-addr`.
    pub fn new(
        said: Option<Dialect>,
        address: Address,
        source: String,
        tls: Option<std::sync::Arc<rustls::ClientConfig>>,
    ) -> Self {
        let options = Options {
            tls,
            connect_timeout: TIMEOUT,
            read_timeout: TIMEOUT,
            write_timeout: TIMEOUT,
            read_bytes: 4096,
            max_line_bytes: 4096,
        };
        // What has no port is a tool, such as `redis-cli --rdb`, and gets the data as it is.
        let known = said.or((address.port == 0).then_some(Dialect::SHARDKEEP));
        Self { dialect: known.map_or_else(OnceLock::new, OnceLock::from), address, source, options }
    }

    pub fn known(&self) -> Option<Dialect> {
        self.dialect.get().copied()
    }

    /// It may block.
    pub fn find_out(&self) -> Dialect {
        *self.dialect.get_or_init(|| {
            self.ask().unwrap_or_else(|error| {
                tracing::warn!(
                    "Replica {} is taken for Redis 7.4, since it cannot be asked for its release: \
                     {error}",
                    self.address
                );
                Dialect::REDIS_7_4
            })
        })
    }

    fn ask(&self) -> io::Result<Dialect> {
        let Self { address, source, options, .. } = self;
        let client = Client::connect_from(source, &address.host, address.port, options);
        let mut client = client.map_err(io::Error::other)?;
        let mut knows = |name: &str| {
            client.send(&[name.as_bytes()])?;
            match client.read_line()? {
                line if line.starts_with(b"-ERR wrong number of arguments") => Ok(true),
                line if line.starts_with(b"-ERR unknown command") => Ok(false),
                line => Err(io::Error::other(format!(
                    "it answers {}",
                    line.trim_ascii().escape_ascii()
                ))),
            }
        };
        if knows(NOT_IN_REDIS)? {
            return Err(io::Error::other("another server answers at that address"));
        }
        for (name, dialect) in RELEASES {
            if knows(name)? {
                return Ok(dialect);
            }
        }
        Ok(Dialect::REDIS_7_0)
    }
}
