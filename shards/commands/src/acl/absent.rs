//! The commands and categories that Redis, its own modules or Valkey have, and this server lacks.
//!
//! A rule may name them, so that those servers' users load. It allows and forbids nothing, and is
//! kept to be written back. Any other unknown name is refused, since `-flushal` must not pass.

#[rustfmt::skip]
const NAMES: &[&str] = &[
    "@array", "@bloom", "@cms", "@cuckoo", "@json", "@search", "@tdigest", "@timeseries", "@topk",
    "@vectorset",
    "vadd", "vcard", "vdim", "vemb", "vgetattr", "vinfo", "vismember", "vlinks", "vrandmember",
    "vrange", "vrem", "vsetattr", "vsim",
    "arcount", "ardel", "ardelrange", "arget", "argetrange", "argrep", "arinfo", "arinsert",
    "arlastitems", "arlen", "armget", "armset", "arnext", "arop", "arring", "arscan", "arseek",
    "arset",
    "backup", "himport",
    "clusterscan", "trimslots", "cluster|cancelslotmigrations", "cluster|flushslot",
    "cluster|getslotmigrations", "cluster|migrateslots", "cluster|migration", "cluster|slot-stats",
    "cluster|syncslots",
];

/// How the names start of a module's commands, or of a missing command's subcommands.
#[rustfmt::skip]
const PREFIXES: &[&str] = &[
    "bf.", "cf.", "cms.", "ft.", "_ft.", "json.", "search.", "tdigest.", "timeseries.", "topk.",
    "ts.", "backup|", "himport|",
];

/// `name` is in lower case, and a category's has its `@`.
pub(super) fn is_known_elsewhere(name: &[u8]) -> bool {
    let is_name = |rest: &[u8]| {
        !rest.is_empty() && rest.iter().all(|it| it.is_ascii_alphanumeric() || b"_-|".contains(it))
    };
    NAMES.iter().any(|known| known.as_bytes() == name)
        || PREFIXES.iter().any(|prefix| name.strip_prefix(prefix.as_bytes()).is_some_and(is_name))
}
