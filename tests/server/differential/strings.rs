//! String commands.

use shardkeep_testkit::cmd;

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("string");
    let command = match g.between(0, 20) {
        0..=2 => cmd!["SET", key, g.value()].args(g.options(&["NX", "XX", "GET", "KEEPTTL"], 5)),
        3 => {
            let (option, unit_ms) = g.pick(&[("EXAT", 1000), ("PXAT", 1)]);
            let options = g.options(&["nx", "get", "keepttl"], 6);
            cmd!["SET", key, g.value(), option, g.moment(unit_ms)].args(options)
        }
        4 | 5 => {
            let command = match g.between(0, 5) {
                0 => cmd!["SET", key, g.value(), "EX", g.ttl(1000)],
                1 => cmd!["SET", key, g.value(), "PX", g.ttl(1)],
                2 => cmd!["SETEX", key, g.ttl(1000), g.value()],
                3 => cmd!["PSETEX", key, g.ttl(1), g.value()],
                4 => cmd!["GETEX", key, "EX", g.ttl(1000)],
                _ => cmd!["GETEX", key, "PX", g.ttl(1)],
            };
            return g.with_ttl(command, &key);
        }
        6 => cmd!["GETEX", key].args(g.options(&["PERSIST"], 2)),
        7 => cmd!["GETEX", key, "PXAT", if g.one_in(3) { 1 } else { g.moment(1) }],
        8..=10 => cmd![g.pick(&["GET", "GET", "STRLEN", "GETDEL"]), key],
        11 | 12 => cmd![g.pick(&["APPEND", "APPEND", "GETSET", "SETNX"]), key, g.value()],
        13 => {
            let pairs = g.several(4, |g| [g.key("string").into_bytes(), g.value()]);
            cmd![g.pick(&["MSET", "MSETNX"])].args(pairs.concat())
        }
        14 => cmd!["MGET"].args(g.several(5, Generator::any_key)),
        15 => cmd![g.pick(&["INCR", "DECR"]), key],
        16 => cmd![g.pick(&["INCRBY", "DECRBY"]), key, g.integer()],
        17 => cmd!["INCRBYFLOAT", key, g.pick(&["0.5", "-1.25", "3", "1e3", "0.1", "inf", "x"])],
        18 => cmd!["SETRANGE", key, g.pick(&[0, 1, 5, 200, -1, 1 << 30]), g.value()],
        19 => cmd![g.pick(&["GETRANGE", "SUBSTR"]), key, g.between(-12, 12), g.between(-12, 12)],
        _ => cmd!["LCS", key, g.key("string")].args(g.options(&["LEN", "IDX", "WITHMATCHLEN"], 3)),
    };
    vec![Step::exact(command)]
}
