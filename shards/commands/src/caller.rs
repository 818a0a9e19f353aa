//! What a command may know about the client that sent it.

use std::sync::Arc;

use shardkeep_aof::ShardId;
use shardkeep_resp::Protocol;

use crate::acl::User;
use crate::{Hardship, Watch};

/// A connection, and the core that serves it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct ClientId {
    pub core: ShardId,
    /// As CLIENT ID gives it.
    pub number: u64,
}

#[derive(Clone, Default)]
pub struct Caller {
    pub client: ClientId,
    pub db: u32,
    pub protocol: Protocol,
    /// Its reads leave a key's idle time and frequency alone.
    pub no_touch: bool,
    /// It may cache what it reads, and must then hear of changes.
    pub caches: bool,
    /// Set from WATCH until EXEC, DISCARD or UNWATCH.
    pub watch: Option<Arc<Watch>>,
    /// Brought up to date before each script.
    pub hardship: Option<Arc<Hardship>>,
    /// Its user, unless that may do everything. The command itself has passed; this is for what it
    /// does beyond its arguments.
    pub restricted_user: Option<Arc<User>>,
}
