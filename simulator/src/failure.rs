//! The ways in which a seed can break a guarantee.

use shardkeep_backup::BackupError;
use shardkeep_backup::restore::Target;
use shardkeep_keeper::load::LoadError;
use shardkeep_replication::Diverged;
use shardkeep_resp::Args;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the reply to {command} is {got:?}, but should be {expected:?}")]
    WrongReply { command: String, got: String, expected: String },
    #[error("a batch took effect before one that had been answered when it was sent")]
    NotLinearizable,
    #[error("the start was refused: {0}")]
    Refused(#[from] LoadError),
    #[error("the recovered data is no state that existed, or older than was promised")]
    WrongRecovery,
    #[error("the dump is no state that existed during a save, or is gone")]
    WrongDump,
    #[error("work is left undone on a healthy disk")]
    Stuck,
    #[error("a ticket served the blocked clients {got:?}, but should have served {expected:?}")]
    WrongWaiters { got: Vec<u64>, expected: Vec<u64> },
    #[error("the key {key} was {event} without cause")]
    WrongRemoval { key: String, event: &'static str },
    #[error(
        "the replica {did} data that the primary did not have at its offset; the closest state, \
         of {closest_ms} ms, differs in {differences:?}"
    )]
    WrongReplica { did: &'static str, closest_ms: i64, differences: Vec<String> },
    #[error("the replica cannot apply the stream: {0}")]
    Diverged(#[from] Diverged),
    #[error(
        "a healthy log on {shards} shards has {files} open files and {reserves} reserves of space"
    )]
    Leak { shards: usize, files: usize, reserves: usize },
    #[error("the server's clock is {0} ms off the machine's")]
    WrongClock(i64),
    #[error("the backups fail on a healthy disk: {0}")]
    Backup(#[from] BackupError),
    #[error("the restore to {target:?} gives data that the server did not have then")]
    WrongRestore { target: Target },
    #[error("the restore to {target:?} must work, but: {cause}")]
    RefusedRestore { target: Target, cause: String },
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl Failure {
    pub(crate) fn wrong_reply(args: Args, got: &[u8], expected: &[u8]) -> Self {
        let command = args.from(0).map(text).collect::<Vec<_>>().join(" ");
        Self::WrongReply { command, got: text(got), expected: text(expected) }
    }
}
