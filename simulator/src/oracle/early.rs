//! A read that was answered before its ticket had committed must show what had committed by then.

use shardkeep_commands::{Caller, Command};
use shardkeep_resp::{Args, CommandList};
use shardkeep_script::Sha;

use super::reference::{Reference, Setting};
use crate::Failure;

pub struct EarlyRead {
    db: u32,
    command: &'static Command,
    words: CommandList,
    reply: Vec<u8>,
}

impl EarlyRead {
    pub fn new(db: u32, command: &'static Command, args: Args, reply: &[u8]) -> Self {
        let mut words = CommandList::default();
        words.push(args);
        Self { db, command, words, reply: reply.to_vec() }
    }

    /// `reference` must be at the commit point at which the read was answered.
    pub(super) fn check(&self, reference: &mut Reference, now_ms: i64) -> Result<(), Failure> {
        let (caller, args) = (Caller { db: self.db, ..Caller::default() }, self.words.get(0));
        let (setting, mut expected) =
            (Setting { caller: &caller, now_ms, is_in_transaction: false }, Vec::new());
        let mut session = reference.session(setting);
        // The server may have got the script from a ticket that the reference has yet to see.
        let is_new_script = self.command.name == "eval_ro"
            && session
                .run_words(&[b"SCRIPT", b"EXISTS", Sha::of(&args[1]).as_ref()])
                .ends_with(b":0\r\n");
        session.run(self.command, args, &mut expected);
        if is_new_script {
            session.run_words(&[b"SCRIPT", b"FLUSH"]);
        }
        if self.reply == expected {
            Ok(())
        } else {
            Err(Failure::wrong_reply(args, &self.reply, &expected))
        }
    }
}
