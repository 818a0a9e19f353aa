//! What COMMAND says about a command's keys: where they are, and what happens to each.

use shardkeep_commands::{Command, Flags, Keys};
use shardkeep_resp::Reply;

use super::catalogue::statuses;

/// Whether [`positions`] may miss some keys.
pub fn are_movable(command: &Command) -> bool {
    matches!(command.keys, Keys::Counted { .. } | Keys::CountedPairs { .. } | Keys::Found(_))
        || command.flags.contains(Flags::MOVABLE_KEYS)
}

/// The first key, the last, and the step.
pub fn positions(command: &Command) -> [i64; 3] {
    command.listed_keys.unwrap_or(match command.keys {
        Keys::Range { first, last, step } => [first as i64, last as i64, step as i64],
        Keys::Counted { has_destination: true, .. } | Keys::Found(_) => [1; 3],
        _ => [0; 3],
    })
}

/// A kind of search, and its fields.
type Search = (&'static str, Vec<(&'static str, i64)>);

/// Each has its flags, where its search begins, and how it finds the keys from there.
fn specs(command: &Command) -> Vec<(&'static str, [Search; 2])> {
    let at = |index: i64| -> Search { ("index", vec![("index", index)]) };
    let range = |first: i64, last: i64, step| {
        let last = if last < 0 { last } else { last - first };
        [at(first), ("range", vec![("lastkey", last), ("keystep", step), ("limit", 0)])]
    };
    let counted = |count_at: usize, step| {
        let fields = vec![("keynumidx", 0), ("firstkey", 1), ("keystep", step)];
        [at(count_at as i64), ("keynum", fields)]
    };
    let ([first_use, other_use], [first, last, step]) =
        (command.key_uses().map(|it| it.flags), positions(command));
    let mut specs = match command.keys {
        _ if first == 0 => Vec::new(),
        Keys::None => vec![("not_key", range(first, last, step))],
        _ if first == last || first_use == other_use => vec![(first_use, range(first, last, step))],
        _ => vec![(first_use, range(first, first, 1)), (other_use, range(first + 1, last, step))],
    };
    match command.keys {
        Keys::Counted { count_at, .. } => specs.push((other_use, counted(count_at, 1))),
        Keys::CountedPairs { count_at } => specs.push((other_use, counted(count_at, 2))),
        Keys::Found(_) => {
            specs.push((other_use, [("unknown", Vec::new()), ("unknown", Vec::new())]))
        }
        _ => {}
    }
    specs
}

/// For each key argument in turn, the place of its spec. The last spec covers all that are left.
pub fn indexes(command: &Command) -> impl Iterator<Item = usize> + use<> {
    let last = specs(command).len().saturating_sub(1);
    (0..last).chain(std::iter::repeat(last))
}

pub fn write(reply: &mut Reply, command: &Command) {
    let specs = specs(command);
    reply.set(specs.len());
    for (flags, searches) in specs {
        reply.map(3);
        reply.bulk("flags");
        let flags = flags.split(' ').chain(command.key_use_varies().then_some("variable_flags"));
        statuses(reply, "", &flags.collect::<Vec<_>>());
        for (label, (kind, fields)) in ["begin_search", "find_keys"].into_iter().zip(searches) {
            reply.bulk(label);
            reply.map(2);
            ["type", kind, "spec"].iter().for_each(|word| reply.bulk(word));
            reply.map(fields.len());
            for (name, number) in fields {
                reply.bulk(name);
                reply.integer(number);
            }
        }
    }
}
