//! The commands, by family. Each file declares its rows of the table and implements them.

mod bitmap;
mod connection;
mod database;
mod debug;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod key;
mod lcs;
mod list;
mod object;
mod pubsub;
mod sample;
mod scan;
mod scripting;
mod server;
mod set;
mod sort;
mod sorted_set;
pub(crate) mod stream;
mod string;
mod transaction;

#[expect(deprecated)]
pub use hash::HSETEX;

use crate::{Command, Group};

pub(crate) fn declare() -> Vec<(Group, Vec<Command>)> {
    vec![
        (Group::String, string::commands()),
        (Group::Set, set::commands()),
        (Group::List, list::commands()),
        (Group::Hash, hash::commands()),
        (Group::Generic, sort::commands()),
        (Group::String, lcs::commands()),
        (Group::SortedSet, sorted_set::commands()),
        (Group::Geo, geo::commands()),
        (Group::Stream, stream::commands()),
        (Group::Bitmap, bitmap::commands()),
        (Group::HyperLogLog, hyperloglog::commands()),
        (Group::Generic, key::commands()),
        (Group::Generic, expiry::commands()),
        (Group::Generic, object::commands()),
        (Group::Generic, database::commands()),
        (Group::PubSub, pubsub::commands()),
        (Group::Scripting, scripting::commands()),
        (Group::Transactions, transaction::commands()),
        (Group::Connection, connection::commands()),
        (Group::Server, server::commands()),
    ]
}

/// What nearly every family needs.
mod prelude {
    pub(crate) use shardkeep_resp::{Args, Reply};
    pub(crate) use shardkeep_store::{Edit, Entry, Kind, View};

    pub(crate) use crate::parse::{self, Keyword, Options};
    pub(crate) use crate::table::{container, data, server, session};
    pub(crate) use crate::{
        Class, Command, Db, Error, Flags, Keys, Merge, Result, Route, Secrets, Special,
    };

    pub(crate) const READ: Flags = Flags::READ;
    pub(crate) const WRITE: Flags = Flags::WRITE;
    /// A write that may need more memory.
    pub(crate) const GROW: Flags = Flags::WRITE.union(Flags::GROWS);
    pub(crate) const FAST: Flags = Flags::FAST;
}
