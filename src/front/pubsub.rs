//! A core's subscribers, and the delivery of messages to them.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use shardkeep_commands::{Subscriptions, Topic};
use shardkeep_resp::glob_match;
use shardkeep_runtime::Token;

use super::client::Clients;

pub struct Subscribers {
    /// For each kind of topic, who listens to each name.
    by_topic: [HashMap<Box<[u8]>, BTreeSet<Token>>; 3],
    /// The counts for all cores, which PUBLISH and PUBSUB read.
    totals: Arc<Subscriptions>,
}

impl Subscribers {
    pub fn new(totals: Arc<Subscriptions>) -> Self {
        Self { by_topic: Default::default(), totals }
    }

    pub fn subscribe(&mut self, clients: &mut Clients, token: Token, topic: Topic, name: &[u8]) {
        if clients[token].subscriptions[topic as usize].insert(name.into()) {
            self.by_topic[topic as usize].entry(name.into()).or_default().insert(token);
            self.totals.add(topic, name);
            clients[token].subscribed_name_bytes += name.len();
        }
    }

    pub fn unsubscribe(&mut self, clients: &mut Clients, token: Token, topic: Topic, name: &[u8]) {
        if clients[token].subscriptions[topic as usize].remove(name) {
            self.totals.remove(topic, name);
            clients[token].subscribed_name_bytes -= name.len();
            let by_name = &mut self.by_topic[topic as usize];
            if by_name
                .get_mut(name)
                .is_some_and(|tokens| tokens.remove(&token) && tokens.is_empty())
            {
                by_name.remove(name);
            }
        }
    }

    pub fn unsubscribe_all(&mut self, clients: &mut Clients, token: Token) {
        for topic in Topic::ALL {
            for name in clients[token].subscriptions[topic as usize].clone() {
                self.unsubscribe(clients, token, topic, &name);
            }
        }
    }

    pub fn deliver(&self, clients: &mut Clients, channel: &[u8], payload: &[u8], sharded: bool) {
        let mut deliver = |tokens: &BTreeSet<Token>, words: &[&[u8]]| {
            for token in tokens {
                clients.push(*token, |reply| {
                    reply.push(words.len());
                    words.iter().for_each(|word| reply.bulk(word));
                });
            }
        };
        let (topic, label) =
            if sharded { (Topic::ShardChannel, "smessage") } else { (Topic::Channel, "message") };
        if let Some(tokens) = self.by_topic[topic as usize].get(channel) {
            deliver(tokens, &[label.as_bytes(), channel, payload]);
        }
        for (pattern, tokens) in self.by_topic[Topic::Pattern as usize].iter().filter(|_| !sharded)
        {
            if glob_match(pattern, channel) {
                deliver(tokens, &[b"pmessage", pattern, channel, payload]);
            }
        }
    }
}
