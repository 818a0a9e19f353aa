//! SORT and LCS.

use shardkeep_testkit::{Command, Peer, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let commands = if g.one_in(4) { lcs(g) } else { sort(g) };
    commands.into_iter().map(Step::exact).collect()
}

fn lcs(g: &mut Generator) -> Vec<Command> {
    let (first, second) = (g.key("string"), g.key("string"));
    let [one, other] = [(); 2].map(|()| g.several(40, |g| g.pick(b"abc")));
    let mut lcs = cmd!["LCS", first, second].args(g.options(&["LEN", "IDX", "WITHMATCHLEN"], 2));
    if g.one_in(3) {
        lcs = lcs.arg("MINMATCHLEN").arg(g.integer());
    }
    vec![lcs.clone(), cmd!["MSET", first, one, second, other], lcs]
}

/// Sorts keys of its own, whose elements name the strings and hashes of the other families.
fn sort(g: &mut Generator) -> Vec<Command> {
    // Redis 8.8 and Valkey no longer take the empty string for zero.
    let odd = &["", "1 ", "2.5", "-inf", "word"][usize::from(g.peer() != Peer::Redis86)..];
    let elements = g.several(8, |g| match g.one_in(20) {
        true => g.pick(odd).to_owned(),
        false => g.between(0, 12).to_string(),
    });
    let (key, add) =
        g.pick(&[("sorted-list", "RPUSH"), ("sorted-set", "SADD"), ("sorted-zset", "ZADD")]);
    let fill = match add {
        "ZADD" => cmd![add, key].args(elements.iter().flat_map(|name| [g.integer(), name.clone()])),
        _ => cmd![add, key].args(elements),
    };
    let mut sort = cmd![g.pick(&["SORT", "SORT", "SORT_RO"]), key].args(g.options(&["DESC"], 2));
    let stores = g.one_in(3);
    // Left out are orders that Redis does not define: of an unsorted set, and among equal texts.
    match g.between(0, 3) {
        0 => sort = sort.arg("BY").arg(g.pick(&["{w}*", "record*->weight", "weight*"])),
        1 if stores || add != "SADD" => sort = sort.arg("BY").arg("nosort"),
        _ => sort = sort.args(g.options(&["ALPHA"], 2)),
    }
    if g.one_in(2) {
        sort = sort.arg("LIMIT").arg(g.between(-1, 4)).arg(g.integer());
    }
    for pattern in g.options(&["#", "string*", "hash*->2", "{tag}*", "string*->", "plain"], 4) {
        sort = sort.arg("GET").arg(pattern);
    }
    if stores {
        sort = sort.arg("STORE").arg(g.key("list"));
    }
    let (element, number) = (g.between(0, 12), g.between(-3, 3));
    let weight = match g.pick(&["{w}", "weight", "record"]) {
        "record" => cmd!["HSET", format!("record{element}"), "weight", number],
        stem => cmd!["SET", format!("{stem}{element}"), number],
    };
    vec![cmd!["SORT", g.key("hash"), "ALPHA", "LIMIT", 0, 0], cmd!["DEL", key], fill, weight, sort]
}
