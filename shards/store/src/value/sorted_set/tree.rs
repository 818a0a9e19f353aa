//! A counted B+tree of elements, in the order of a number and then of their members.
//!
//! Clones share every node until one of them writes to it. A branch repeats the first slot of each
//! child exactly, so it never keeps a removed element alive.

use std::ops::Range;

use triomphe::{Arc, ThinArc};

const MAX_WIDTH: usize = 64;
const MIN_WIDTH: usize = MAX_WIDTH / 4;
/// Nodes grow by this many slots rather than by doubling, which keeps them nearly full.
const GROWTH: usize = 8;

/// A score and a member in one shared allocation.
#[derive(Clone)]
pub(super) struct Element(ThinArc<f64, u8>);

impl Element {
    #[inline]
    pub(super) fn new(member: &[u8], score: f64) -> Self {
        Self(ThinArc::from_header_and_slice(score, member))
    }

    #[inline]
    pub(super) fn member(&self) -> &[u8] {
        &self.0.slice
    }

    #[inline]
    pub(super) fn score(&self) -> f64 {
        self.0.header.header
    }
}

#[derive(Clone)]
pub(super) struct Slot {
    pub(super) key: u64,
    pub(super) element: Element,
}

impl Slot {
    /// The member is read only if the keys are equal, which saves a cache miss.
    #[inline]
    pub(super) fn compare(&self, key: u64, member: &[u8]) -> std::cmp::Ordering {
        self.key.cmp(&key).then_with(|| self.element.member().cmp(member))
    }
}

#[derive(Clone, Default)]
pub(super) struct Tree {
    len: usize,
    node: Arc<Node>,
}

#[derive(Clone, Default)]
struct Node {
    slots: Vec<Slot>,
    /// Empty in a leaf.
    children: Vec<Tree>,
}

impl Node {
    #[inline]
    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    /// Like a binary search, but in two passes whose loads do not wait for each other.
    #[inline]
    fn search(&self, key: u64, member: &[u8]) -> Result<usize, usize> {
        const STRIDE: usize = 8;
        let is_before = |slot: &&Slot| slot.key < key;
        let ends = self.slots.chunks_exact(STRIDE).map(|chunk| &chunk[STRIDE - 1]);
        let near = ends.filter(is_before).count() * STRIDE;
        let start = near + self.slots[near..].iter().take(STRIDE).filter(is_before).count();
        let ties = self.slots[start..].iter().take_while(|slot| slot.key == key).count();
        self.slots[start..start + ties]
            .binary_search_by(|slot| slot.element.member().cmp(member))
            .map(|at| start + at)
            .map_err(|at| start + at)
    }

    fn insert_slot(&mut self, at: usize, slot: Slot) {
        if self.slots.len() == self.slots.capacity() {
            self.slots.reserve_exact(GROWTH);
        }
        self.slots.insert(at, slot);
    }

    fn remove_slot(&mut self, at: usize) -> Slot {
        if self.slots.capacity() - self.slots.len() > 2 * GROWTH {
            self.slots.shrink_to_fit();
        }
        self.slots.remove(at)
    }

    fn repeat_first_of(&mut self, at: usize) {
        self.slots[at] = self.children[at].node.slots[0].clone();
    }

    fn split_if_wide(&mut self, at: usize) {
        let child = &mut self.children[at];
        if child.width() <= MAX_WIDTH {
            return;
        }
        let half = child.width() / 2;
        let lower = Arc::make_mut(&mut child.node);
        let children = if lower.is_leaf() { Vec::new() } else { lower.children.split_off(half) };
        let upper = Tree::of(Node { slots: lower.slots.split_off(half), children });
        lower.slots.shrink_to_fit();
        child.len -= upper.len;
        self.insert_slot(at + 1, upper.node.slots[0].clone());
        self.children.insert(at + 1, upper);
    }

    fn merge_if_narrow(&mut self, at: usize) {
        if self.children[at].width() >= MIN_WIDTH {
            return;
        }
        let at = at.saturating_sub(1);
        self.remove_slot(at + 1);
        let upper = self.children.remove(at + 1);
        self.children[at].len += upper.len;
        let (lower, upper) =
            (Arc::make_mut(&mut self.children[at].node), Arc::unwrap_or_clone(upper.node));
        lower.slots.reserve_exact(upper.slots.len());
        lower.slots.extend(upper.slots);
        lower.children.extend(upper.children);
        self.split_if_wide(at);
    }
}

/// The child of a branch in which a search goes on.
#[inline]
fn child_for(found: Result<usize, usize>) -> usize {
    found.unwrap_or_else(|after| after.saturating_sub(1))
}

/// Cuts `items` into as few nodes' worth as will do, all about equally long.
fn even_groups<T>(items: Vec<T>) -> impl Iterator<Item = Vec<T>> {
    let mut items = items.into_iter();
    (1..=items.len().div_ceil(MAX_WIDTH)).rev().map(move |groups_left| {
        let width = items.len() / groups_left;
        items.by_ref().take(width).collect()
    })
}

impl Tree {
    fn of(node: Node) -> Self {
        let below = node.children.iter().map(Self::len).sum();
        Self { len: if node.is_leaf() { node.slots.len() } else { below }, node: Arc::new(node) }
    }

    fn branch(children: Vec<Self>) -> Node {
        Node { slots: children.iter().map(|child| child.node.slots[0].clone()).collect(), children }
    }

    pub(super) fn from_sorted(slots: Vec<Slot>) -> Self {
        let leaf = |slots| Self::of(Node { slots, children: Vec::new() });
        let mut level: Vec<_> = even_groups(slots).map(leaf).collect();
        while level.len() > 1 {
            level = even_groups(level).map(Self::branch).map(Self::of).collect();
        }
        level.pop().unwrap_or_default()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn width(&self) -> usize {
        self.node.slots.len()
    }

    #[inline]
    pub(super) fn get(&self, key: u64, member: &[u8]) -> Option<&Element> {
        let mut node = &*self.node;
        loop {
            match node.search(key, member) {
                Ok(at) => return Some(&node.slots[at].element),
                Err(after) => node = &node.children.get(after.checked_sub(1)?)?.node,
            }
        }
    }

    /// How many slots `is_before` holds for. They must be the first ones.
    #[inline]
    pub(super) fn partition_point(&self, is_before: impl Fn(&Slot) -> bool) -> usize {
        let (mut node, mut rank) = (&*self.node, 0);
        loop {
            let count = node.slots.partition_point(&is_before);
            if node.is_leaf() || count == 0 {
                return rank + count;
            }
            rank += node.children[..count - 1].iter().map(Self::len).sum::<usize>();
            node = &node.children[count - 1].node;
        }
    }

    /// Takes the place of an equal slot, if there is one.
    pub(super) fn insert(&mut self, slot: Slot) {
        self.insert_below(slot);
        if self.width() > MAX_WIDTH {
            let mut root = Self::branch(vec![std::mem::take(self)]);
            root.split_if_wide(0);
            *self = Self::of(root);
        }
    }

    /// True if the tree grew. Its top node may be left too wide.
    fn insert_below(&mut self, slot: Slot) -> bool {
        let node = Arc::make_mut(&mut self.node);
        let found = node.search(slot.key, slot.element.member());
        let is_new = if node.is_leaf() {
            match found {
                Ok(at) => node.slots[at] = slot,
                Err(at) => node.insert_slot(at, slot),
            }
            found.is_err()
        } else {
            let at = child_for(found);
            let is_new = node.children[at].insert_below(slot);
            if matches!(found, Ok(_) | Err(0)) {
                node.repeat_first_of(at);
            }
            node.split_if_wide(at);
            is_new
        };
        self.len += usize::from(is_new);
        is_new
    }

    pub(super) fn remove(&mut self, key: u64, member: &[u8]) -> Option<Element> {
        let removed = self.remove_below(key, member);
        if let [only] = &self.node.children[..] {
            *self = only.clone();
        }
        removed
    }

    /// Its top node may be left too narrow.
    fn remove_below(&mut self, key: u64, member: &[u8]) -> Option<Element> {
        let node = Arc::make_mut(&mut self.node);
        let found = node.search(key, member);
        let removed = if node.is_leaf() {
            node.remove_slot(found.ok()?).element
        } else {
            let at = child_for(found);
            let removed = node.children[at].remove_below(key, member)?;
            if found.is_ok() {
                node.repeat_first_of(at);
            }
            node.merge_if_narrow(at);
            removed
        };
        self.len -= 1;
        Some(removed)
    }

    /// The leaf that holds `rank`, and the place in it.
    fn leaf_at(&self, mut rank: usize) -> (&[Slot], usize) {
        let mut node = &*self.node;
        while !node.is_leaf() {
            let mut at = 0;
            while rank >= node.children[at].len {
                rank -= node.children[at].len;
                at += 1;
            }
            node = &node.children[at].node;
        }
        (&node.slots, rank)
    }

    pub(super) fn at(&self, rank: usize) -> &Slot {
        let (leaf, at) = self.leaf_at(rank);
        &leaf[at]
    }

    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Slots<'_> {
        Slots { tree: self, ranks, front: [].iter(), back: [].iter() }
    }
}

/// Walks some ranks from either end. It finds each leaf from the root, so it needs no stack.
#[derive(Clone)]
pub(super) struct Slots<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
    front: std::slice::Iter<'a, Slot>,
    back: std::slice::Iter<'a, Slot>,
}

impl<'a> Iterator for Slots<'a> {
    type Item = &'a Slot;

    #[inline]
    fn next(&mut self) -> Option<&'a Slot> {
        let rank = self.ranks.next()?;
        if self.front.len() == 0 {
            let (leaf, at) = self.tree.leaf_at(rank);
            self.front = leaf[at..].iter();
        }
        self.front.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl DoubleEndedIterator for Slots<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.len() == 0 {
            let (leaf, at) = self.tree.leaf_at(rank);
            self.back = leaf[..=at].iter();
        }
        self.back.next_back()
    }
}

impl ExactSizeIterator for Slots<'_> {}
