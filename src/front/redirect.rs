//! CLIENT CAPA redirect: a replica sends such a client to its primary, instead of refusing its writes
//! or answering its reads.

use shardkeep_commands::{Command, Error, Flags};
use shardkeep_resp::Args;
use shardkeep_runtime::Token;

use super::Front;
use super::client::{Awaited, Phase};

const CODE: &str = "REDIRECT ";

pub fn is_redirection(error: &Error) -> bool {
    error.text().starts_with(CODE)
}

impl Front {
    /// Ends a wait that the server cannot fulfil, now that it is a replica.
    pub(super) fn unblock_or_redirect(&mut self, token: Token) {
        let client = &self.clients[token];
        if client.follows_redirects
            && let Phase::Blocked(wait) = &client.phase
            && let Awaited::Key(blocked) = &wait.awaited
            && let (command, args) = blocked.waiter.call()
            && let Some(error) = self.redirection(token, command, args)
        {
            self.unblock(token, Some(format!("-{error}\r\n").as_bytes()));
        }
        self.unblock_if_demoted(token);
    }

    /// The error for a command that the client should send to the primary.
    #[cold]
    pub(super) fn redirection(&self, token: Token, command: &Command, args: Args) -> Option<Error> {
        let client = &self.clients[token];
        if !client.follows_redirects || !self.server.replication.is_replica() {
            return None;
        }
        let needs_primary = |command: &Command, args: Args| {
            command.flags.contains(Flags::WRITE)
                || (command.flags.contains(Flags::READ) && !client.reads_from_replica)
                || self.scripting.routes.declares_writes(command, args) == Some(true)
        };
        if !client.transaction.runs_any(command, args, needs_primary) {
            return None;
        }
        // This turn's copy of the configuration may be older than the role.
        let primary = self.server.replication.report().upstream?.address;
        Some(format!("{CODE}{primary}").into())
    }
}
