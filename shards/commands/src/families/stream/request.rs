//! The options of XREAD and XREADGROUP, and how they wait.

use std::ops::Range;

use shardkeep_resp::{CommandList, parse_i64};

use super::Words;
use super::budget::Budget;
use crate::Waiter;
use crate::db::Block;
use crate::families::prelude::*;

pub(super) fn keys(args: Args) -> (Option<usize>, Range<usize>) {
    let mut at = 1;
    while let Some(arg) = args.get(at) {
        at += match Keyword::of(arg).get() {
            b"block" | b"count" | b"claim" | b"maxcount" | b"maxsize" => 2,
            b"group" => 3,
            b"noack" => 1,
            b"streams" => return (None, keys_from(args, at + 1).unwrap_or_default()),
            _ => break,
        };
    }
    (None, 0..0)
}

/// The first half of the arguments from `first` on.
fn keys_from(args: Args, first: usize) -> Option<Range<usize>> {
    let left = args.len() - first;
    left.is_multiple_of(2).then_some(first..first + left / 2)
}

pub(super) struct Request<'a> {
    args: Args<'a>,
    pub(super) keys: Range<usize>,
    pub(super) budget: Budget,
    /// The milliseconds, of which zero waits for ever, and their place among the arguments.
    block: Option<(u64, usize)>,
    /// With its consumer.
    pub(super) group: Option<(&'a [u8], &'a [u8])>,
    pub(super) needs_ack: bool,
    /// Pending entries that have been idle for so long come ahead of the new ones.
    pub(super) claim_after_ms: Option<i64>,
}

impl<'a> Request<'a> {
    pub(super) fn parse(args: Args<'a>, now_ms: i64, is_grouped: bool) -> Result<Self> {
        let mut request = Self {
            args,
            keys: 0..0,
            budget: Budget::UNLIMITED,
            block: None,
            group: None,
            needs_ack: true,
            claim_after_ms: None,
        };
        let only_grouped = |option| match is_grouped {
            true => Ok(()),
            false => Err(Error::from(format!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))),
        };
        let (mut at, budget) = (1, &mut request.budget);
        loop {
            let keyword = Keyword::of(args.get(at).ok_or(Error::SYNTAX)?);
            at += match (keyword.get(), args.get(at + 1), args.get(at + 2)) {
                (b"block", Some(time), _) => {
                    request.block = Some((timeout_ms(time, now_ms)?, at + 1));
                    2
                }
                (b"count", Some(count), _) => {
                    let count = parse::integer(count)?;
                    budget.per_stream = if count > 0 { count as usize } else { usize::MAX };
                    2
                }
                (b"maxcount", Some(count), _) => {
                    budget.entries = positive(count, "MAXCOUNT")?;
                    2
                }
                (b"maxsize", Some(bytes), _) => {
                    budget.bytes = Some(positive(bytes, "MAXSIZE")?);
                    2
                }
                (b"group", Some(group), Some(consumer)) => {
                    only_grouped("GROUP")?;
                    request.group = Some((group, consumer));
                    3
                }
                (b"claim", Some(time), _) => {
                    only_grouped("CLAIM")?;
                    request.claim_after_ms = Some(idle_ms(time)?);
                    2
                }
                (b"noack", ..) => {
                    only_grouped("NOACK")?;
                    request.needs_ack = false;
                    1
                }
                (b"streams", Some(_), _) => break,
                _ => return Err(Error::SYNTAX),
            };
        }
        request.keys = keys_from(args, at + 1).ok_or_else(|| {
            let (name, ids) =
                if is_grouped { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an {ids} must be \
                 specified."
            )
        })?;
        if budget.per_stream != usize::MAX && budget.entries < budget.per_stream {
            return Err(Error::new("ERR MAXCOUNT must be greater than or equal to COUNT"));
        }
        Ok(request)
    }

    /// Each key, with its id.
    pub(super) fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        self.args.from(self.keys.start).zip(self.args.from(self.keys.end))
    }

    /// There is nothing to give yet. If time alone may change that, `look_again_ms` says after how
    /// long, and the rest of the wait is left to [`Waiter::sequel`].
    pub(super) fn wait(
        &self,
        db: &mut Db,
        out: &mut Reply,
        look_again_ms: Option<u64>,
        retry_as: impl FnOnce() -> Option<CommandList>,
    ) {
        if let Some((block_ms, _)) = self.block.filter(|_| db.may_block()) {
            let timeout_ms = (block_ms > 0).then_some(block_ms);
            db.block(Block {
                keys: self.keys.clone(),
                kind: Kind::Stream,
                timeout_ms: timeout_ms.into_iter().chain(look_again_ms).min(),
                needs_key: self.group.is_some(),
                retry_as: retry_as(),
            });
        }
        out.null_array();
    }
}

impl Waiter {
    /// The command line to run in its place once its timeout has passed, if that was only a part of
    /// what the client asked for. No write tells XREADGROUP CLAIM that an entry has become idle.
    pub fn sequel(&self) -> Option<CommandList> {
        let (_, args) = Some(self.call()).filter(|(command, _)| command.name == "xreadgroup")?;
        let (block_ms, at) = Request::parse(args, 0, true).ok()?.block?;
        let left_ms = block_ms.saturating_sub(self.timeout_ms()?);
        (left_ms > 0 || block_ms == 0).then(|| {
            let mut digits = itoa::Buffer::new();
            let mut words: Words = args.from(0).collect();
            words[at] = digits.format(left_ms).as_bytes();
            CommandList::of(&words)
        })
    }
}

fn timeout_ms(arg: &[u8], now_ms: i64) -> Result<u64> {
    match parse_i64(arg).ok_or(Error::new("ERR timeout is not an integer or out of range"))? {
        ..0 => Err(Error::new("ERR timeout is negative")),
        ms if ms > i64::MAX - now_ms => Err(Error::new("ERR timeout is out of range")),
        ms => Ok(ms as u64),
    }
}

fn idle_ms(arg: &[u8]) -> Result<i64> {
    match parse_i64(arg) {
        None => Err(Error::new("ERR min-idle-time is not an integer or out of range")),
        Some(..0) => Err(Error::new("ERR min-idle-time must be a positive integer")),
        Some(ms) => Ok(ms),
    }
}

fn positive(arg: &[u8], option: &str) -> Result<usize> {
    match parse::integer(arg)? {
        ..=0 => Err(format!("ERR {option} must be a positive integer").into()),
        number => Ok(number as usize),
    }
}
