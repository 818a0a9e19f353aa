//! Fills in a command's template.
//!
//! | Sign | Stands for |
//! |---|---|
//! | `$k`, `$a` | A key of the command's type, and of any of the seed's types |
//! | `$q`, `$y`, `$x` | A list, a sorted set and a stream on which clients wait |
//! | `$v`, `$w`, `$V` | A value: short, too long for a packed collection, too long for a packed string |
//! | `$H` | A value so long that its command is shared on its way |
//! | `$m`, `$g`, `$d`, `$e` | One of a few members, groups, databases, and ends of a list |
//! | `$n`, `$i`, `$f`, `$t` | A digit, a small integer, a fraction, and milliseconds to live |
//! | `$S`, `$L` | A script, and a library, that run the commands among their arguments |
//! | `$P`, `$h` | A script whose reach can be proven, and its hash. The library has it too. |
//! | `$R`, `$W` | A read and a write for those: its number of words, and then the words |
//! | `$$` | `$` |
//! | `30* word` | 30 such words |

use std::io::Write;

use fastrand::Rng;
use shardkeep_resp::{CommandList, SHARED_BYTES};
use shardkeep_script::Sha;

use super::Family;
use crate::features::{DATABASES, Features};

/// What a script says when it gives up between two commands.
pub const HALF_DONE: &str = "gave up half-way";

/// Most keys that it touches are undeclared. A command that fails ends it, as `fail` does.
const SCRIPT: &str = "local replies, at = {}, 1
while at <= #ARGV do
  if ARGV[at + 1] == 'fail' then error('gave up half-way') end
  replies[#replies + 1] = redis.call(unpack(ARGV, at + 1, at + ARGV[at]))
  at = at + ARGV[at] + 1
end
return replies";

/// It runs the command among its arguments if that is one of a few, on keys that it does not declare.
/// Then it reads its first key, deletes any second one, and gives up if its last argument says so.
const PROVEN_SCRIPT: &str = "local name, last = ARGV[2], ARGV[1] + 1
local function one(command) return redis.call(command, ARGV[3], unpack(ARGV, 4, last)) end
local function two(command) return redis.call(command, ARGV[3], ARGV[4], unpack(ARGV, 5, last)) end
local reply = name == 'SET' and one('SET') or name == 'APPEND' and one('APPEND')
  or name == 'LPUSH' and one('LPUSH') or name == 'RPUSH' and one('RPUSH')
  or name == 'SADD' and one('SADD') or name == 'HSET' and one('HSET')
  or name == 'ZADD' and one('ZADD') or name == 'XADD' and one('XADD')
  or name == 'GET' and one('GET') or name == 'LRANGE' and one('LRANGE')
  or name == 'ZRANGE' and one('ZRANGE') or name == 'SETBIT' and one('SETBIT')
  or name == 'LMOVE' and two('LMOVE') or name == 'SMOVE' and two('SMOVE')
  or name == 'RENAME' and two('RENAME')
local replies = {reply, redis.call('TYPE', KEYS[1]), KEYS[2] and redis.call('DEL', KEYS[2])}
if ARGV[#ARGV] == 'fail' then error('gave up half-way') end
return replies";

pub struct Filler<'a> {
    random: &'a mut Rng,
    features: &'a Features,
    bytes: Vec<u8>,
    /// Where each word ends.
    ends: Vec<usize>,
}

pub fn pick<T: Copy>(random: &mut Rng, items: &[T]) -> T {
    items[random.usize(..items.len())]
}

impl<'a> Filler<'a> {
    pub fn new(random: &'a mut Rng, features: &'a Features) -> Self {
        Self { random, features, bytes: Vec::with_capacity(256), ends: Vec::with_capacity(32) }
    }

    pub fn random(&mut self) -> &mut Rng {
        self.random
    }

    /// Adds a command to `list`, and returns its index.
    pub fn push(&mut self, family: &Family, template: &str, list: &mut CommandList) -> usize {
        self.bytes.clear();
        self.ends.clear();
        let keys = if family.keys.is_empty() { self.any_type().keys } else { family.keys };
        self.put_words(keys, template);
        let start = |place: usize| place.checked_sub(1).map_or(0, |before| self.ends[before]);
        list.push_words((0..self.ends.len()).map(|it| &self.bytes[start(it)..self.ends[it]]))
    }

    fn any_type(&mut self) -> &'static Family {
        pick(self.random, &self.features.types)
    }

    fn put_words(&mut self, keys: &[&str], template: &str) {
        let mut count = 1;
        for word in template.split_ascii_whitespace() {
            if let Some(times) = word.strip_suffix('*').and_then(|it| it.parse().ok()) {
                count = times;
            } else if let "$R" | "$W" = word {
                self.put_nested(word == "$W");
            } else {
                (0..std::mem::replace(&mut count, 1)).for_each(|_| self.put_word(keys, word));
            }
        }
    }

    fn put_nested(&mut self, is_write: bool) {
        let family = self.any_type();
        let template = pick(self.random, if is_write { family.writes } else { family.reads });
        // The oracle learns what SPOP took from its reply, which a script may not get to give.
        let template = if template.starts_with("SPOP") { "SREM $k $m" } else { template };
        self.put_word(&[], &template.split(' ').count().to_string());
        self.put_words(family.keys, template);
    }

    fn put_word(&mut self, keys: &[&str], word: &str) {
        let mut bytes = word.bytes();
        while let Some(byte) = bytes.next() {
            match byte {
                b'$' => self.put_sign(keys, bytes.next().expect("a sign follows")),
                _ => self.bytes.push(byte),
            }
        }
        self.ends.push(self.bytes.len());
    }

    fn put_sign(&mut self, keys: &[&str], sign: u8) {
        let Self { random, bytes, features, .. } = self;
        let mut put_one_of = |random: &mut Rng, words: &[&str]| {
            bytes.extend_from_slice(pick(random, words).as_bytes());
        };
        match sign {
            b'$' => bytes.push(b'$'),
            b'k' => put_one_of(random, keys),
            b'a' => {
                let keys = pick(random, &features.types).keys;
                put_one_of(random, keys)
            }
            b'q' => put_one_of(random, &["q0", "q1", "q2"]),
            b'y' => put_one_of(random, &["y0", "y1"]),
            b'x' => put_one_of(random, &["w0", "w1"]),
            b'm' => put_one_of(random, &["a", "b", "c", "d", "e"]),
            b'g' => put_one_of(random, &["g0", "g0", "g0", "g1"]),
            b'e' => put_one_of(random, &["LEFT", "RIGHT"]),
            b'd' => bytes.push(b'0' + random.u8(..DATABASES as u8)),
            b'n' => bytes.push(random.u8(b'0'..=b'9')),
            b'i' => _ = write!(bytes, "{}", random.i8(-4..5)),
            b'f' => _ = write!(bytes, "{}.{}", random.i8(-9..10), random.u8(..100)),
            b't' => {
                let most_ms = pick(random, &[200, 3_000]);
                _ = write!(bytes, "{}", random.u32(1..most_ms));
            }
            b'v' => _ = write!(bytes, "{}", random.u32(..)),
            b'w' => bytes.extend(random.u32(1 << 30..).to_string().repeat(7).bytes()),
            b'V' => bytes.extend(random.u32(1 << 30..).to_string().repeat(420).bytes()),
            b'H' => bytes
                .extend(random.u32(1 << 30..).to_string().repeat(SHARED_BYTES / 10 + 1).bytes()),
            b'S' => bytes.extend(SCRIPT.bytes()),
            b'P' => bytes.extend(PROVEN_SCRIPT.bytes()),
            b'h' => bytes.extend(Sha::of(PROVEN_SCRIPT.as_bytes()).as_ref()),
            b'L' => {
                let (name, version) = (random.u32(..DATABASES), random.u32(..));
                _ = write!(
                    bytes,
                    "#!lua name=library{name}\n-- {version}\n\
                     local function run(KEYS, ARGV) {SCRIPT} end\n\
                     redis.register_function('run{name}', run)\n\
                     local function proven(KEYS, ARGV) {PROVEN_SCRIPT} end\n\
                     redis.register_function('proven{name}', \
                     function(...) return {{{version}, proven(...)}} end)\n\
                     redis.register_function{{function_name='read{name}', callback=run, \
                     flags={{'no-writes'}}}}"
                );
            }
            _ => unreachable!("no template has ${}", char::from(sign)),
        }
    }
}
