//! Which requests an operation is made of, and the order in which a connection sends them.

use anyhow::{Result, bail};
use clap::ValueEnum;

use super::template::Word::{Key, Member, OtherKey, Text, Value};
use super::template::{Expect, Template, Word};
use crate::wire::Reply;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Operation {
    Get,
    Set,
    /// GET and SET, as --ratio says
    GetSet,
    /// MSET of 10 keys
    Mset,
    /// LPUSH, then RPOP of the same list
    List,
    /// HSET of one of 1,000 fields
    Hset,
    /// ZADD of one of 1,000 members
    Zadd,
    /// XADD to a stream that keeps about 1,000 entries
    Xadd,
    /// RENAME to a key in the other half of the hash slots, and back
    Rename,
    /// EVAL of a script that sets one key
    Eval,
}

const STRING: &str = "key:";
/// The slots of these two differ in their top bit, whatever number follows.
const RENAMED: [&str; 2] = ["src:", "dst:"];
const SCRIPT: &str = "return redis.call('SET', KEYS[1], ARGV[1])";

pub struct Workload {
    templates: Vec<Template>,
    order: Order,
    keys: u32,
}

enum Order {
    /// The only template, on a random key.
    Random,
    /// The first template with this probability, or else the second.
    Either(f64),
    /// The first template and then the second on the same key. `exclusive` keeps every other
    /// connection off that key.
    ThereAndBack { exclusive: bool },
    /// The only template, on each key in turn.
    Sweep,
}

/// What a connection's next request depends on.
pub struct Lane {
    index: u32,
    lanes: u32,
    /// The key for which the second request of a pair is owed.
    owed: Option<u32>,
}

impl Lane {
    pub fn new(index: u32, lanes: u32) -> Self {
        Self { index, lanes, owed: None }
    }
}

/// The state that a thread's connections share.
pub struct Chooser {
    rng: fastrand::Rng,
    swept: u32,
}

impl Chooser {
    pub fn new(seed: u64) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), swept: 0 }
    }
}

/// All that is needed to check a request's reply.
#[derive(Clone, Copy)]
pub struct Sent {
    template: u8,
    key: u32,
}

impl Workload {
    pub fn new(operation: Operation, get_share: f64, keys: u32, value_size: usize) -> Self {
        let template =
            |name, words: &[Word], expect| Template::new(name, words, value_size, expect);
        let one =
            |name, words: &[Word], expect| (vec![template(name, words, expect)], Order::Random);
        let get = || template("GET", &[Key(STRING)], Expect::Value);
        let set = || template("SET", &[Key(STRING), Value], Expect::Ok);
        let (templates, order) = match operation {
            Operation::Get => (vec![get()], Order::Random),
            Operation::Set => (vec![set()], Order::Random),
            Operation::GetSet => (vec![get(), set()], Order::Either(get_share)),
            Operation::Mset => {
                let others = [OtherKey(STRING), Value].repeat(9);
                one("MSET", &[&[Key(STRING), Value], &others[..]].concat(), Expect::Ok)
            }
            Operation::List => {
                let push = template("LPUSH", &[Key("lst:"), Value], Expect::Length);
                let pop = template("RPOP", &[Key("lst:")], Expect::Value);
                (vec![push, pop], Order::ThereAndBack { exclusive: false })
            }
            Operation::Hset => one("HSET", &[Key("hsh:"), Member("f:"), Value], Expect::Added),
            Operation::Zadd => {
                one("ZADD", &[Key("zst:"), Member("1"), Member("m:")], Expect::Added)
            }
            Operation::Xadd => {
                let options = ["MAXLEN", "~", "1000", "*", "field"].map(Text);
                one("XADD", &[&[Key("stm:")], &options[..], &[Value]].concat(), Expect::StreamId)
            }
            Operation::Rename => {
                let [home, away] = RENAMED.map(Key);
                let there = template("RENAME", &[home, away], Expect::Ok);
                let back = template("RENAME", &[away, home], Expect::Ok);
                (vec![there, back], Order::ThereAndBack { exclusive: true })
            }
            Operation::Eval => {
                one("EVAL", &[Text(SCRIPT), Text("1"), Key(STRING), Value], Expect::Ok)
            }
        };
        Self { templates, order, keys }
    }

    /// For one thread: the workload that writes, a request each, the keys that `operation` needs.
    pub fn filling(operation: Operation, keys: u32, value_size: usize) -> Option<Self> {
        use Operation::{Eval, Get, GetSet, Hset, List, Mset, Rename, Set, Xadd, Zadd};
        let prefix = match operation {
            Get | Set | GetSet | Mset | Eval => STRING,
            Rename => RENAMED[0],
            List | Hset | Zadd | Xadd => return None,
        };
        let set = Template::new("SET", &[Key(prefix), Value], value_size, Expect::Ok);
        Some(Self { templates: vec![set], order: Order::Sweep, keys })
    }

    /// Appends a connection's next request to `out`.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, lane: &mut Lane, chooser: &mut Chooser) -> Sent {
        let rng = &mut chooser.rng;
        let (template, key) = match self.order {
            Order::Random => (0, rng.u32(..self.keys)),
            Order::Either(first) => (u8::from(rng.f64() >= first), rng.u32(..self.keys)),
            Order::ThereAndBack { exclusive } => match lane.owed.take() {
                Some(key) => (1, key),
                None if exclusive => {
                    let key = rng.u32(..self.keys / lane.lanes) * lane.lanes + lane.index;
                    (0, *lane.owed.insert(key))
                }
                None => (0, *lane.owed.insert(rng.u32(..self.keys))),
            },
            Order::Sweep => {
                chooser.swept += 1;
                (0, chooser.swept - 1)
            }
        };
        self.templates[usize::from(template)].write(out, key, self.keys, rng);
        Sent { template, key }
    }

    #[inline]
    pub fn check(&self, sent: Sent, reply: Reply<'_>) -> Result<()> {
        let template = &self.templates[usize::from(sent.template)];
        if template.accepts(reply, sent.key) {
            return Ok(());
        }
        let expected = match template.expect {
            Expect::Ok => "+OK",
            Expect::Value => "the value written for that key",
            Expect::Added => ":0 or :1",
            Expect::Length => "a length",
            Expect::StreamId => "an entry's id",
        };
        bail!("{} of key number {}: expected {expected}, got {reply}", template.name, sent.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rename_crosses_the_middle_of_the_slots() {
        let crc = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
        for number in (0..100_000_000).step_by(99_991) {
            let slot = |prefix| crc.checksum(format!("{prefix}{number:08}").as_bytes()) % 16384;
            assert_ne!(slot(RENAMED[0]) / 8192, slot(RENAMED[1]) / 8192);
        }
    }
}
