//! Finds the clients of a batch that need not wait for the commit point: those that sent only reads
//! which show nothing that is still on its way to the disk.

use shardkeep_engine::Answers;

use super::draft::{Item, Order};

/// Moves those clients' items out of `order`.
pub fn sift(order: &mut Order, answers: &Answers) -> Order {
    let Order { items, literals } = std::mem::take(order);
    let (mut early, mut literals, mut items) = (Order::default(), &literals[..], items.into_iter());
    while let [_, rest @ ..] = items.as_slice() {
        let count = 1 + rest.iter().take_while(|item| !matches!(item, Item::Client(..))).count();
        let own = &items.as_slice()[..count];
        let literal_len = |item: &Item| if let Item::Literal(len) = item { *len } else { 0 };
        let bytes =
            literals.split_off(..own.iter().map(literal_len).sum()).expect("they were added");
        let calls = calls_of(own).filter(|calls| calls.clone().all(|call| answers.is_early(call)));
        let target = match calls {
            Some(calls) => {
                early.items.push(Item::Skip(calls.start));
                order.items.push(Item::Skip(calls.end));
                &mut early
            }
            None => &mut *order,
        };
        target.items.extend(items.by_ref().take(count));
        target.literals.extend_from_slice(bytes);
    }
    early
}

/// `None` unless the items are one client's, and do nothing but give replies.
fn calls_of(items: &[Item]) -> Option<std::ops::Range<usize>> {
    let [Item::Client(_, first), rest @ ..] = items else { return None };
    let count = |item: &Item| match item {
        Item::Calls(count) => Some(*count),
        Item::Literal(_) => Some(0),
        Item::Exec(exec) if !exec.is_guarded && exec.local.is_empty() => Some(exec.len),
        _ => None,
    };
    Some(*first..first + rest.iter().map(count).sum::<Option<usize>>()?).filter(|it| !it.is_empty())
}
