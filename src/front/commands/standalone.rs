//! What a server without a cluster or modules answers when it is asked about them.

use shardkeep_commands::{Error, Result};
use shardkeep_resp::Args;

use super::{Context, Handler};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("readonly", no_cluster),
    ("readwrite", no_cluster),
    ("asking", no_cluster),
    ("module|list", module_list),
    ("module|load", no_modules),
    ("module|loadex", no_modules),
    ("module|unload", no_modules),
];

pub fn no_cluster(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR This instance has cluster support disabled"))
}

fn no_modules(_: &mut Context, _: Args) -> Result {
    Err(Error::new("ERR MODULE command not allowed. shardkeep does not support modules."))
}

fn module_list(context: &mut Context, _: Args) -> Result {
    context.reply().array(0);
    Ok(())
}
