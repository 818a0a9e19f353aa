//! What a command does with each of its keys. COMMAND shows it, and ACLs go by it.

use std::sync::LazyLock;

use shardkeep_resp::Args;

use super::{Command, Flags, Special, Table};
use crate::parse::Keyword;

bitflags::bitflags! {
    /// The rights that a user has to a key, or needs.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct KeyAccess: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

#[derive(Clone, Copy)]
pub struct KeyUse {
    /// As COMMAND names them, with spaces between.
    pub flags: &'static str,
    pub access: KeyAccess,
}

/// The flags of the first key, those of the others, and the commands that have them. Any other
/// command only reads its keys, or reads and updates them.
#[rustfmt::skip]
const USES: &[(&str, &str, &str)] = &[
    ("OW insert", "OW insert", "msetnx setnx"),
    ("OW update", "OW update", "mset msetex psetex restore-asking restore setex"),
    ("OW update", "RO access", "bitop geosearchstore sdiffstore sinterstore sunionstore zdiffstore \
        zinterstore zrangestore zunionstore"),
    ("RM delete", "RM delete", "del delifeq unlink"),
    ("RO", "RO", "exists hexists hlen hstrlen llen memory|usage object|encoding \
        object|freq object|idletime object|refcount scard sismember strlen touch \
        type watch xlen zcard"),
    ("RO access", "OW update", "copy georadius georadiusbymember sort"),
    ("RO access", "RO access", "xreadgroup"),
    ("RW access", "RW access", "pfcount pfdebug"),
    ("RW access delete", "OW insert", "renamenx"),
    ("RW access delete", "OW update", "rename"),
    ("RW access delete", "RW access delete", "blmpop blpop brpop bzmpop bzpopmax bzpopmin getdel \
        hgetdel lmpop lpop migrate rpop spop zmpop zpopmax zpopmin"),
    ("RW access delete", "RW insert", "blmove blmovem brpoplpush lmove lmovem rpoplpush smove"),
    ("RW access insert", "RO access", "pfmerge"),
    ("RW delete", "RW delete", "delex hdel lrem ltrim srem xautoclaim xdel xdelex \
        xgroup|delconsumer xgroup|destroy \
        xtrim zrem zremrangebylex zremrangebyrank zremrangebyscore"),
    ("RW insert", "RW insert", "append hsetnx linsert lpush lpushx pfadd rpush rpushx sadd xgroup|create \
        xgroup|createconsumer"),
    ("RW update", "RW update", "expire expireat geoadd hexpire hexpireat hmset hpersist hpexpire \
        hpexpireat hset hsetex lset persist pexpire pexpireat setrange xack xadd xclaim \
        xcfgset xgroup|setid xidmprecord xnack xsetid zadd"),
    ("RW update delete", "RW update delete", "xackdel"),
];

/// By [`Command::index`].
static DECLARED: LazyLock<Vec<[KeyUse; 2]>> =
    LazyLock::new(|| Table::get().all().map(|row| declared(row).map(KeyUse::named)).collect());

fn declared(command: &Command) -> [&'static str; 2] {
    let row = USES.iter().find(|(.., names)| names.split(' ').any(|name| name == command.name));
    let usual = if command.flags.contains(Flags::READ) { "RO access" } else { "RW access update" };
    row.map_or([usual; 2], |(first, others, _)| [first, others])
}

impl KeyUse {
    const READS: Self = Self { flags: "RO access", access: KeyAccess::READ };
    const OVERWRITES: Self = Self { flags: "OW update", access: KeyAccess::WRITE };
    const UPDATES: Self = Self { flags: "RW update", access: KeyAccess::WRITE };
    const REMOVES: Self = Self { flags: "RM delete", access: KeyAccess::WRITE };

    fn named(flags: &'static str) -> Self {
        let needed = |flag| match flag {
            "access" => KeyAccess::READ,
            "insert" | "update" | "delete" => KeyAccess::WRITE,
            _ => KeyAccess::empty(),
        };
        Self { flags, access: flags.split(' ').map(needed).collect() }
    }
}

impl Command {
    /// The most that it does with its first key, and with the others.
    #[inline]
    pub fn key_uses(&self) -> [KeyUse; 2] {
        DECLARED[self.index]
    }

    /// What one command line does with the key at `place` among its keys.
    #[inline]
    pub fn key_use(&self, args: Args<'_>, place: usize) -> KeyUse {
        match self.special {
            Some(Special::Set) if !args.from(3).any(|arg| arg.eq_ignore_ascii_case(b"get")) => {
                if compares(args, 3) {
                    KeyUse::UPDATES
                } else {
                    KeyUse::OVERWRITES
                }
            }
            Some(Special::BitField) if only_gets_fields(args) => KeyUse::READS,
            None if self.name == "delex" && !compares(args, 2) => KeyUse::REMOVES,
            _ => self.key_uses()[place.min(1)],
        }
    }

    /// Whether some command lines do less than [`Self::key_uses`] says.
    pub fn key_use_varies(&self) -> bool {
        matches!(self.special, Some(Special::Set | Special::BitField)) || self.name == "delex"
    }
}

fn compares(args: Args<'_>, first_option: usize) -> bool {
    args.from(first_option)
        .any(|arg| matches!(Keyword::of(arg).get(), b"ifeq" | b"ifne" | b"ifdeq" | b"ifdne"))
}

fn only_gets_fields(args: Args<'_>) -> bool {
    let mut at = 2;
    while let Some(operation) = args.get(at) {
        at += match Keyword::of(operation).get() {
            b"get" => 3,
            b"overflow" => 2,
            _ => return false,
        };
    }
    at == args.len()
}
