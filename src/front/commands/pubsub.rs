//! SUBSCRIBE, UNSUBSCRIBE and their variants.

use std::collections::BTreeSet;

use shardkeep_commands::{Result, Topic};
use shardkeep_resp::Args;

use super::{Context, Handler};
use crate::front::Front;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("subscribe", |context, args| subscribe(context, args, Topic::Channel, "subscribe")),
    ("psubscribe", |context, args| subscribe(context, args, Topic::Pattern, "psubscribe")),
    ("ssubscribe", |context, args| subscribe(context, args, Topic::ShardChannel, "ssubscribe")),
    ("unsubscribe", |context, args| unsubscribe(context, args, Topic::Channel, "unsubscribe")),
    ("punsubscribe", |context, args| unsubscribe(context, args, Topic::Pattern, "punsubscribe")),
    ("sunsubscribe", |context, args| {
        unsubscribe(context, args, Topic::ShardChannel, "sunsubscribe")
    }),
];

/// Confirmations are sent even under CLIENT REPLY OFF.
fn confirm(context: &mut Context, topic: Topic, label: &str, name: Option<&[u8]>) {
    let [channels, patterns, shard_channels] =
        context.client().subscriptions.each_ref().map(BTreeSet::len);
    context.front.clients.push(context.token, |reply| {
        reply.push(3);
        reply.bulk(label);
        reply.bulk_or_null(name);
        reply.count(if topic == Topic::ShardChannel {
            shard_channels
        } else {
            channels + patterns
        });
    });
}

fn subscribe(context: &mut Context, args: Args, topic: Topic, label: &str) -> Result {
    for name in args.from(1) {
        let Front { subscribers, clients, .. } = context.front;
        subscribers.subscribe(clients, context.token, topic, name);
        confirm(context, topic, label, Some(name));
    }
    Ok(())
}

fn unsubscribe(context: &mut Context, args: Args, topic: Topic, label: &str) -> Result {
    let names: Vec<Box<[u8]>> = match args.len() {
        1 => context.client().subscriptions[topic as usize].iter().cloned().collect(),
        _ => args.from(1).map(Box::from).collect(),
    };
    for name in &names {
        let Front { subscribers, clients, .. } = context.front;
        subscribers.unsubscribe(clients, context.token, topic, name);
        confirm(context, topic, label, Some(name));
    }
    if names.is_empty() {
        confirm(context, topic, label, None);
    }
    Ok(())
}
