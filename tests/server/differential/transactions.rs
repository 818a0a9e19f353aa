//! MULTI, EXEC and WATCH, around commands of every family.

use shardkeep_testkit::{Peer, cmd};

use super::generator::{Generator, Step};

pub fn generate(g: &mut Generator) -> Vec<Step> {
    if g.one_in(15) {
        return vec![Step::exact(cmd![g.pick(&["EXEC", "DISCARD", "UNWATCH"])])];
    }
    let mut steps = Vec::new();
    if g.one_in(2) {
        steps.push(Step::exact(cmd!["WATCH"].args(g.several(8, Generator::any_key))));
        if g.one_in(2) {
            steps.extend(g.any_command());
        }
        steps.extend(rivals_turn(g));
        if g.one_in(10) {
            steps.push(Step::exact(cmd!["UNWATCH"]));
        }
    }
    steps.push(Step::exact(cmd!["MULTI"]));
    for _ in 0..g.between(0, 6) {
        match g.between(0, 30) {
            // Valkey gives up on the transaction at a second MULTI, or a WATCH.
            0 if g.peer() == Peer::Valkey9 => steps.push(Step::exact(cmd!["NOSUCH"])),
            0 => steps.push(Step::exact(g.pick(&["MULTI", "WATCH k", "NOSUCH"]).into())),
            1 => steps.push(Step::exact(g.pick(&["PING", "ECHO hello", "UNWATCH"]).into())),
            2 | 3 => steps.extend(rivals_turn(g)),
            _ => steps.extend(g.any_command()),
        }
    }
    steps.push(Step::exact(cmd![if g.one_in(10) { "DISCARD" } else { "EXEC" }]));
    steps
}

fn rivals_turn(g: &mut Generator) -> Vec<Step> {
    let steps = g.several(3, Generator::any_command).into_iter().flatten();
    steps.map(|step| Step { by_rival: true, ..step }).collect()
}
