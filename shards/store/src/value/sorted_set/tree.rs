//! The order of a large sorted set: a counted B+tree whose leaves are blocks of rows.
//!
//! Clones share every branch, with its leaves, until one of them writes to it.

use std::sync::Arc;

use super::Scored;
use super::rows::{Rows, WIDTH, order};
use crate::block_bytes;
use crate::packed::{Block, Cell, Run};

/// How many rows a leaf has, and how many children a branch. Tests use few, to get deep trees.
const MOST_ITEMS: usize = if cfg!(test) { 8 } else { 32 };
const LEAST_ITEMS: usize = MOST_ITEMS / 4;
/// Branches grow by this many children rather than by doubling, which keeps them nearly full.
const GROWTH: usize = 4;

/// A tree or a subtree. All its leaves are equally deep.
#[derive(Clone, Default)]
pub(super) struct Tree {
    /// No element of the subtree is before this, and all of the earlier ones are. It need not be an
    /// element, and means nothing in the first child of a branch.
    floor: (f64, Box<[u8]>),
    len: usize,
    node: Node,
}

#[derive(Clone)]
enum Node {
    Leaf(Block),
    Branch(Arc<Vec<Tree>>),
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Block::default())
    }
}

/// The leaf that a change is for.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Element(Scored<'a>),
    Rank(usize),
}

/// What a change needs to know of the whole set, and keeps up to date.
pub(super) struct Whole<'a> {
    pub(super) stem: &'a [u8],
    /// The memory of the tree, without the long members, which the table counts.
    pub(super) memory_bytes: &'a mut usize,
}

#[inline]
fn child_for(children: &[Tree], (member, score): Scored) -> usize {
    children[1..].partition_point(|Tree { floor: (own_score, own), .. }| {
        order(*own_score, || (**own).cmp(member), score).is_le()
    })
}

/// The child that holds `rank` of `len`, and the rank there.
#[inline]
fn child_at(children: &[Tree], len: usize, rank: usize) -> (usize, usize) {
    crate::value::locate(children, Tree::len, len, rank)
}

/// The floor of a leaf that starts with `above`, after one that ends with `below`.
fn floor_between(below: Run, above: Run, stem: &[u8]) -> (f64, Box<[u8]>) {
    let rows = |run| Rows { run, stem };
    let (last, first) = rows(below).next_back().zip(rows(above).next()).expect("two rows");
    // As little of the member as tells the two apart.
    let same = last.0.iter().zip(&*first.0).take_while(|(a, b)| a == b).count();
    (first.1, first.0[..if last.1 < first.1 { 0 } else { same + 1 }].into())
}

/// The sizes of as few nodes as will hold `items`, all about the same.
fn even_sizes(items: usize) -> impl Iterator<Item = usize> {
    let nodes = items.div_ceil(MOST_ITEMS).max(1);
    (0..nodes).map(move |node| (items + node) / nodes)
}

impl Tree {
    /// The tree of `rows`, which must be in order.
    pub(super) fn of<'a>(
        mut rows: impl ExactSizeIterator<Item = [Cell<'a>; WIDTH]>,
        whole: &mut Whole,
    ) -> Self {
        let mut level: Vec<Self> = Vec::new();
        for len in even_sizes(rows.len()) {
            let block: Block = rows.by_ref().take(len).flatten().collect();
            let floor = level
                .last()
                .map(|last| floor_between(last.leaf_at(0).0.run(), block.run(), whole.stem));
            level.push(Self { floor: floor.unwrap_or_default(), len, node: Node::Leaf(block) });
        }
        while level.len() > 1 {
            let mut below = level.into_iter();
            let branches = even_sizes(below.len()).map(|count| {
                let mut children: Vec<_> = below.by_ref().take(count).collect();
                let floor = std::mem::take(&mut children[0].floor);
                *whole.memory_bytes += children.iter().map(Self::own_bytes).sum::<usize>();
                Self::branch(floor, children)
            });
            level = branches.collect();
        }
        let root = level.pop().expect("there is a leaf");
        *whole.memory_bytes += root.own_bytes();
        root
    }

    fn branch(floor: (f64, Box<[u8]>), children: Vec<Self>) -> Self {
        Self {
            floor,
            len: children.iter().map(Self::len).sum(),
            node: Node::Branch(Arc::new(children)),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn items(&self) -> usize {
        match &self.node {
            Node::Leaf(_) => self.len,
            Node::Branch(children) => children.len(),
        }
    }

    /// What a node takes without the nodes below it, but with its place in the branch above.
    #[inline]
    fn own_bytes(&self) -> usize {
        const BRANCH_BYTES: usize = 48;
        let contents = match &self.node {
            Node::Leaf(block) => block.own_bytes(),
            Node::Branch(_) => BRANCH_BYTES,
        };
        // A branch has spare room.
        size_of::<Self>() * 5 / 4 + block_bytes(self.floor.1.len()) + contents
    }

    /// How many elements come before this one, which need not be there.
    #[inline]
    pub(super) fn rank(&self, element: Scored, stem: &[u8]) -> usize {
        let (mut tree, mut rank) = (self, 0);
        loop {
            match &tree.node {
                Node::Leaf(block) => {
                    block.prefetch();
                    let later = Rows { run: block.run(), stem }.starting_at(element);
                    return rank + tree.len - later.len();
                }
                Node::Branch(children) => {
                    let (before, rest) = children.split_at(child_for(children, element));
                    let count = |trees: &[Self]| trees.iter().map(Self::len).sum::<usize>();
                    rank += if before.len() < rest.len() {
                        count(before)
                    } else {
                        tree.len - count(rest)
                    };
                    tree = &rest[0];
                }
            }
        }
    }

    /// The leaf that holds `rank`, and the rank there.
    #[inline]
    pub(super) fn leaf_at(&self, mut rank: usize) -> (&Block, usize) {
        let mut tree = self;
        loop {
            match &tree.node {
                Node::Leaf(block) => return (block, rank),
                Node::Branch(children) => {
                    let place;
                    (place, rank) = child_at(children, tree.len, rank);
                    tree = &children[place];
                }
            }
        }
    }

    /// Lets `change` add one row to a leaf, or remove any. It is given the target within that leaf,
    /// and says whether it added at the end.
    #[inline]
    pub(super) fn edit(
        &mut self,
        whole: &mut Whole,
        target: Target,
        change: impl FnOnce(&mut Block, Target) -> bool,
    ) {
        let is_at_end = self.edit_below(whole, target, change);
        if self.items() > MOST_ITEMS {
            let mut children = vec![std::mem::take(self)];
            split(&mut children, 0, is_at_end, whole);
            *self = Self::branch(Default::default(), children);
            *whole.memory_bytes += self.own_bytes();
        } else if let Node::Branch(children) = &self.node
            && let [only] = &children[..]
        {
            *whole.memory_bytes -= self.own_bytes();
            *self = only.clone();
        }
    }

    /// Its top node may be left too full or too empty.
    fn edit_below(
        &mut self,
        whole: &mut Whole,
        target: Target,
        change: impl FnOnce(&mut Block, Target) -> bool,
    ) -> bool {
        let children = match &mut self.node {
            Node::Branch(children) => Arc::make_mut(children),
            Node::Leaf(block) => {
                block.prefetch();
                *whole.memory_bytes -= block.own_bytes();
                let is_at_end = change(block, target);
                *whole.memory_bytes += block.own_bytes();
                self.len = block.run().len() / WIDTH;
                return is_at_end;
            }
        };
        let (place, target) = match target {
            Target::Element(element) => (child_for(children, element), target),
            Target::Rank(rank) => {
                let (place, rank) = child_at(children, self.len, rank);
                (place, Target::Rank(rank))
            }
        };
        self.len -= children[place].len;
        let is_at_end = children[place].edit_below(whole, target, change);
        self.len += children[place].len;
        let is_last = place + 1 == children.len();
        match children[place].items() {
            ..LEAST_ITEMS => merge(children, place.saturating_sub(1), whole),
            LEAST_ITEMS..=MOST_ITEMS => {}
            _ => split(children, place, is_at_end, whole),
        }
        is_at_end && is_last
    }

    /// Moves the leaf at `rank` to fresh memory, with the branches that start there, unless a clone
    /// shares them. Returns the bytes moved, and how many ranks that settles.
    pub(super) fn relocate(&mut self, rank: usize) -> (usize, usize) {
        let shared = match &mut self.node {
            Node::Leaf(block) => return (block.relocate(0, |_| {}), self.len - rank),
            Node::Branch(shared) => shared,
        };
        let Some(children) = Arc::get_mut(shared) else { return (0, self.len - rank) };
        let (place, below) = child_at(children, self.len, rank);
        let done = children[place].relocate(below);
        if rank == 0 {
            *shared = Arc::new(children.iter_mut().map(std::mem::take).collect());
        }
        done
    }
}

/// Halves a child. One that grows at its end, as with timestamps, is left nearly full instead.
#[inline(never)]
fn split(children: &mut Vec<Tree>, place: usize, is_at_end: bool, whole: &mut Whole) {
    let lower = &mut children[place];
    let kept = if is_at_end { lower.items() - LEAST_ITEMS } else { lower.items() / 2 };
    *whole.memory_bytes -= lower.own_bytes();
    let upper = match &mut lower.node {
        Node::Leaf(block) => {
            let (below, above) = block.run().split_at(kept * WIDTH);
            let floor = floor_between(below, above, whole.stem);
            let (len, mut ranks) = (above.len() / WIDTH, 0..);
            let given = block.split_off(WIDTH, |_| ranks.next() >= Some(kept));
            Tree { floor, len, node: Node::Leaf(given) }
        }
        Node::Branch(below) => {
            let below = Arc::make_mut(below);
            let mut above = below.split_off(kept);
            below.shrink_to_fit();
            *whole.memory_bytes -= block_bytes(above[0].floor.1.len());
            Tree::branch(std::mem::take(&mut above[0].floor), above)
        }
    };
    lower.len -= upper.len;
    *whole.memory_bytes += lower.own_bytes() + upper.own_bytes();
    if children.len() == children.capacity() {
        children.reserve_exact(GROWTH);
    }
    children.insert(place + 1, upper);
}

/// Joins a child and the next, and halves them again if they are too many.
#[inline(never)]
fn merge(children: &mut Vec<Tree>, place: usize, whole: &mut Whole) {
    let upper = children.remove(place + 1);
    let lower = &mut children[place];
    *whole.memory_bytes -= lower.own_bytes() + upper.own_bytes();
    lower.len += upper.len;
    match (&mut lower.node, upper.node) {
        (Node::Leaf(block), Node::Leaf(more)) => block.append(more),
        (Node::Branch(below), Node::Branch(above)) => {
            let (below, mut above) = (Arc::make_mut(below), Arc::unwrap_or_clone(above));
            *whole.memory_bytes += block_bytes(upper.floor.1.len());
            above[0].floor = upper.floor;
            below.reserve_exact(above.len());
            below.append(&mut above);
        }
        _ => unreachable!("neighbours are equally deep"),
    }
    *whole.memory_bytes += lower.own_bytes();
    if lower.items() > MOST_ITEMS {
        split(children, place, false, whole);
    } else if children.capacity() > children.len() + 2 * GROWTH {
        children.shrink_to_fit();
    }
}
