//! MONITOR.

use shardkeep_commands::{Error, Result};
use shardkeep_resp::Args;

use super::{Context, Handler};
use crate::front::Front;

pub const HANDLERS: &[(&str, Handler)] = &[("monitor", monitor)];

fn monitor(context: &mut Context, _: Args) -> Result {
    if context.client().transaction.is_in_exec {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let Front { observer, clients, config, .. } = context.front;
    // Redis does not answer a second MONITOR.
    if observer.add_monitor(&mut clients[context.token], config) { context.ok() } else { Ok(()) }
}
