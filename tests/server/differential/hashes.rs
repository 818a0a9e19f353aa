//! Hash commands, with field expiry.

use std::collections::BTreeSet;

use shardkeep_testkit::{Command, Peer, Value, cmd};

use super::generator::{Generator, Step};
use super::normalise::{TTL_GRAIN_MS, rough_ms, rough_seconds, scan_page, shape, unordered};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let (key, names) = (g.key("hash"), g.several(4, name));
    let with_fields = |command: Command| command.arg("FIELDS").arg(names.len()).args(&names);
    let condition = g.one_in(2).then(|| g.pick(&["NX", "XX", "GT", "lt"]));
    let step = match g.between(0, 29) {
        0..=4 => {
            let pairs = g.several(5, |g| [name(g), value(g)]).concat();
            Step::exact(cmd![g.pick(&["HSET", "HMSET"]), key].args(pairs))
        }
        // Enough to outgrow a packed encoding.
        5 if g.one_in(4) => {
            Step::exact(cmd!["HSET", key].args((0..g.between(400, 900)).flat_map(|n| [n, -n])))
        }
        5 | 6 => Step::exact(cmd!["HSETNX", key, name(g), value(g)]),
        7 | 8 => Step::exact(cmd![g.pick(&["HDEL", "HMGET"]), key].args(&names)),
        9 => Step::exact(cmd![g.pick(&["HGET", "HEXISTS", "HSTRLEN"]), key, name(g)]),
        10 => Step::exact(cmd!["HINCRBY", key, name(g), g.integer()]),
        11 => {
            let step = g.pick(&["0.1", "-2.5", "3e2", "7", "inf", "much"]);
            Step::exact(cmd!["HINCRBYFLOAT", key, name(g), step])
        }
        12 => Step::exact(cmd!["HLEN", key]),
        13 => Step::new(cmd![g.pick(&["HKEYS", "HVALS", "HGETALL"]), key], unordered),
        // With a count above any hash's size, one page holds it all.
        14 => {
            let scan = cmd!["HSCAN", key, 0, "MATCH", g.pick(&["*", "1*"]), "COUNT", 100_000];
            Step::new(scan.args(g.options(&["NOVALUES"], 2)), scan_page)
        }
        15 if g.one_in(3) => Step::new(cmd!["HRANDFIELD", key], shape),
        15 => {
            let random = cmd!["HRANDFIELD", key, g.between(-3, 12)];
            Step::new(random.args(g.options(&["WITHVALUES"], 2)), shape)
        }
        16..=18 => {
            let (command, unit_ms) = g.pick(&[("HEXPIREAT", 1000), ("HPEXPIREAT", 1)]);
            let time = moment(g, unit_ms);
            let command = cmd![command, key, time];
            Step::exact(match has_free_order(g) && g.one_in(3) {
                true => with_fields(command).args(condition).args(g.options(&["NX", "GT"], 8)),
                false => with_fields(command.args(condition)),
            })
        }
        19 => {
            let (command, unit_ms) = g.pick(&[("HEXPIRE", 1000), ("HPEXPIRE", 1)]);
            // The two servers run it at different times, so an exact moment replaces the TTL.
            let expire = cmd![command, key, g.ttl(unit_ms)].args(condition);
            return vec![
                Step::exact(with_fields(expire)),
                Step::new(with_fields(cmd!["HPTTL", key]), |reply| each(reply, rough_ms)),
                Step::exact(with_fields(cmd!["HPEXPIREAT", key, g.moment(1), "XX"])),
            ];
        }
        20 => Step::new(with_fields(cmd!["HTTL", key]), |reply| each(reply, rough_seconds)),
        21 => Step::exact(with_fields(cmd![g.pick(&["HEXPIRETIME", "HPEXPIRETIME"]), key])),
        22 => Step::exact(with_fields(cmd!["HGETDEL", key])),
        23 | 24 => return with_expiry(g, cmd!["HGETEX", key], "PERSIST", &names, None),
        25..=28 => {
            let mut command = cmd!["HSETEX", key].args(g.options(&["FNX", "FXX"], 4));
            if g.peer() == Peer::Valkey9 {
                command = command.args(g.options(&["NX", "XX"], 4));
            }
            // Redis 8.6.2 can crash on a field that comes twice.
            let names = Vec::from_iter(BTreeSet::from_iter(names));
            let pairs = names.iter().flat_map(|name| [name.clone(), value(g)]).collect();
            return with_expiry(g, command, "KEEPTTL", &names, Some(pairs));
        }
        _ => Step::exact(with_fields(cmd!["HPERSIST", key])),
    };
    vec![step]
}

fn has_free_order(g: &Generator) -> bool {
    matches!(g.peer(), Peer::Redis86 | Peer::Redis88)
}

/// Valkey takes later times than Redis, and looks at a negative one only after the conditions.
fn moment(g: &mut Generator, unit_ms: i64) -> i64 {
    let odd = g.pick(if g.peer() == Peer::Valkey9 { &[1] } else { &[1, -1, 1 << 46] });
    if g.one_in(5) { odd } else { g.moment(unit_ms) }
}

/// Ends HGETEX or HSETEX. `timeless` is its option for expiry that takes no time.
fn with_expiry(
    g: &mut Generator,
    command: Command,
    timeless: &str,
    names: &[Vec<u8>],
    pairs: Option<Vec<Vec<u8>>>,
) -> Vec<Step> {
    let (key, choice) = (command.0[1].clone(), g.between(0, 5));
    let option = match choice {
        0 => cmd!["PX", g.between(1, 9) * TTL_GRAIN_MS].0,
        1 => cmd!["EXAT", moment(g, 1000)].0,
        2 => cmd!["PXAT", moment(g, 1)].0,
        3 | 4 => cmd![timeless].0,
        _ => Vec::new(),
    };
    let named = cmd!["FIELDS", names.len()].args(names).0;
    let fields = pairs.map_or(named.clone(), |pairs| cmd!["FIELDS", names.len()].args(pairs).0);
    let parts = if has_free_order(g) && g.one_in(3) { [fields, option] } else { [option, fields] };
    let mut steps = vec![Step::exact(command.args(parts.concat()))];
    if choice == 0 {
        steps.push(Step::new(cmd!["HPTTL", key].args(&named), |reply| each(reply, rough_ms)));
        steps.push(Step::exact(cmd!["HPEXPIREAT", key, g.moment(1), "XX"].args(&named)));
    }
    steps
}

fn each(reply: Value, normalise: fn(Value) -> Value) -> Value {
    match reply {
        Value::Array(items) => Value::Array(items.into_iter().map(normalise).collect()),
        other => other,
    }
}

fn name(g: &mut Generator) -> Vec<u8> {
    if g.one_in(30) { g.value() } else { g.between(0, 9).to_string().into_bytes() }
}

fn value(g: &mut Generator) -> Vec<u8> {
    if g.one_in(6) { g.value() } else { g.integer().into_bytes() }
}
