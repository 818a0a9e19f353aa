//! Random choices that the families share. Names and values come from small pools, so that commands
//! meet each other's keys, of the right type and of the wrong one.

use shardkeep_testkit::{Command, Peer, cmd};

use super::FAMILIES;
use super::normalise::{self, Normalise};
use crate::support::data::FAR_FUTURE_MS;

/// A command, and how to compare its replies.
pub struct Step {
    pub command: Command,
    pub normalise: Normalise,
    /// Sent on a second connection, to disturb the keys that the first one watches.
    pub by_rival: bool,
}

impl Step {
    pub fn new(command: Command, normalise: Normalise) -> Self {
        Self { command, normalise, by_rival: false }
    }

    pub fn exact(command: Command) -> Self {
        Self::new(command, |reply| reply)
    }
}

pub struct Generator {
    random: fastrand::Rng,
    peer: Peer,
}

impl Generator {
    pub fn new(seed: u64, peer: Peer) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), peer }
    }

    /// The server that the commands go to as well. A family makes only those that it has.
    pub fn peer(&self) -> Peer {
        self.peer
    }

    /// A command of any family, now and then with an argument too few or too many.
    pub fn any_command(&mut self) -> Vec<Step> {
        let mut steps = self.pick(FAMILIES)(self);
        let args = &mut steps[0].command.0;
        match self.between(0, 50) {
            0 if args.len() > 1 => drop(args.pop()),
            1 => args.push(b"surplus".to_vec()),
            _ => {}
        }
        // Only Valkey takes a start without an end.
        if args[0] == b"BITCOUNT" && args.len() == 3 && self.peer != Peer::Valkey9 {
            args.pop();
        }
        steps
    }

    /// Both ends included.
    pub fn between(&mut self, low: i64, high: i64) -> i64 {
        self.random.i64(low..=high)
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// Each of the words with a chance of one in `times`, in any order.
    pub fn options(&mut self, words: &[&'static str], times: u32) -> Vec<&'static str> {
        let mut chosen: Vec<_> = words.iter().copied().filter(|_| self.one_in(times)).collect();
        self.random.shuffle(&mut chosen);
        chosen
    }

    /// From one to `most` of what `make` gives.
    pub fn several<T>(&mut self, most: i64, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.between(1, most)).map(|_| make(self)).collect()
    }

    /// Mostly a key of the family's own, which tends to hold its type.
    pub fn key(&mut self, family: &str) -> String {
        match self.one_in(8) {
            true => self.any_key(),
            false => format!("{family}{}", self.between(0, 5)),
        }
    }

    pub fn any_key(&mut self) -> String {
        // A tag puts keys on one shard; the rest are scattered.
        let stem = self.pick(&["string", "string", "set", "set", "{tag}", ""]);
        match self.between(0, 5) {
            0 if stem.is_empty() => String::new(),
            number => format!("{stem}{number}"),
        }
    }

    pub fn value(&mut self) -> Vec<u8> {
        match self.between(0, 9) {
            0..=3 => self.integer().into_bytes(),
            4 => (0..self.between(0, 300)).map(|_| self.random.u8(..)).collect(),
            5 => b"long".repeat(self.random.usize(..100)),
            _ => self.pick(&["", "a", "abc", "hello world", "1.5", "\r\n", "\0"]).into(),
        }
    }

    /// Mostly a small integer; otherwise an extreme one, or something that only looks like one.
    pub fn integer(&mut self) -> String {
        const ODD: &[&str] = &[
            "9223372036854775807",
            "-9223372036854775808",
            "9223372036854775808",
            "01",
            "+1",
            " 1",
        ];
        if self.one_in(8) { self.pick(ODD).to_owned() } else { self.between(-9, 9).to_string() }
    }

    pub fn database(&mut self) -> i64 {
        self.pick(&[0, 0, 0, 0, 1, 2, 16])
    }

    /// A time so far off that it never comes, in units of `unit_ms`.
    pub fn moment(&mut self, unit_ms: i64) -> i64 {
        (FAR_FUTURE_MS + self.between(0, 3) * 1250) / unit_ms
    }

    /// A TTL in units of `unit_ms`, for [`Self::with_ttl`]: hours, or now and then none at all.
    pub fn ttl(&mut self, unit_ms: i64) -> i64 {
        match self.one_in(8) {
            true => self.pick(&[0, -1, i64::MAX]),
            false => self.between(1, 9) * normalise::TTL_GRAIN_MS / unit_ms,
        }
    }

    /// A command that may give `key` a relative TTL. The two servers run it at different times, so
    /// the TTL is checked roughly and then replaced with an exact moment.
    pub fn with_ttl(&mut self, command: Command, key: &str) -> Vec<Step> {
        vec![
            Step::exact(command),
            Step::new(cmd!["PTTL", key], normalise::rough_ms),
            Step::exact(cmd!["PEXPIREAT", key, self.moment(1), "XX"]),
        ]
    }
}
