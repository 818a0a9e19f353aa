//! SCRIPT DEBUG.
//!
//! There is no debugger. But `redis-cli --ldb` ignores the reply, and sends a script whose writes its
//! user expects to be undone. So a connection that has asked for the debugger runs no script that
//! may write, whichever way the request failed.

use shardkeep_commands::{Command, Error, Flags, Result};
use shardkeep_resp::Args;

use super::{Context, Handler};
use crate::front::client::Client;

pub const HANDLERS: &[(&str, Handler)] = &[("script|debug", script_debug)];

const NO_DEBUGGER: Error = Error::new(
    "ERR shardkeep has no Lua debugger. This connection runs no scripts until SCRIPT DEBUG NO",
);
const NOT_RUN: Error = Error::new(
    "ERR The script was not run: this connection asked for SCRIPT DEBUG, and shardkeep has no Lua \
     debugger. To run it for real, leave out --ldb or send SCRIPT DEBUG NO",
);

fn is_on(mode: &[u8]) -> bool {
    mode.eq_ignore_ascii_case(b"yes") || mode.eq_ignore_ascii_case(b"sync")
}

fn script_debug(context: &mut Context, args: Args) -> Result {
    if !is_on(&args[2]) && !args[2].eq_ignore_ascii_case(b"no") {
        return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO"));
    }
    context.client().wants_debugger = is_on(&args[2]);
    if is_on(&args[2]) { Err(NO_DEBUGGER) } else { context.ok() }
}

impl Client {
    /// For a command that is refused or queued, and so does not reach its handler now.
    pub fn note_debug_request(&mut self, args: Args) {
        // Valkey's form, with an engine's name, fails here for its arity.
        self.wants_debugger |= args.len() >= 3
            && args[0].eq_ignore_ascii_case(b"script")
            && args[1].eq_ignore_ascii_case(b"debug")
            && is_on(&args[2]);
    }

    #[inline]
    pub fn debug_refusal(&self, command: &Command) -> Option<Error> {
        (self.wants_debugger && command.flags.contains(Flags::DEBUGGABLE)).then_some(NOT_RUN)
    }
}
