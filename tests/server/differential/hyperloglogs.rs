//! HyperLogLog commands. The values are strings, so their bytes are compared too.

use shardkeep_testkit::cmd;

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("hll");
    let others = g.several(3, |g| g.key("hll"));
    let command = match g.between(0, 15) {
        0..=3 => cmd!["PFADD", key].args(g.several(9, Generator::value).into_iter().skip(1)),
        // Enough for runs to meet, and in the end for the dense encoding.
        4 => {
            let first = g.between(0, 5_000);
            cmd!["PFADD", key].args(first..first + g.pick(&[20, 60, 200, 200, 2_000]))
        }
        5..=7 => cmd!["PFCOUNT", key],
        8 => cmd!["PFCOUNT"].args(others),
        9 | 10 => cmd!["PFMERGE", key].args(&others[1..]),
        11 => cmd!["PFDEBUG", g.pick(&["ENCODING", "DECODE", "DECODE", "TODENSE", "GETREG"]), key],
        12 | 13 => cmd!["DEL", key],
        _ => return damage(g, &key),
    };
    vec![Step::exact(command), Step::exact(cmd!["GET", key])]
}

/// Nothing is added to the corrupt value: Redis may then read beyond its end, or stop halfway.
fn damage(g: &mut Generator, key: &str) -> Vec<Step> {
    let commands = [
        cmd!["PFADD", "hll-damaged"].args(0..g.between(1, 30)),
        cmd!["SETRANGE", "hll-damaged", g.between(0, 30), [g.between(0, 255) as u8]],
        cmd!["PFCOUNT", "hll-damaged"],
        cmd!["PFCOUNT", "hll-damaged", key],
        cmd!["PFMERGE", key, "hll-damaged"],
        cmd!["DEL", "hll-damaged"],
    ];
    commands.into_iter().map(Step::exact).collect()
}
