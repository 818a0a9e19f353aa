//! Commands on keys of any type, and on whole databases.

use shardkeep_store::{Entry, codec};
use shardkeep_testkit::cmd;

use super::generator::{Generator, Step};
use super::normalise::{rough_seconds, shape, unordered};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.any_key();
    let conditions = g.options(&["NX", "XX", "GT", "LT"], 6);
    let command = match g.between(0, 20) {
        0 => cmd![g.pick(&["DEL", "UNLINK"])].args(g.several(3, Generator::any_key)),
        1 => cmd![g.pick(&["EXISTS", "TOUCH"])].args(g.several(5, Generator::any_key)),
        2..=4 => cmd![g.pick(&["TYPE", "PERSIST", "EXPIRETIME", "PEXPIRETIME"]), key],
        5..=7 => cmd![g.pick(&["RENAME", "RENAMENX"]), key, g.any_key()],
        8 => cmd!["COPY", key, g.any_key()].args(g.options(&["REPLACE"], 2)),
        9 => cmd!["COPY", key, g.any_key(), "DB", g.database()].args(g.options(&["REPLACE"], 2)),
        10 => cmd!["MOVE", key, g.database()],
        11 | 12 => {
            let (name, unit_ms) = g.pick(&[("EXPIREAT", 1000), ("PEXPIREAT", 1)]);
            cmd![name, key, if g.one_in(6) { 1 } else { g.moment(unit_ms) }].args(conditions)
        }
        13 => {
            let (name, unit_ms) = g.pick(&[("EXPIRE", 1000), ("PEXPIRE", 1)]);
            let command = cmd![name, key, g.ttl(unit_ms)].args(conditions);
            return g.with_ttl(command, &key);
        }
        14 => return vec![Step::new(cmd!["TTL", key], rough_seconds)],
        15 => {
            let pattern = g.pick(&["*", "s*[1-3]", "se?[^0]", "{tag}*", "string1"]);
            return vec![Step::new(cmd!["KEYS", pattern], unordered)];
        }
        16 => return vec![Step::new(cmd!["RANDOMKEY"], shape)],
        17 => cmd!["SELECT", g.database()],
        18 if g.one_in(3) => cmd!["SWAPDB", g.database(), g.database()],
        // Rare, so that the data has time to build up.
        19 if g.one_in(12) => {
            cmd![g.pick(&["FLUSHDB", "FLUSHALL"])].args(g.options(&["SYNC", "ASYNC"], 4))
        }
        20 => {
            let payload = codec::dump(
                &Entry::string(b"", g.between(0, 99).to_string().as_bytes(), None),
                true,
            );
            let expiry = if g.one_in(2) { 0 } else { g.moment(1) };
            // The time must stay absolute if the last argument is dropped.
            cmd![g.pick(&["RESTORE", "RESTORE-ASKING"]), key, expiry, payload, "ABSTTL", "ABSTTL"]
                .args(g.options(&["REPLACE"], 2))
        }
        _ => cmd!["DBSIZE"],
    };
    vec![Step::exact(command)]
}
