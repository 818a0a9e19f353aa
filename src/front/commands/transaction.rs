//! MULTI, EXEC, DISCARD and UNWATCH.

use shardkeep_commands::{Error, Result, Run};
use shardkeep_resp::{Args, CommandList};

use super::connection::foresee;
use super::{Context, Handler};
use crate::front::draft::Item;
use crate::front::transaction::{Exec, Owed};

pub const HANDLERS: &[(&str, Handler)] =
    &[("multi", multi), ("exec", exec), ("discard", discard), ("unwatch", unwatch)];

fn multi(context: &mut Context, _: Args) -> Result {
    context.client().transaction.open()?;
    context.ok()
}

fn discard(context: &mut Context, args: Args) -> Result {
    context.client().transaction.close().ok_or(Error::new("ERR DISCARD without MULTI"))?;
    unwatch(context, args)
}

fn unwatch(context: &mut Context, _: Args) -> Result {
    context.client().caller.watch = None;
    context.ok()
}

fn exec(context: &mut Context, args: Args) -> Result {
    let client = context.client();
    let queue = client.transaction.close().ok_or(Error::new("ERR EXEC without MULTI"))?;
    let (watch, mut caller) = (client.caller.watch.take(), client.caller.clone());
    if queue.is_spoiled() {
        return Err(Error::new("EXECABORT Transaction discarded because of previous errors."));
    }
    let mut exec = Exec {
        name: args[0].try_into().unwrap_or(*b"exec"),
        protocol: caller.protocol,
        is_guarded: watch.is_some(),
        len: queue.len(),
        local: Vec::new(),
    };
    let front = &mut *context.front;
    front.join_batch(context.token);
    front.draft.builder.set_caller(&caller);
    front.draft.builder.begin_transaction(watch);
    for (place, (command, args)) in queue.calls().enumerate() {
        if let Err(error) = front.check_queued(context.token, caller.db, command, args) {
            exec.local.push((place, Owed::Refusal(error)));
            continue;
        }
        let builder = &mut front.draft.builder;
        if let Run::Data(_) = command.run {
            builder.call(command, args);
            continue;
        }
        // The calls after it need its effect now; the connection gets it only if the EXEC runs.
        foresee(command, args, &mut caller, &front.config);
        builder.set_caller(&caller);
        let mut copy = CommandList::default();
        copy.push(args);
        exec.local.push((place, Owed::Command(command, copy)));
    }
    front.draft.builder.end_transaction();
    context.ends_share = !exec.local.is_empty();
    front.draft.order.items.push(Item::Exec(Box::new(exec)));
    Ok(())
}
