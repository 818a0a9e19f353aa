//! Runs steps on both servers and compares the replies.

use shardkeep_testkit::{Client, Peer, Server, Value, cmd};

use super::generator::Step;
use super::normalise::{self, Normalise};

/// How many of the commands before a mismatch are shown.
const CONTEXT: usize = 40;

pub struct Twins {
    main: Pair,
    rival: Pair,
    history: Vec<String>,
    peer: Peer,
}

/// A connection to each server.
struct Pair {
    ours: Client,
    redis: Client,
    /// How to compare each of the replies that the next EXEC holds.
    queued: Vec<Normalise>,
}

impl Twins {
    pub fn connect(ours: &Server, redis: &Server, peer: Peer, protocol: u32) -> Self {
        let connect = |server: &Server| {
            let mut client = server.client();
            assert_eq!(client.call(cmd!["HELLO", protocol]).error_code(), None);
            client
        };
        let pair = || Pair { ours: connect(ours), redis: connect(redis), queued: Vec::new() };
        Self { main: pair(), rival: pair(), history: Vec::new(), peer }
    }

    /// Neighbouring steps of one connection go out as one pipeline.
    pub fn run(&mut self, steps: &[Step]) {
        for steps in steps.chunk_by(|a, b| a.by_rival == b.by_rival) {
            let (pair, who) = match steps[0].by_rival {
                true => (&mut self.rival, "(rival) "),
                false => (&mut self.main, ""),
            };
            let commands = || steps.iter().map(|step| &step.command);
            let replies = pair.ours.pipeline(commands()).into_iter();
            let replies = replies.zip(pair.redis.pipeline(commands()));
            for (step, (ours, redis)) in steps.iter().zip(replies) {
                self.history.push(format!("{who}{:?} => {redis:?}", step.command));
                let [ours, redis] = match self.peer {
                    Peer::Redis86 => pair.normalise(step, [ours, redis]),
                    _ => pair.normalise(step, [ours, redis]).map(normalise::any_error),
                };
                assert!(
                    ours == redis,
                    "{:?}\n  shardkeep: {ours:?}\n  Redis:     {redis:?}\nThe last commands:\n{}",
                    step.command,
                    self.history[self.history.len().saturating_sub(CONTEXT)..].join("\n")
                );
            }
        }
    }
}

impl Pair {
    fn normalise(&mut self, step: &Step, replies: [Value; 2]) -> [Value; 2] {
        if replies[1] == Value::simple("QUEUED") {
            self.queued.push(step.normalise);
            return replies;
        }
        if !matches!(&step.command.0[0][..], b"EXEC" | b"DISCARD") {
            return replies.map(step.normalise);
        }
        let queued = std::mem::take(&mut self.queued);
        replies.map(|reply| match reply {
            Value::Array(items) if items.len() == queued.len() => {
                Value::Array(queued.iter().zip(items).map(|(each, item)| each(item)).collect())
            }
            other => other,
        })
    }
}
