//! The newer commands that the server runs itself.

mod clients;
mod debug;
mod directives;
mod observing;
mod persistence;
mod rights;
mod scripts;

use shardkeep_testkit::{Peer, Server};

const WITH_DEBUG: &[&str] = &["--enable-debug-command", "yes", "--save", ""];

/// Sends `script`, whose commands are parted by `; `, to `ours` and to a fresh `peer`, in RESP2 and
/// then in RESP3.
#[track_caller]
fn assert_answered_as_by(peer: Peer, ours: &Server, script: &str) {
    let theirs = Server::start(peer.path(), WITH_DEBUG);
    for hello in ["HELLO 2", "HELLO 3"] {
        let [mut ours, mut theirs] = [ours, &theirs].map(Server::client);
        ours.call(hello);
        theirs.call(hello);
        for command in script.split("; ") {
            assert_eq!(ours.call(command), theirs.call(command), "{command} after {hello}");
        }
    }
}
