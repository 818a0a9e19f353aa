//! What tests need to run real servers: shardkeep, and the Redis and Valkey releases that it is
//! checked against.
//!
//! Whatever goes wrong here is a failed test, so functions panic with a message rather than return
//! an error. The `try_` methods are for tests that expect a connection to break.
//!
//! ```
//! use shardkeep_testkit::{Peer, Server, Value, cmd, dataset};
//!
//! let mut server = Server::start(Peer::Redis8.path(), &["--appendonly", "yes"]);
//! let mut client = server.client();
//! client.ok(cmd!["SET", "greeting", "hello there"]);
//! assert_eq!(client.call("GET greeting"), Value::bulk("hello there"));
//!
//! let before = dataset(&mut client);
//! server.kill9();
//! server.restart();
//! dataset(&mut server.client()).assert_same(&before);
//! ```

mod cache;
mod client;
mod command;
mod dataset;
mod peers;
mod server;
mod tls;
mod value;
mod wait;

pub use client::Client;
pub use command::{Arg, Command};
pub use dataset::{Data, Dataset, Entry, dataset};
pub use peers::{
    Peer, node_with, nutcracker, promtool, python_with, python_with_redis, redis_benchmark,
    redis_check_rdb, redis_cli, redis_exporter, redis_sentinel, with_fake_clock,
};
pub use rustix::process::Signal;
pub use server::{FailedStart, Server};
pub use tls::{Authority, Identity};
pub use value::Value;
pub use wait::wait_until;
