//! Sorted set commands.

use shardkeep_testkit::{Command, Peer, Value, cmd};

use super::generator::{Generator, Step};

/// Ranges of names mean something only among equal scores, which this key always has.
const LEVEL: &str = "level-zset";

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("zset");
    let command = match g.between(0, 29) {
        0..=5 => {
            let options = g.options(&["NX", "XX", "GT", "LT", "CH", "INCR"], 7);
            let elements = g.several(6, |g| [score(g).into_bytes(), member(g)]);
            cmd!["ZADD", key].args(options).args(elements.concat())
        }
        // Enough to outgrow a packed encoding.
        6 => (0..g.between(100, 400)).fold(cmd!["ZADD", key], |add, member| {
            add.arg(g.between(-40, 40) as f64 / 4.0).arg(member)
        }),
        7 => cmd!["ZINCRBY", key, score(g), member(g)],
        8 => cmd![g.pick(&["ZREM", "ZMSCORE"]), key].args(g.several(4, member)),
        9 => cmd!["ZSCORE", key, member(g)],
        10 => cmd!["ZCARD", key],
        11 => {
            cmd![g.pick(&["ZRANK", "ZREVRANK"]), key, member(g)].args(g.options(&["WITHSCORE"], 2))
        }
        12..=14 => by_rank(g, &key),
        15..=18 => by_score(g, &key),
        19 | 20 => {
            let level = cmd!["ZUNIONSTORE", LEVEL, 1, key, "WEIGHTS", 0];
            return vec![step(level), step(by_name(g))];
        }
        21..=24 => algebra(g, &key),
        25 => cmd![g.pick(&["ZPOPMIN", "ZPOPMAX"]), key].args(optional_count(g)),
        26 => multi_pop(g, cmd!["ZMPOP"], &key),
        27 => return vec![step(cmd!["ZADD", key, 1, "ready"]), step(blocking_pop(g, &key))],
        // With a count above any set's size, one page holds it all.
        28 => {
            let scan = cmd!["ZSCAN", key, 0, "MATCH", g.pick(&["*", "1*"]), "COUNT", 100_000];
            return vec![match g.peer() == Peer::Valkey9 && g.one_in(2) {
                true => Step::new(scan.arg("NOSCORES"), super::normalise::scan_page),
                false => Step::new(scan, scored_page),
            }];
        }
        _ => {
            let count = optional_count(g);
            let options = count.map(|_| g.options(&["WITHSCORES"], 2)).unwrap_or_default();
            return vec![Step::new(cmd!["ZRANDMEMBER", key].args(count).args(options), blanked)];
        }
    };
    vec![step(command)]
}

/// Applies `change` to the text of every bulk string and double in a reply.
pub fn map_texts(reply: Value, change: fn(&[u8]) -> Option<String>) -> Value {
    match reply {
        Value::Bulk(text) => Value::Bulk(change(&text).map_or(text, String::into_bytes)),
        Value::Double(text) => Value::Double(change(text.as_bytes()).unwrap_or(text)),
        Value::Array(items) => {
            Value::Array(items.into_iter().map(|item| map_texts(item, change)).collect())
        }
        other => other,
    }
}

/// Redis keeps the sign of a zero in large sets only, and we never do.
fn step(command: Command) -> Step {
    Step::new(command, |reply| map_texts(reply, |text| (text == b"-0").then(|| "0".into())))
}

fn blanked(reply: Value) -> Value {
    map_texts(reply, |_| Some("?".into()))
}

/// The pairs come in any order, and Redis spells the scores of large sets with 17 digits.
fn scored_page(reply: Value) -> Value {
    let Value::Array(mut parts) = reply else { return reply };
    let pairs = parts.remove(1).into_pairs().into_iter().map(|(member, score)| {
        (member, Value::Double((score.text().parse::<f64>().unwrap() + 0.0).to_string()))
    });
    Value::Array(vec![parts.remove(0), Value::Map(pairs.collect()).sorted()])
}

fn member(g: &mut Generator) -> Vec<u8> {
    match g.between(0, 12) {
        0 => g.value(),
        1..=4 => g.pick(&["a", "b", "c", "d", "ab", ""]).into(),
        _ => g.between(-3, 12).to_string().into_bytes(),
    }
}

fn score(g: &mut Generator) -> String {
    match g.between(0, 19) {
        0 => g.pick(&["inf", "-inf", "+inf", "-0", "1e308", "nan", "1e999", "x", "1 "]).into(),
        1 | 2 => format!("{}e{}", g.between(-99_999, 99_999), g.between(-25, 25)),
        3..=6 => (g.between(-70, 70) as f64 / 7.0).to_string(),
        _ => g.between(-9, 9).to_string(),
    }
}

fn optional_count(g: &mut Generator) -> Option<i64> {
    (!g.one_in(3)).then(|| g.between(-2, 9))
}

fn limit(g: &mut Generator, times: u32) -> Vec<String> {
    let words = ["LIMIT".into(), g.between(0, 4).to_string(), g.integer()];
    if g.one_in(times) { words.into() } else { Vec::new() }
}

/// ZRANGE or ZRANGESTORE, up to its bounds.
fn general_range(g: &mut Generator, key: &str) -> Command {
    if g.one_in(3) { cmd!["ZRANGESTORE", g.key("zset"), key] } else { cmd!["ZRANGE", key] }
}

fn by_rank(g: &mut Generator, key: &str) -> Command {
    let bounds = [g.integer(), g.integer()];
    let (command, options): (_, &[_]) = match g.between(0, 4) {
        0 => return cmd!["ZREMRANGEBYRANK", key].args(bounds),
        1 => (cmd!["ZREVRANGE", key], &["WITHSCORES"]),
        _ => (general_range(g, key), &["WITHSCORES", "REV"]),
    };
    command.args(bounds).args(g.options(options, 3)).args(limit(g, 12))
}

fn by_score(g: &mut Generator, key: &str) -> Command {
    let bounds = [(); 2].map(|()| match g.one_in(4) {
        true => g.pick(&["-inf", "+inf", "(inf", "(-inf"]).to_owned(),
        false => format!("{}{}", g.pick(&["", "("]), score(g)),
    });
    let command = match g.between(0, 5) {
        0 | 1 => return cmd![g.pick(&["ZCOUNT", "ZREMRANGEBYSCORE"]), key].args(bounds),
        2 | 3 => cmd![g.pick(&["ZRANGEBYSCORE", "ZREVRANGEBYSCORE"]), key].args(bounds),
        _ => general_range(g, key).args(bounds).arg("BYSCORE").args(g.options(&["REV"], 2)),
    };
    command.args(g.options(&["WITHSCORES"], 3)).args(limit(g, 2))
}

fn by_name(g: &mut Generator) -> Command {
    let bounds = [(); 2].map(|()| match g.one_in(3) {
        true => g.pick(&["-", "-", "+", "+", "a", "+a", ""]).into(),
        false => [g.pick(&["[", "("]).into(), member(g)].concat(),
    });
    let command = match g.between(0, 5) {
        0 | 1 => return cmd![g.pick(&["ZLEXCOUNT", "ZREMRANGEBYLEX"]), LEVEL].args(bounds),
        2 | 3 => cmd![g.pick(&["ZRANGEBYLEX", "ZREVRANGEBYLEX"]), LEVEL].args(bounds),
        _ => general_range(g, LEVEL).args(bounds).arg("BYLEX").args(g.options(&["REV"], 2)),
    };
    command.args(g.options(&["WITHSCORES"], 12)).args(limit(g, 2))
}

fn algebra(g: &mut Generator, destination: &str) -> Command {
    let sources = g.several(3, |g| if g.one_in(5) { g.key("set") } else { g.key("zset") });
    let mut command = match g.between(0, 6) {
        0 => cmd!["ZINTERCARD"],
        1..=3 => cmd![g.pick(&["ZUNION", "ZINTER", "ZDIFF"])],
        _ => cmd![g.pick(&["ZUNIONSTORE", "ZINTERSTORE", "ZDIFFSTORE"]), destination],
    };
    command = command.arg(if g.one_in(15) { 0 } else { sources.len() }).args(&sources);
    if command.0[0] == b"ZINTERCARD" && g.one_in(2) {
        return command.arg("LIMIT").arg(g.between(-1, 3));
    }
    if g.one_in(3) {
        command = command.arg("WEIGHTS").args(sources.iter().map(|_| score(g)));
    }
    if g.one_in(3) {
        let counts = g.peer() == Peer::Redis88 && g.one_in(2);
        let name = if counts { "COUNT" } else { g.pick(&["SUM", "MIN", "max", "MEAN"]) };
        command = command.arg("AGGREGATE").arg(name);
    }
    let is_store = command.0[0].ends_with(b"STORE");
    command.args(g.options(&["WITHSCORES"], if is_store { 12 } else { 2 }))
}

fn multi_pop(g: &mut Generator, start: Command, last_key: &str) -> Command {
    let keys = g.several(2, |g| g.key("zset"));
    let command = start.arg(keys.len() + 1).args(keys).arg(last_key).arg(g.pick(&["MIN", "MAX"]));
    match optional_count(g) {
        Some(count) => command.arg("COUNT").arg(count),
        None => command,
    }
}

fn blocking_pop(g: &mut Generator, last_key: &str) -> Command {
    let timeout = g.pick(&["0.01", "0.01", "0.01", "-1", "soon"]);
    match g.one_in(2) {
        true => multi_pop(g, cmd!["BZMPOP", timeout], last_key),
        false => cmd![g.pick(&["BZPOPMIN", "BZPOPMAX"]), g.key("zset"), last_key, timeout],
    }
}
