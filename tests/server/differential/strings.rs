//! String commands.

use shardkeep_testkit::{Command, Peer, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("string");
    let command = match g.between(0, 28) {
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
        20..=22 if g.peer() == Peer::Redis88 => return increx(g, &key),
        20..=25 => return comparing(g, &key),
        26 | 27 => msetex(g),
        _ => cmd!["LCS", key, g.key("string")].args(g.options(&["LEN", "IDX", "WITHMATCHLEN"], 3)),
    };
    vec![Step::exact(command)]
}

/// A few strings, with their digests.
const KNOWN: &[[&str; 2]] =
    &[["1", "65cd25028f98f158"], ["12", "7ECD2E572C949F74"], ["v", "f7042be43fb80714"]];

fn comparing(g: &mut Generator, key: &str) -> Vec<Step> {
    let (is_valkey, [value, digest]) = (g.peer() == Peer::Valkey9, g.pick(KNOWN));
    let condition = match if is_valkey { 0 } else { g.between(0, 9) } {
        0..=2 => ["IFEQ", value],
        3 | 4 => ["ifne", value],
        5..=8 => [g.pick(&["IFDEQ", "IFDNE"]), digest],
        _ => [g.pick(&["IFDEQ", "IFLT"]), "abc"],
    };
    // With GET, Redis answers a malformed digest twice.
    let options = g.options(if condition[1] == "abc" { &[] } else { &["GET", "KEEPTTL"] }, 3);
    let command = match g.between(0, 6) {
        0..=2 => cmd!["SET", key, g.value()].args(condition).args(options).args(expiry(g)),
        _ if is_valkey => cmd!["DELIFEQ", key, value],
        3 => cmd![g.pick(&["DIGEST", "DIGEST", "DELEX"]), key],
        _ => cmd!["DELEX", key].args(condition),
    };
    let prepare = g.one_in(2).then(|| cmd!["SET", key, g.pick(KNOWN)[0], "KEEPTTL"]);
    prepare.into_iter().chain([command]).map(Step::exact).collect()
}

fn expiry(g: &mut Generator) -> Vec<String> {
    let (option, unit_ms) = g.pick(&[("EXAT", 1000), ("PXAT", 1)]);
    let time = if g.one_in(10) { 0 } else { g.moment(unit_ms) };
    if g.one_in(3) { vec![option.to_owned(), time.to_string()] } else { Vec::new() }
}

fn msetex(g: &mut Generator) -> Command {
    let pairs = g.several(4, |g| [g.key("string").into_bytes(), g.value()]);
    let count = if g.one_in(10) { g.between(-1, 5) } else { pairs.len() as i64 };
    let options = g.options(&["NX", "XX", "KEEPTTL"], 5);
    cmd!["MSETEX", count].args(pairs.concat()).args(options).args(expiry(g))
}

fn increx(g: &mut Generator, key: &str) -> Vec<Step> {
    let is_decimal = g.one_in(3);
    let number = |g: &mut Generator| match is_decimal {
        true => g.pick(&["0.1", "-2.5", "3", "1e3", "-7", "inf", "x"]).to_owned(),
        false => g.integer(),
    };
    let mut command = cmd!["INCREX", key];
    if is_decimal || g.one_in(2) {
        command = command.arg(if is_decimal { "BYFLOAT" } else { "BYINT" }).arg(number(g));
    }
    for bound in g.options(&["LBOUND", "UBOUND"], 3) {
        command = command.arg(bound).arg(number(g));
    }
    command = command.args(g.options(&["SATURATE"], 2)).args(g.options(&["PERSIST", "ENX"], 6));
    match g.one_in(4) {
        true => {
            let command = command.arg("PX").arg(g.ttl(1));
            g.with_ttl(command, key)
        }
        false => vec![Step::exact(command.args(expiry(g)))],
    }
}
