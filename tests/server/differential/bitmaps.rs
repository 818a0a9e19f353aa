//! Commands on the bits of strings.

use shardkeep_testkit::{Peer, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    g.several(4, one)
}

fn one(g: &mut Generator) -> Step {
    let key = key(g);
    Step::exact(match g.between(0, 11) {
        0..=2 => cmd!["SETBIT", key, offset(g), bit(g)],
        3 => cmd!["GETBIT", key, offset(g)],
        4 => {
            let span = Some(span(g)).filter(|span| span.len() != 1 || g.peer() == Peer::Valkey9);
            cmd!["BITCOUNT", key].args(span.unwrap_or_default())
        }
        5 | 6 => cmd!["BITPOS", key, bit(g)].args(span(g)),
        7 => {
            let operation = match g.peer() != Peer::Valkey9 && g.one_in(2) {
                true => g.pick(&["DIFF", "diff1", "ANDOR", "ONE"]),
                false => g.pick(&["AND", "OR", "XOR", "not", "NAND"]),
            };
            cmd!["BITOP", operation, key].args(g.several(3, self::key))
        }
        8 => cmd!["BITFIELD_RO", key].args(g.several(2, field_step).concat()),
        _ => {
            let steps = g.several(5, field_step).concat();
            // Redis hides from WATCH that a write which fails has made room for itself.
            let may_fail = steps.iter().any(|word| word == "FAIL");
            cmd!["BITFIELD", if may_fail { "bitmap0" } else { &key }].args(steps)
        }
    })
}

fn key(g: &mut Generator) -> String {
    g.key("bitmap")
}

fn bit(g: &mut Generator) -> String {
    if g.one_in(10) { g.integer() } else { g.between(0, 1).to_string() }
}

fn offset(g: &mut Generator) -> String {
    match g.between(0, 19) {
        0 => g.integer(),
        // Enough to outgrow the packed form.
        1 => g.between(30_000, 40_000).to_string(),
        2 => (1_u64 << 32).to_string(),
        _ => g.between(0, 100).to_string(),
    }
}

fn span(g: &mut Generator) -> Vec<String> {
    let mut end = || if g.one_in(3) { g.between(-150, 150).to_string() } else { g.integer() };
    let mut words = vec![end(), end(), g.pick(&["BIT", "bit", "BYTE", "WORD"]).to_owned()];
    words.truncate(g.between(0, 4) as usize);
    words
}

fn field_step(g: &mut Generator) -> Vec<String> {
    let width = if g.one_in(4) { g.between(62, 64) } else { g.between(1, 12) };
    let kind = format!("{}{width}", if g.one_in(30) { "f" } else { g.pick(&["i", "u"]) });
    let offset = if g.one_in(4) { format!("#{}", g.between(-1, 9)) } else { offset(g) };
    // Next to the ends of 64 bits, Redis's own test for overflow overflows.
    let number = (g.between(-9, 9) << g.pick(&[0, 0, 4, 8, 59])).to_string();
    match g.between(0, 4) {
        0 => vec!["OVERFLOW".to_owned(), g.pick(&["WRAP", "SAT", "sat", "FAIL", "NO"]).to_owned()],
        1 | 2 => vec!["GET".to_owned(), kind, offset],
        _ => vec![g.pick(&["SET", "INCRBY"]).to_owned(), kind, offset, number],
    }
}
