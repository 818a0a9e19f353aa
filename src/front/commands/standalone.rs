//! What a server without a cluster or modules answers when it is asked about them.

use shardkeep_commands::{Error, Result};
use shardkeep_resp::Args;

use super::{Context, Handler};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("readonly", |context, _| choose_reads(context, true)),
    ("readwrite", |context, _| choose_reads(context, false)),
    ("asking", no_cluster),
    ("module|list", module_list),
    ("module|load", no_modules),
    ("module|loadex", no_modules),
    ("module|unload", no_modules),
];

const NO_CLUSTER: Error = Error::new("ERR This instance has cluster support disabled");

pub fn no_cluster(_: &mut Context, _: Args) -> Result {
    Err(NO_CLUSTER)
}

/// Without a cluster, the choice means something only to a client that follows redirects.
fn choose_reads(context: &mut Context, from_replica: bool) -> Result {
    if !context.client().follows_redirects {
        return Err(NO_CLUSTER);
    }
    context.client().reads_from_replica = from_replica;
    context.ok()
}

fn no_modules(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR MODULE command not allowed. shardkeep does not support modules."))
}

fn module_list(context: &mut Context, _: Args) -> Result {
    context.reply().array(0);
    Ok(())
}
