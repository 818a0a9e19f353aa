//! Which requests an operation is made of, and the order in which a connection sends them.

use anyhow::{Result, bail};
use clap::ValueEnum;

use super::template::Word::{Key, Member, OtherKey, Sha, Text, Value};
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
    /// RENAME to a key on another shard, if their count is even, and back
    Rename,
    /// EVAL of a script that sets one key
    Eval,
    /// EVALSHA of a rate limiter: INCR and PEXPIRE of its one key
    Limiter,
    /// EVALSHA of a script that adds a job and takes one, under keys that it does not declare
    QueueScript,
    /// EVALSHA of a script that computes for about 100 µs on its one key
    Compute,
    /// SORT of a list of 5,000 numbers
    Sort,
    /// BRPOP of a queue's only job, with a second queue that is empty; then LPUSH of that job
    Brpop,
    /// BLMOVE of a queue's only job to a second list; then RPOP of that, and LPUSH of the job
    Blmove,
}

impl Operation {
    /// Whether a connection waits for what another one pushes.
    pub fn blocks(self) -> bool {
        matches!(self, Self::Brpop | Self::Blmove)
    }

    /// What the server must have loaded.
    pub fn script(self) -> Option<&'static str> {
        match self {
            Self::Limiter => Some(LIMITER),
            Self::QueueScript => Some(QUEUE),
            Self::Compute => Some(COMPUTE),
            _ => None,
        }
    }
}

const STRING: &str = "key:";
/// The slots of these two differ in their lowest bit, whatever number follows.
const RENAMED: [&str; 2] = ["src:", "alt:"];
const SCRIPT: &str = "return redis.call('SET', KEYS[1], ARGV[1])";
const LIMITER: &str = "local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return count";
const QUEUE: &str = "local id = redis.call('INCR', KEYS[1])
redis.call('HSET', KEYS[1] .. ':job:' .. id, 'data', ARGV[1])
if redis.call('LPUSH', KEYS[1] .. ':wait', id) > 10 then
  redis.call('DEL', KEYS[1] .. ':job:' .. redis.call('RPOP', KEYS[1] .. ':wait'))
end
return id";
const COMPUTE: &str = "local sum = 0
for step = 1, 7000 do sum = sum + step % 7 end
return redis.call('INCRBY', KEYS[1], sum)";
const NUMBERS: &str = "redis.call('DEL', KEYS[1])
for step = 1, 5000 do redis.call('RPUSH', KEYS[1], step * 7919 % 5000 + 1) end
return 1";
const JOBS: &str = "job:";

pub struct Workload {
    templates: Vec<Template>,
    order: Order,
    keys: u32,
    blocks: bool,
}

enum Order {
    /// The only template, on a random key.
    Random,
    /// The first template with this probability, or else the second.
    Either(f64),
    /// Each template in turn on the same key. `exclusive` keeps every other connection off that key.
    Round { exclusive: bool },
    /// The only template, on each key in turn.
    Sweep,
}

/// What a connection's next request depends on.
pub struct Lane {
    index: u32,
    lanes: u32,
    /// The next template of a round that has begun, and its key.
    owed: Option<(u8, u32)>,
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
        let push_job = || template("LPUSH", &[Key(JOBS), Value], Expect::Length);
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
                (vec![push, pop], Order::Round { exclusive: false })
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
                (vec![there, back], Order::Round { exclusive: true })
            }
            Operation::Eval => {
                one("EVAL", &[Text(SCRIPT), Text("1"), Key(STRING), Value], Expect::Ok)
            }
            Operation::Limiter => one(
                "EVALSHA",
                &[Sha(LIMITER), Text("1"), Key("lim:"), Text("1000")],
                Expect::Length,
            ),
            Operation::QueueScript => {
                one("EVALSHA", &[Sha(QUEUE), Text("1"), Key("que:"), Value], Expect::Length)
            }
            Operation::Compute => {
                one("EVALSHA", &[Sha(COMPUTE), Text("1"), Key("sum:")], Expect::Length)
            }
            Operation::Sort => {
                let middle = ["LIMIT", "2499", "1"].map(Text);
                one("SORT", &[&[Key("num:")], &middle[..]].concat(), Expect::Text("2500"))
            }
            Operation::Brpop => {
                let wait = template("BRPOP", &[Key("urg:"), Key(JOBS), Text("0")], Expect::Value);
                (vec![wait, push_job()], Order::Round { exclusive: false })
            }
            Operation::Blmove => {
                let words = [Key(JOBS), Key("run:"), Text("RIGHT"), Text("LEFT"), Text("0")];
                let wait = template("BLMOVE", &words, Expect::Value);
                let finish = template("RPOP", &[Key("run:")], Expect::Value);
                (vec![wait, finish, push_job()], Order::Round { exclusive: false })
            }
        };
        Self { templates, order, keys, blocks: operation.blocks() }
    }

    /// For one thread: the workload that writes, a request each, the keys that `operation` needs.
    pub fn filling(operation: Operation, keys: u32, value_size: usize) -> Option<Self> {
        use Operation::*;
        let (name, words, expect): (_, &[Word], _) = match operation {
            Get | Set | GetSet | Mset | Eval => ("SET", &[Key(STRING), Value], Expect::Ok),
            Rename => ("SET", &[Key(RENAMED[0]), Value], Expect::Ok),
            Sort => ("EVAL", &[Text(NUMBERS), Text("1"), Key("num:")], Expect::Length),
            Brpop | Blmove => ("LPUSH", &[Key(JOBS), Value], Expect::Length),
            List | Hset | Zadd | Xadd | Limiter | QueueScript | Compute => return None,
        };
        let templates = vec![Template::new(name, words, value_size, expect)];
        Some(Self { templates, order: Order::Sweep, keys, blocks: false })
    }

    /// Whether other connections may be waiting for this one to end its round.
    pub fn is_awaited(&self, lane: &Lane) -> bool {
        self.blocks && lane.owed.is_some()
    }

    /// Appends a connection's next request to `out`.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, lane: &mut Lane, chooser: &mut Chooser) -> Sent {
        let rng = &mut chooser.rng;
        let (template, key) = match self.order {
            Order::Random => (0, rng.u32(..self.keys)),
            Order::Either(first) => (u8::from(rng.f64() >= first), rng.u32(..self.keys)),
            Order::Round { exclusive } => {
                let (template, key) = lane.owed.unwrap_or_else(|| match exclusive {
                    true => (0, rng.u32(..self.keys / lane.lanes) * lane.lanes + lane.index),
                    false => (0, rng.u32(..self.keys)),
                });
                let is_last = usize::from(template) + 1 == self.templates.len();
                lane.owed = (!is_last).then_some((template + 1, key));
                (template, key)
            }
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
            Expect::Text(text) => text,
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
    fn a_rename_goes_between_an_even_and_an_odd_slot() {
        let crc = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM);
        for number in (0..100_000_000).step_by(99_991) {
            let slot = |prefix| crc.checksum(format!("{prefix}{number:08}").as_bytes()) % 16384;
            assert_ne!(slot(RENAMED[0]) % 2, slot(RENAMED[1]) % 2);
        }
    }
}
