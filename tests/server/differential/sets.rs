//! Set commands.

use shardkeep_testkit::cmd;

use super::generator::{Generator, Step};
use super::normalise::{scan_page, shape, unordered};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("set");
    let sets = g.several(3, |g| g.key("set"));
    let step = match g.between(0, 17) {
        0..=4 => Step::exact(cmd!["SADD", key].args(g.several(8, member))),
        // Enough to outgrow a packed encoding.
        5 if g.one_in(4) => Step::exact(cmd!["SADD", key].args(0..g.between(100, 600))),
        5 | 6 => Step::exact(cmd![g.pick(&["SREM", "SMISMEMBER"]), key].args(g.several(5, member))),
        7 => Step::exact(cmd!["SISMEMBER", key, member(g)]),
        8 => Step::exact(cmd!["SCARD", key]),
        9 => Step::new(cmd!["SMEMBERS", key], unordered),
        10 => Step::exact(cmd!["SMOVE", key, g.key("set"), member(g)]),
        11 => Step::new(cmd![g.pick(&["SINTER", "SUNION", "SDIFF"])].args(sets), unordered),
        12 | 13 => {
            Step::exact(cmd![g.pick(&["SINTERSTORE", "SUNIONSTORE", "SDIFFSTORE"]), key].args(sets))
        }
        14 => {
            let count = cmd!["SINTERCARD", if g.one_in(8) { 0 } else { sets.len() }].args(sets);
            Step::exact(if g.one_in(2) { count.arg("LIMIT").arg(g.between(-1, 3)) } else { count })
        }
        // With a count above any set's size, one page holds it all.
        15 => Step::new(
            cmd!["SSCAN", key, 0, "MATCH", g.pick(&["*", "1*", "[a-c]"]), "COUNT", 100_000],
            scan_page,
        ),
        16 => Step::new(cmd!["SRANDMEMBER", key].args(optional_count(g)), shape),
        _ => {
            // Each server pops other members, so what is left can only be counted and dropped.
            let pop = Step::new(cmd!["SPOP", key].args(optional_count(g)), shape);
            return vec![pop, Step::exact(cmd!["SCARD", key]), Step::exact(cmd!["DEL", key])];
        }
    };
    vec![step]
}

fn member(g: &mut Generator) -> Vec<u8> {
    match g.between(0, 9) {
        0 => g.value(),
        1 | 2 => g.pick(&["a", "b", "c", "d"]).into(),
        _ => g.integer().into_bytes(),
    }
}

fn optional_count(g: &mut Generator) -> Option<i64> {
    (!g.one_in(3)).then(|| g.between(-3, 12))
}
