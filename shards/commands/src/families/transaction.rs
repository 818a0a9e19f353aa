//! Transactions. The connection queues and submits them; only WATCH runs on the shards.

use std::sync::Arc;

use super::prelude::*;

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let common = Flags::NO_SCRIPT | Flags::WHILE_LOADING | Flags::WHILE_BUSY | FAST;
    let control = common | Flags::NOT_QUEUED;
    vec![
        session("multi", 1, control).special(Special::Multi).doc("Starts queueing a transaction."),
        session("exec", 1, (control | Flags::LEADS_TO_TICKET) - FAST - Flags::WHILE_BUSY).special(Special::Exec)
            .doc("Runs the queued transaction."),
        session("discard", 1, control).doc("Drops the queued transaction."),
        data("watch", -2, (control | Flags::WATCHES) - Flags::WHILE_LOADING, watch)
            .keys(Keys::span(1, -1)).route(Route::SplitKeys(Merge::Same))
            .doc("Makes the next transaction fail if one of the keys changes first.").syntax("key..."),
        session("unwatch", 1, common).doc("Forgets the watched keys."),
    ]
}

fn watch(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let watch = db.caller().watch.as_ref().ok_or(Error::new("ERR WATCH needs a connection"))?;
    let (number, weak) = (db.number(), Arc::downgrade(watch));
    for key in args.from(1) {
        if let Some(entry) = db.peek(key) {
            let field_ms =
                entry.as_hash().and_then(|hash| hash.at(db.horizon_ms()).next_expiry_ms());
            entry.expiry_ms().into_iter().chain(field_ms).for_each(|ms| watch.end_at(ms));
        }
        let watches = &mut db.shard_mut(key).watches;
        if !watches.of_key(number, key).any(|other| other.ptr_eq(&weak)) {
            watch.count_key(key);
            watches.add(number, key, weak.clone(), |watch| watch.strong_count() > 0);
        }
    }
    out.ok();
    Ok(())
}
