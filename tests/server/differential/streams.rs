//! Stream commands. They come in bursts on one key, so that groups get to have a history.

use shardkeep_testkit::{Command, Value, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("stream");
    let burst = g.several(12, |g| match g.between(0, 9) {
        0..=2 => change_entries(g, &key),
        3..=6 => vec![Step::exact(use_group(g, &key))],
        7 => vec![read(g, &key)],
        _ => vec![inspect(g, &key)],
    });
    burst.into_iter().flatten().collect()
}

fn change_entries(g: &mut Generator, key: &str) -> Vec<Step> {
    let threshold = match g.one_in(2) {
        true => ["MAXLEN".to_owned(), g.between(-1, 40).to_string()],
        false => ["MINID".to_owned(), id(g)],
    };
    let command = match g.between(0, 29) {
        0..=9 => cmd!["XADD", key, "5-*"].args(fields(g)),
        10 | 11 => cmd!["XADD", key].args(g.options(&["NOMKSTREAM"], 2)).arg(id(g)).args(fields(g)),
        12 | 13 => cmd!["XADD", key].args(threshold).arg("5-*").args(fields(g)),
        // Enough for several nodes.
        14 if g.one_in(2) => {
            let add = |n| Step::exact(cmd!["XADD", key, "5-*", "n", n]);
            return (0..g.between(20, 220)).map(add).collect();
        }
        14..=19 => cmd!["XDEL", key].args(g.several(3, id)),
        20 | 21 => cmd!["XTRIM", key, threshold[0]].args(g.options(&["="], 2)).arg(&threshold[1]),
        22 => cmd!["XTRIM", key].args(threshold).arg(g.pick(&["LIMIT", "MINID"])).arg(g.integer()),
        // Nodes need not end where Redis's do, so an exact trim follows a rough one.
        23 => {
            let rough = cmd!["XTRIM", key, threshold[0], "~", threshold[1]];
            let exact = cmd!["XTRIM", key].args(threshold);
            let length = Step::exact(cmd!["XLEN", key]);
            return vec![length, Step::new(rough, no_number), Step::new(exact, no_number)];
        }
        24 => cmd!["XSETID", key, id(g)],
        25 => cmd!["XSETID", key, id(g), "ENTRIESADDED", g.between(-1, 50), "MAXDELETEDID", id(g)],
        26 | 27 => cmd!["DEL", key],
        // An automatic id does not depend on the clock while the last one lies ahead of it.
        _ => {
            let ahead = format!("{}-{}", g.pick(&[1 << 60, u64::MAX]), u64::MAX - 1);
            let add = |id: &str| cmd!["XADD", "stream-ahead", id, "a", 1];
            let commands = [cmd!["XLEN", key], add(&ahead), add("*"), add("*")];
            return commands.into_iter().map(Step::exact).collect();
        }
    };
    vec![Step::exact(command)]
}

fn use_group(g: &mut Generator, key: &str) -> Command {
    let (group, consumer) = (group(g), consumer(g));
    let place = if g.one_in(2) { g.pick(&["0", "$"]).to_owned() } else { id(g) };
    // Entries have been idle for no time to speak of, or since 1970.
    let least_idle = g.pick(&[0, 0, -1, 1_i64 << 40]);
    match g.between(0, 29) {
        0..=4 => cmd!["XGROUP", "CREATE", key, group, place].args(g.options(&["MKSTREAM"], 2)),
        5 => cmd!["XGROUP", "SETID", key, group, place],
        6 => {
            let action = g.pick(&["CREATE", "SETID"]);
            cmd!["XGROUP", action, key, group, place, "ENTRIESREAD", g.between(-2, 0)]
        }
        7 => cmd!["XGROUP", g.pick(&["CREATECONSUMER", "DELCONSUMER"]), key, group, consumer],
        8 if g.one_in(2) => cmd!["XGROUP", "DESTROY", key, group],
        8..=18 => {
            let mut keys = vec![key.to_owned()];
            keys.extend(g.one_in(5).then(|| g.key("stream")));
            let from = |_| if g.one_in(3) { id(g) } else { ">".to_owned() };
            let ids: Vec<_> = keys.iter().map(from).collect();
            cmd!["XREADGROUP", "GROUP", group, consumer, "COUNT", g.between(-1, 4)]
                .args(g.options(&["NOACK"], 6))
                .arg("STREAMS")
                .args(keys)
                .args(ids)
        }
        19..=22 => cmd!["XACK", key, group].args(g.several(4, id)),
        23..=26 => {
            let claim = cmd!["XCLAIM", key, group, consumer, least_idle].args(g.several(4, id));
            let terms = ["FORCE", "JUSTID", "TIME 7", "IDLE 9", "RETRYCOUNT 4", "LASTID 5-9"];
            claim.args(g.options(&terms, 4).into_iter().flat_map(str::split_whitespace))
        }
        _ => cmd!["XAUTOCLAIM", key, group, consumer, least_idle, bound(g, "-")]
            .args(count(g))
            .args(g.options(&["JUSTID"], 2)),
    }
}

fn read(g: &mut Generator, key: &str) -> Step {
    let (low, high) = (bound(g, "-"), bound(g, "+"));
    Step::exact(match g.between(0, 4) {
        0 => cmd!["XRANGE", key, low, high].args(count(g)),
        1 => cmd!["XREVRANGE", key, high, low].args(count(g)),
        2 => cmd!["XLEN", key],
        _ => {
            let keys = g.several(3, |g| g.key("stream"));
            let from = |_| if g.one_in(4) { g.pick(&["$", "+"]).to_owned() } else { id(g) };
            let ids: Vec<_> = keys.iter().map(from).collect();
            let read = cmd!["XREAD"].args(count(g)).arg("STREAMS").args(keys).args(ids);
            return Step::new(read, same_hint);
        }
    })
}

fn inspect(g: &mut Generator, key: &str) -> Step {
    match g.between(0, 6) {
        0 => Step::exact(cmd!["XPENDING", key, group(g)]),
        1 => {
            let idle = g.one_in(3).then_some(["IDLE", "1000000000000"]).into_iter().flatten();
            let pending = cmd!["XPENDING", key, group(g)].args(idle);
            let pending = pending.args([bound(g, "-"), bound(g, "+"), g.integer()]);
            Step::new(pending.args(g.one_in(2).then(|| consumer(g))), |list| without_times(list, 2))
        }
        2 => Step::new(cmd!["XINFO", "STREAM", key], lasting),
        3 => Step::new(cmd!["XINFO", "STREAM", key, "FULL"].args(count(g)), lasting),
        4 => Step::new(cmd!["XINFO", "CONSUMERS", key, group(g)], each_lasting),
        _ => Step::exact(cmd!["XINFO", "GROUPS", key]),
    }
}

fn id(g: &mut Generator) -> String {
    const ODD: &[&str] = &["0", "0-0", "5", "4-*", "+05- 1", "5-", "5--1", "-", "+", "x", "(", ""];
    match g.between(0, 19) {
        0 => g.pick(ODD).to_owned(),
        1 => format!("{}-{}", g.between(3, 4), g.between(0, 3)),
        2 | 3 => format!("5-{}", g.between(0, 250)),
        _ => format!("5-{}", g.between(0, 12)),
    }
}

fn bound(g: &mut Generator, extreme: &str) -> String {
    match g.between(0, 3) {
        0 => id(g),
        1 => format!("({}", id(g)),
        _ => extreme.to_owned(),
    }
}

fn fields(g: &mut Generator) -> Vec<Vec<u8>> {
    g.several(2, |g| [g.pick(&["a", "a", "7"]).into(), g.value()]).concat()
}

fn count(g: &mut Generator) -> Vec<String> {
    if g.one_in(2) { vec!["COUNT".to_owned(), g.integer()] } else { Vec::new() }
}

fn group(g: &mut Generator) -> &'static str {
    g.pick(&["g", "g", "g", "h"])
}

fn consumer(g: &mut Generator) -> &'static str {
    g.pick(&["ann", "bob", "7", ""])
}

fn no_number(reply: Value) -> Value {
    if matches!(reply, Value::Int(_)) { Value::Int(0) } else { reply }
}

/// Redis 8 has reworded the hint at the end of this error.
fn same_hint(reply: Value) -> Value {
    match reply {
        Value::Error(text) => Value::Error(text.replace("an ID, '+', or", "an ID or")),
        other => other,
    }
}

/// Drops the time that each pending entry has at `place`.
fn without_times(list: Value, place: usize) -> Value {
    let Value::Array(mut entries) = list else { return list };
    for entry in &mut entries {
        if let Value::Array(parts) = entry {
            parts.remove(place);
        }
    }
    Value::Array(entries)
}

/// Drops from what XINFO says of a stream, a group or a consumer all that depends on the clock or
/// on the encoding.
fn lasting(part: Value) -> Value {
    if !matches!(part, Value::Array(_) | Value::Map(_)) {
        return part;
    }
    let pairs = part.into_pairs();
    let is_consumer = pairs.iter().any(|(name, _)| name.text() == "seen-time");
    let pairs = pairs.into_iter().map(|(name, value)| {
        let value = match name.text().as_str() {
            "groups" | "consumers" => each_lasting(value),
            "pending" => without_times(value, if is_consumer { 1 } else { 2 }),
            "radix-tree-keys" | "radix-tree-nodes" | "seen-time" | "idle" => no_number(value),
            "active-time" | "inactive" => Value::Int(value.int().min(0)),
            _ => value,
        };
        (name, value)
    });
    Value::Map(pairs.collect())
}

fn each_lasting(list: Value) -> Value {
    match list {
        Value::Array(parts) => Value::Array(parts.into_iter().map(lasting).collect()),
        other => other,
    }
}
