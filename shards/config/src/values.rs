//! The types of the settings that are more than a number, a switch or a name.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use super::error::BadValue;
use super::field::Setting;
use super::syntax::position_in;

/// Declares an enum together with the word that stands for each variant.
macro_rules! choices {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($variant),+
        }

        impl $name {
            const WORDS: &[&str] = &[$($word),+];

            /// The word that a config file has for this.
            pub fn as_str(self) -> &'static str {
                Self::WORDS[self as usize]
            }
        }

        impl Setting for $name {
            fn show(&self) -> Vec<u8> {
                self.as_str().into()
            }

            fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
                *self = [$(Self::$variant),+][position_in(Self::WORDS, value)?];
                Ok(())
            }
        }
    };
}

choices! {
    /// The least severe messages that are logged.
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }
}

choices! {
    /// Which service manager hears when the server is ready.
    Supervised {
        Upstart = "upstart",
        Systemd = "systemd",
        Auto = "auto",
        No = "no",
    }
}

choices! {
    /// How the cores talk to the kernel.
    IoBackend { Auto = "auto", IoUring = "io_uring", Epoll = "epoll" }
}

choices! {
    /// When the log is synced to disk.
    AppendFsync { Everysec = "everysec", Always = "always", No = "no" }
}

choices! {
    /// What a start does that finds no data, while the backups hold some.
    OnEmptyStart { Warn = "warn", Refuse = "refuse", Restore = "restore" }
}

choices! {
    /// Which keys go when `maxmemory` is reached.
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        VolatileLrm = "volatile-lrm",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        AllkeysLrm = "allkeys-lrm",
        NoEviction = "noeviction",
    }
}

choices! {
    /// Which clients may do something dangerous.
    AllowedFrom { Nowhere = "no", Anywhere = "yes", Local = "local" }
}

choices! {
    /// Whether a TLS client must show a certificate.
    ClientCertificates { Unasked = "no", Required = "yes", Optional = "optional" }
}

choices! {
    /// The form of a line of the server's log.
    LogFormat { Legacy = "legacy", Logfmt = "logfmt", Json = "json" }
}

choices! {
    /// The form of the time in such a line.
    TimestampFormat { Legacy = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" }
}

choices! {
    /// What syslog files the server's messages under.
    SyslogFacility {
        User = "user",
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }
}

choices! {
    /// How [`OomScores`] apply. `Yes` means the same as `Relative`.
    OomScoreAdj { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
}

choices! {
    /// Whether the server stops at a command that fails, from a primary or from another server's AOF.
    OnPropagationError { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
}

/// `oom-score-adj-values`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OomScores {
    pub primary: i32,
    pub replica: i32,
    /// For a fork that saves, which shardkeep does not have.
    pub child: i32,
}

impl AllowedFrom {
    /// A client is local if it came over loopback or the Unix socket.
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Self::Anywhere || (self == Self::Local && client_is_local)
    }
}

/// A password, which `Debug` does not show.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Vec<u8>);

impl Password {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

/// Another server.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    /// An IP address or a host name, in lower case.
    pub host: String,
    pub port: u16,
}

impl Address {
    /// `None` if `host` could not stand as one word in a config file or in INFO.
    pub fn new(host: &[u8], port: u16) -> Option<Self> {
        let fits = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:%".contains(byte);
        let is_host = (1..256).contains(&host.len()) && host.iter().all(fits);
        is_host.then(|| Self { host: String::from_utf8_lossy(host).to_lowercase(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// Permission bits, written in octal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FileMode(pub u32);

/// One address of `bind`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address, a host name, `*` (all of IPv4) or `::*` (all of IPv6).
    pub host: String,
    /// Written with a leading `-`: the server starts even if the machine lacks this address.
    pub optional: bool,
}

impl BindAddress {
    /// Where to listen. Blocks while a host name is looked up.
    pub fn resolve(&self, port: u16) -> io::Result<SocketAddr> {
        match self.host.as_str() {
            "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
            "::*" => Ok((Ipv6Addr::UNSPECIFIED, port).into()),
            // Redis takes a host name to mean its IPv4 address.
            host => (host, port)
                .to_socket_addrs()?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or_else(|| io::ErrorKind::AddrNotAvailable.into()),
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

/// Take a snapshot once `seconds` have passed and at least `changes` writes were made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

/// The SHUTDOWN options that a signal stands for. `save` and `nosave` are never both set.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    pub save: bool,
    pub nosave: bool,
    pub now: bool,
    pub force: bool,
}

/// A client is dropped when its unsent replies pass `hard_bytes`, or stay above `soft_bytes` for
/// `soft_seconds`. A size of 0 means no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputBufferLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

/// The limit of each kind of client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OutputBufferLimits {
    pub normal: OutputBufferLimit,
    pub replica: OutputBufferLimit,
    pub pubsub: OutputBufferLimit,
}

/// `maxmemory-clients`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClientsLimit {
    /// 0 is no limit.
    Bytes(u64),
    PercentOfMaxmemory(u64),
}

impl ClientsLimit {
    #[inline]
    pub fn bytes(self, maxmemory_bytes: u64) -> Option<u64> {
        /// As in Redis, so that an operator can still connect to mend a limit that is too low.
        const LEAST_BYTES: u64 = 128 * 1024;
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::PercentOfMaxmemory(percent) => {
                (u128::from(maxmemory_bytes) * u128::from(percent) / 100) as u64
            }
        };
        (bytes > 0).then_some(bytes.max(LEAST_BYTES))
    }
}
