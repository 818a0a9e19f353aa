//! Publishing, which takes a ticket so that messages keep their place among the writes. The server
//! implements subscribing.

use super::prelude::*;
use crate::{Event, Topic};

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    let common = Flags::PUBSUB | Flags::WHILE_LOADING;
    let listening = common | Flags::NO_SCRIPT | Flags::WHILE_SUBSCRIBED;
    let sending = common | FAST | Flags::ORDERED;
    let keyless = |name, arity, flags, handler| data(name, arity, flags, handler).keys(Keys::None);
    vec![
        server("subscribe", -2, listening).doc("Listens to channels.").syntax("channel..."),
        server("psubscribe", -2, listening).doc("Listens to the channels that match patterns.")
            .syntax("pattern:glob..."),
        // Clients route by a shard channel as by a key.
        server("ssubscribe", -2, listening).listed_keys([1, -1, 1]).doc("Listens to shard channels.")
            .syntax("channel..."),
        server("unsubscribe", -1, listening).doc("Stops listening to channels.").syntax("[channel...]"),
        server("punsubscribe", -1, listening).doc("Stops listening to patterns.").syntax("[pattern:glob...]"),
        server("sunsubscribe", -1, listening).listed_keys([1, -1, 1])
            .doc("Stops listening to shard channels.").syntax("[channel...]"),
        keyless("publish", 3, sending, |db, args, out| publish(db, args, out, false))
            .doc("Sends a message to a channel.").syntax("channel message"),
        keyless("spublish", 3, sending, |db, args, out| publish(db, args, out, true)).listed_keys([1, 1, 1])
            .doc("Sends a message to a shard channel.").syntax("channel message"),
        container("pubsub", vec![
            keyless("pubsub|channels", -2, common, |db, args, out| channels(db, args, out, Topic::Channel))
                .doc("Gives the channels that have listeners.").syntax("[pattern:glob]"),
            keyless("pubsub|shardchannels", -2, common, |db, args, out| channels(db, args, out, Topic::ShardChannel))
                .doc("Gives the shard channels that have listeners.").syntax("[pattern:glob]"),
            keyless("pubsub|numsub", -2, common, |db, args, out| listeners(db, args, out, Topic::Channel))
                .doc("Counts the listeners of some channels.").syntax("[channel...]"),
            keyless("pubsub|shardnumsub", -2, common, |db, args, out| listeners(db, args, out, Topic::ShardChannel))
                .doc("Counts the listeners of some shard channels.").syntax("[channel...]"),
            keyless("pubsub|numpat", 2, common, numpat).doc("Counts the patterns that have listeners."),
        ]).doc("Inspects the subscriptions."),
    ]
}

fn publish(db: &mut Db, args: Args, out: &mut Reply, sharded: bool) -> Result {
    let receivers = db.settings().subscriptions.receivers(&args[1], sharded);
    if receivers > 0 {
        db.emit(Event::Message { channel: args[1].to_vec(), payload: args[2].to_vec(), sharded });
    }
    db.pass_to_replicas(args);
    out.count(receivers);
    Ok(())
}

fn channels(db: &mut Db, args: Args, out: &mut Reply, topic: Topic) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    out.bulks(&db.settings().subscriptions.names(topic, args.get(2).unwrap_or(b"*")));
    Ok(())
}

fn listeners(db: &mut Db, args: Args, out: &mut Reply, topic: Topic) -> Result {
    out.array(2 * (args.len() - 2));
    for channel in args.from(2) {
        out.bulk(channel);
        out.count(db.settings().subscriptions.listeners(topic, channel));
    }
    Ok(())
}

fn numpat(db: &mut Db, _: Args, out: &mut Reply) -> Result {
    out.count(db.settings().subscriptions.name_count(Topic::Pattern));
    Ok(())
}
