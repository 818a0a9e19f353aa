//! Stream commands. They come in bursts on one key, so that groups get to have a history.

use shardkeep_testkit::{Command, Peer, Value, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("stream");
    let last_choice = if has_redis_8_6(g) { 12 } else { 9 };
    let burst = g.several(12, |g| match g.between(0, last_choice) {
        0..=2 => change_entries(g, &key),
        3..=6 => vec![Step::exact(use_group(g, &key))],
        7 => vec![read(g, &key)],
        8 | 9 => vec![inspect(g, &key)],
        10 if g.one_in(4) => produce(g),
        _ => vec![mind_groups(g, &key)],
    });
    burst.into_iter().flatten().collect()
}

fn has_redis_8_6(g: &Generator) -> bool {
    matches!(g.peer(), Peer::Redis86 | Peer::Redis88)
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
            // Only a recent Redis holds the count to that of the stream.
            let most = if matches!(g.peer(), Peer::Redis86 | Peer::Redis88) { 9 } else { 0 };
            cmd!["XGROUP", action, key, group, place, "ENTRIESREAD", g.between(-2, most)]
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

/// The commands that Redis has added for groups since 8.2.
fn mind_groups(g: &mut Generator, key: &str) -> Step {
    let mut policy = vec![g.pick(&["KEEPREF", "DELREF", "ACKED", "ACKED"])];
    policy.extend(g.options(&["ACKED"], 20));
    // Whether an ACKED trim goes on past a node depends on where Redis's nodes end, but for these.
    let threshold = match g.between(0, 2) {
        0 => ["MINID".to_owned(), id(g)],
        _ if policy[0] == "ACKED" => ["MAXLEN".to_owned(), 0.to_string()],
        _ => ["MAXLEN".to_owned(), g.between(0, 12).to_string()],
    };
    let ids = g.several(4, id);
    let count = if g.one_in(12) { g.integer() } else { ids.len().to_string() };
    let ids = [vec!["IDS".to_owned(), count], ids].concat();
    let last_choice = if g.peer() == Peer::Redis88 { 14 } else { 9 };
    Step::exact(match g.between(0, last_choice) {
        0 => cmd!["XDELEX", key].args(ids).args(g.options(&["DELREF"], 2)),
        1 => cmd!["XDELEX", key].args(policy).args(ids),
        2..=4 => cmd!["XACKDEL", key, group(g)].args(policy).args(ids),
        5 => cmd!["XTRIM", key].args(threshold).args(policy),
        6 => cmd!["XADD", key].args(policy).args(threshold).arg("5-*").args(fields(g)),
        // Without COUNT, since the two clocks need not put the deliveries in the same order.
        7..=9 => {
            let read = cmd!["XREADGROUP", "GROUP", group(g), consumer(g), "CLAIM"];
            let read = read.arg(g.pick(&[0, 0, -1, 1_i64 << 40])).args(g.options(&["NOACK"], 6));
            return Step::new(read.args(["STREAMS", key, g.pick(&[">", ">", ">", "0"])]), claimed);
        }
        _ => {
            let mode = g.pick(&["SILENT", "FAIL", "FAIL", "FATAL", "LOUD"]);
            let terms = g.options(&["FORCE", "FORCE", "RETRYCOUNT 3"], 3);
            let terms = terms.into_iter().flat_map(str::split_whitespace);
            cmd!["XNACK", key, group(g), mode].args(ids).args(terms)
        }
    })
}

/// The life of a stream with idempotent producers. It lies ahead of the clock, so that its ids are
/// the same on both servers and never expire. It ends here, as the count of retries is not logged.
fn produce(g: &mut Generator) -> Vec<Step> {
    const KEY: &str = "stream-produced";
    const MS: u64 = 1 << 60;
    let mut commands = vec![cmd!["XLEN", KEY], cmd!["XADD", KEY, format!("{MS}-*"), "a", 1]];
    commands.extend(g.several(20, |g| {
        let (producer, own_id) = (g.pick(&["p", "p", "p", "7", ""]), g.pick(&["a", "b", "7", ""]));
        let entry = format!("{MS}-{}", g.between(0, 5));
        let trim = g.one_in(5).then(|| ["MAXLEN".to_owned(), g.between(0, 3).to_string()]);
        let add = cmd!["XADD", KEY].args(trim.into_iter().flatten());
        match g.between(0, 11) {
            0..=4 => add.args(["IDMP", producer, own_id, "*"]).args(fields(g)),
            5..=7 => {
                let pairs = g.several(2, |g| g.pick(&[["a", "1"], ["b", "2"], ["a1", ""]]));
                add.args(["IDMPAUTO", producer, "*"]).args(pairs.concat())
            }
            8 => add.args(["IDMP", producer, own_id, &entry, "a", "1"]),
            9 => cmd!["XIDMPRECORD", KEY, producer, own_id, entry],
            _ => {
                let settings = ["IDMP-MAXSIZE 2", "IDMP-DURATION 100", "IDMP-DURATION 0"];
                let settings = g.options(&settings, 3).into_iter();
                cmd!["XCFGSET", KEY].args(settings.flat_map(str::split_whitespace))
            }
        }
    }));
    let end = [Step::new(cmd!["XINFO", "STREAM", KEY], lasting), Step::exact(cmd!["DEL", KEY])];
    commands.into_iter().map(Step::exact).chain(end).collect()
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
            let mut ids: Vec<_> = keys.iter().map(from).collect();
            // Valkey's `+` finds nothing once the newest entry has been deleted.
            for id in ids.iter_mut().filter(|id| *id == "+" && g.peer() == Peer::Valkey9) {
                *id = "$".to_owned();
            }
            cmd!["XREAD"].args(count(g)).arg("STREAMS").args(keys).args(ids)
        }
    })
}

fn inspect(g: &mut Generator, key: &str) -> Step {
    let is_valkey = g.peer() == Peer::Valkey9;
    let of_stream = if is_valkey { as_in_valkey } else { lasting };
    match g.between(0, 6) {
        0 => Step::exact(cmd!["XPENDING", key, group(g)]),
        1 => {
            let idle = g.one_in(3).then_some(["IDLE", "1000000000000"]).into_iter().flatten();
            let pending = cmd!["XPENDING", key, group(g)].args(idle);
            let pending = pending.args([bound(g, "-"), bound(g, "+"), g.integer()]);
            Step::new(pending.args(g.one_in(2).then(|| consumer(g))), |list| without_times(list, 2))
        }
        2 => Step::new(cmd!["XINFO", "STREAM", key], of_stream),
        3 => Step::new(cmd!["XINFO", "STREAM", key, "FULL"].args(count(g)), of_stream),
        4 => Step::new(cmd!["XINFO", "CONSUMERS", key, group(g)], each_lasting),
        _ if is_valkey => Step::new(cmd!["XINFO", "GROUPS", key], without_progress),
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

/// For XREADGROUP CLAIM on one stream: its entries in order of id, without their idle times.
fn claimed(reply: Value) -> Value {
    let mut parts = match reply {
        Value::Map(_) => reply.into_items(),
        Value::Array(mut streams) => streams.remove(0).into_items(),
        other => return other,
    };
    let entries = parts.pop().unwrap().into_items().into_iter().map(|entry| {
        let mut entry = entry.into_items();
        entry.get_mut(2).into_iter().for_each(|idle| *idle = Value::Null);
        Value::Array(entry)
    });
    parts.push(Value::Array(entries.collect()).sorted());
    Value::Array(parts)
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
    let mut pairs = part.into_pairs();
    // Redis 8.8 gives this even when it is zero.
    pairs.retain(|(name, value)| name.text() != "nacked-count" || value.int() > 0);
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

/// Valkey has no idempotent producers.
fn as_in_valkey(stream: Value) -> Value {
    let Value::Map(mut pairs) = lasting(stream.clone()) else { return stream };
    let stems = [b"idmp-", b"pids-", b"iids-"];
    pairs.retain(|(name, _)| !stems.iter().any(|stem| name.bytes().starts_with(*stem)));
    for (_, groups) in pairs.iter_mut().filter(|(name, _)| name.text() == "groups") {
        *groups = without_progress(groups.clone());
    }
    Value::Map(pairs)
}

/// Valkey counts a group's progress by the rules that Redis 8 has mended.
fn without_progress(groups: Value) -> Value {
    let Value::Array(groups) = groups else { return groups };
    let groups = groups.into_iter().map(|group| {
        let mut pairs = group.into_pairs();
        pairs.retain(|(name, _)| !["lag", "entries-read"].contains(&&*name.text()));
        Value::Map(pairs)
    });
    Value::Array(groups.collect())
}

fn each_lasting(list: Value) -> Value {
    match list {
        Value::Array(parts) => Value::Array(parts.into_iter().map(lasting).collect()),
        other => other,
    }
}
