//! A server whose machine's clock a test can step.

use std::fs;

use shardkeep_testkit::{Server, with_fake_clock};

use super::SHARDKEEP;

/// It has not run yet, and its clock is right.
pub fn server_with_own_clock() -> Server {
    let server = Server::stopped(with_fake_clock(SHARDKEEP));
    set_clock(&server, "+0");
    server
}

/// `offset` is such as `+365d`, `-90m` or `+0`.
pub fn set_clock(server: &Server, offset: &str) {
    let draft = server.dir().with_file_name("clock.draft");
    fs::write(&draft, offset).unwrap();
    fs::rename(draft, server.dir().with_file_name("clock")).unwrap();
}
