//! List commands. The blocking ones never wait here: each comes after a push.

use shardkeep_testkit::{Command, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    let key = g.key("list");
    let command = match g.between(0, 21) {
        0..=3 => cmd![g.pick(&["LPUSH", "RPUSH"]), key].args(g.several(6, element)),
        // Enough to fill several pages.
        4 if g.one_in(2) => cmd![g.pick(&["LPUSH", "RPUSH"]), key].args(g.several(900, element)),
        4 => cmd!["RPUSH", key, "long".repeat(g.between(1_000, 5_000) as usize)],
        5 => cmd![g.pick(&["LPUSHX", "RPUSHX"]), key].args(g.several(3, element)),
        6 | 7 => cmd![g.pick(&["LPOP", "RPOP"]), key].args(g.one_in(2).then(|| g.integer())),
        8 => cmd!["LINSERT", key, g.pick(&["BEFORE", "after", "near"]), element(g), element(g)],
        // No extreme index: Redis cuts it to 32 bits, and then overwrites some element.
        9 => cmd!["LSET", key, g.between(-9, 9) * g.pick(&[1, 1, 70]), element(g)],
        10 => cmd!["LREM", key, g.integer(), element(g)],
        11 if g.one_in(3) => cmd!["LTRIM", key, index(g), index(g)],
        11 => cmd!["LTRIM", key, g.between(0, 3), g.between(-3, -1)],
        12 => cmd!["LLEN", key],
        13 => cmd!["LINDEX", key, index(g)],
        14 => cmd!["LRANGE", key, index(g), index(g)],
        15 => {
            let (command, options) = (cmd!["LPOS", key, element(g)], ["RANK", "COUNT", "MAXLEN"]);
            g.options(&options, 2).iter().fold(command, |all, name| all.arg(name).arg(g.integer()))
        }
        16 => cmd!["LMOVE", key, g.key("list"), end(g), end(g)],
        17 => cmd!["RPOPLPUSH", key, g.key("list")],
        18 => choice(g, cmd!["LMPOP"], &key),
        _ => return blocking(g, &key),
    };
    vec![Step::exact(command)]
}

fn blocking(g: &mut Generator, key: &str) -> Vec<Step> {
    let timeout = g.pick(&["0", "0", "1.5", "100", "-1", "soon"]);
    let command = match g.between(0, 4) {
        0 | 1 => cmd![g.pick(&["BLPOP", "BRPOP"]), g.key("list"), key, timeout],
        2 => cmd!["BLMOVE", key, g.key("list"), end(g), end(g), timeout],
        3 => cmd!["BRPOPLPUSH", key, g.key("list"), timeout],
        _ => choice(g, cmd!["BLMPOP", timeout], key),
    };
    // The first step is the one that may lose an argument, so it must not be the push.
    [cmd!["LLEN", key], cmd!["RPUSH", key, element(g)], command].map(Step::exact).into()
}

fn choice(g: &mut Generator, command: Command, key: &str) -> Command {
    let count = if g.one_in(8) { g.pick(&[0, 1, 9]) } else { 2 };
    let command = command.arg(count).arg(g.key("list")).arg(key).arg(end(g));
    if g.one_in(2) { command.arg("COUNT").arg(g.integer()) } else { command }
}

fn element(g: &mut Generator) -> Vec<u8> {
    if g.one_in(3) { g.value() } else { g.between(0, 5).to_string().into_bytes() }
}

fn index(g: &mut Generator) -> String {
    if g.one_in(3) { g.between(-700, 700).to_string() } else { g.integer() }
}

fn end(g: &mut Generator) -> &'static str {
    if g.one_in(20) { "UP" } else { g.pick(&["LEFT", "right"]) }
}
