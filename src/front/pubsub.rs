//! A core's subscribers, and the delivery of messages to them.

use std::collections::BTreeSet;

use foldhash::HashMap;
use shardkeep_commands::{Result, Topic};
use shardkeep_resp::{Args, Reply, glob_match};
use shardkeep_runtime::Token;

use super::Front;
use super::client::{Client, Clients, Phase};
use super::commands::{Context, Handler};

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

/// For each kind of topic, who listens to each name.
pub type Listeners = [HashMap<Box<[u8]>, BTreeSet<Token>>; 3];

impl Clients {
    /// Sends something that is no reply. It never lands inside a reply, or ahead of an earlier one.
    pub(super) fn push(&mut self, token: Token, write: impl FnOnce(&mut Reply)) {
        let leads = self.pushes_lead;
        let Client { phase, pushes, output, caller, .. } = &mut self[token];
        match phase {
            Phase::InBatch if leads && pushes.is_empty() => {
                write(&mut Reply::new(output, caller.protocol))
            }
            Phase::InBatch | Phase::Awaiting => write(&mut Reply::new(pushes, caller.protocol)),
            Phase::Ready | Phase::Blocked(_) => write(&mut Reply::new(output, caller.protocol)),
            Phase::Closing => {}
        }
        self.mark_writable(token);
    }
}

impl Front {
    pub(super) fn deliver_message(&mut self, channel: &[u8], payload: &[u8], sharded: bool) {
        let mut deliver = |tokens: &BTreeSet<Token>, words: &[&[u8]]| {
            for token in tokens {
                self.clients.push(*token, |reply| {
                    reply.push(words.len());
                    words.iter().for_each(|word| reply.bulk(word));
                });
            }
        };
        let (topic, label) =
            if sharded { (Topic::ShardChannel, "smessage") } else { (Topic::Channel, "message") };
        if let Some(tokens) = self.listeners[topic as usize].get(channel) {
            deliver(tokens, &[label.as_bytes(), channel, payload]);
        }
        for (pattern, tokens) in self.listeners[Topic::Pattern as usize].iter().filter(|_| !sharded)
        {
            if glob_match(pattern, channel) {
                deliver(tokens, &[b"pmessage", pattern, channel, payload]);
            }
        }
    }

    fn stop_listening(&mut self, token: Token, topic: Topic, name: &[u8]) {
        if self.clients[token].subscriptions[topic as usize].remove(name) {
            self.server.hub.settings().subscriptions.remove(topic, name);
            let listeners = &mut self.listeners[topic as usize];
            if listeners
                .get_mut(name)
                .is_some_and(|tokens| tokens.remove(&token) && tokens.is_empty())
            {
                listeners.remove(name);
            }
        }
    }

    /// Ends all that a client is sent unasked: subscriptions, tracking and MONITOR.
    pub(super) fn stop_pushes(&mut self, token: Token) {
        self.stop_tracking(token);
        self.stop_monitoring(token);
        for topic in Topic::ALL {
            for name in self.clients[token].subscriptions[topic as usize].clone() {
                self.stop_listening(token, topic, &name);
            }
        }
    }
}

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
        if context.client().subscriptions[topic as usize].insert(name.into()) {
            context.front.listeners[topic as usize]
                .entry(name.into())
                .or_default()
                .insert(context.token);
            context.front.server.hub.settings().subscriptions.add(topic, name);
        }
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
        context.front.stop_listening(context.token, topic, name);
        confirm(context, topic, label, Some(name));
    }
    if names.is_empty() {
        confirm(context, topic, label, None);
    }
    Ok(())
}
