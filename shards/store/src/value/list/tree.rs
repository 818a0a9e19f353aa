//! The large form of a list: a B-tree that is searched by position, with sheets as its leaves.
//!
//! Nodes are shared, so a clone takes constant time and a write copies one path at most. An
//! element that is larger than a page has a leaf to itself, and is never copied.

use std::ops::Range;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::leaf::{self, Leaf};
use crate::value::{Relocation, locate, relocate_bytes};
use crate::{block_bytes, limits};

/// A leaf with this many elements grows no further than its block, since a search walks its tags.
const ENOUGH_ELEMENTS: usize = 512;
/// Tests use few, to get deep trees.
const MAX_CHILDREN: usize = if cfg!(test) { 4 } else { 32 };

/// A tree or a subtree. All its leaves are equally deep.
#[derive(Clone)]
pub(crate) struct PagedList {
    len: usize,
    /// The size of all its sheets.
    bytes: usize,
    /// What all its nodes take.
    memory_bytes: usize,
    node: Arc<Node>,
}

#[derive(Clone)]
enum Node {
    Leaf(Vec<u8>),
    Branch(Vec<PagedList>),
}

impl Node {
    /// With the nodes below it.
    #[inline]
    fn memory_bytes(&self) -> usize {
        let contents = match self {
            Self::Leaf(bytes) => block_bytes(bytes.capacity()),
            Self::Branch(children) => {
                children.capacity() * size_of::<PagedList>()
                    + children.iter().map(|child| child.memory_bytes).sum::<usize>()
            }
        };
        block_bytes(size_of::<Self>() + 2 * size_of::<usize>()) + contents
    }
}

/// The subtrees that an insertion had no room for. They go after the one that it went into.
type Overflow = SmallVec<[PagedList; 2]>;

impl PagedList {
    /// A tree of a packed list's `sheet`, with `element` inserted at `index`.
    pub(super) fn around(sheet: &[u8], index: usize, element: &[u8]) -> Self {
        if Leaf::of(sheet).len() == 0 {
            return Self::single(element);
        }
        let mut tree = Self::leaf(sheet.to_vec());
        tree.insert(index, element);
        tree
    }

    fn leaf(sheet: Vec<u8>) -> Self {
        Self::of(Leaf::of(&sheet).len(), sheet.len(), Node::Leaf(sheet))
    }

    fn of(len: usize, bytes: usize, node: Node) -> Self {
        Self { len, bytes, memory_bytes: node.memory_bytes(), node: Arc::new(node) }
    }

    fn single(element: &[u8]) -> Self {
        let mut sheet = Vec::new();
        leaf::insert(&mut sheet, 0, element, |_| true);
        Self::leaf(sheet)
    }

    fn branch(children: Vec<Self>) -> Self {
        let len = children.iter().map(|child| child.len).sum();
        Self::of(len, children.iter().map(|child| child.bytes).sum(), Node::Branch(children))
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn sheet_bytes(&self) -> usize {
        self.bytes
    }

    pub(in crate::value) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    #[inline]
    fn weigh(&mut self) {
        self.bytes = match &*self.node {
            Node::Leaf(sheet) => sheet.len(),
            Node::Branch(children) => children.iter().map(|child| child.bytes).sum(),
        };
        self.memory_bytes = self.node.memory_bytes();
    }

    /// The leaf that holds the element at `index`, and the element's place in it.
    #[inline]
    pub(super) fn leaf_at(&self, mut index: usize) -> (Leaf<'_>, usize) {
        let mut tree = self;
        loop {
            match &*tree.node {
                Node::Leaf(bytes) => return (Leaf::of(bytes), index),
                Node::Branch(children) => {
                    let place;
                    (place, index) = locate(children, Self::len, tree.len, index);
                    tree = &children[place];
                }
            }
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, index: usize, element: &[u8]) {
        if let Some(overflow) = self.insert_below(index, element) {
            *self = Self::branch(std::iter::once(self.clone()).chain(overflow).collect());
        }
    }

    fn insert_below(&mut self, index: usize, element: &[u8]) -> Option<Overflow> {
        let (len, page_bytes) = (self.len, limits::list().1);
        // A long element is not to be copied, even if a clone shares its leaf.
        if matches!(*self.node, Node::Leaf(_)) && self.bytes.max(element.len()) > page_bytes {
            return Some(self.split_leaf(index, element));
        }
        let mut split_off = None;
        match Arc::make_mut(&mut self.node) {
            Node::Leaf(sheet) => {
                let is_full = len >= ENOUGH_ELEMENTS;
                let most_bytes = if is_full { block_bytes(sheet.len()) } else { page_bytes };
                let is_in = leaf::insert(sheet, index, element, |bytes| {
                    bytes <= most_bytes.min(page_bytes)
                });
                self.len += usize::from(is_in);
                if !is_in {
                    self.weigh();
                    return Some(self.split_leaf(index, element));
                }
            }
            Node::Branch(children) => {
                let (place, index) = locate(children, Self::len, len, index);
                let child = &mut children[place];
                (self.len, self.bytes) = (len + 1, self.bytes - child.bytes);
                self.memory_bytes -= child.memory_bytes;
                let Some(overflow) = child.insert_below(index, element) else {
                    self.bytes += child.bytes;
                    self.memory_bytes += child.memory_bytes;
                    return None;
                };
                let changed = place..place + 1 + overflow.len();
                children.splice(place + 1..place + 1, overflow);
                merge_around(children, changed);
                if children.len() > MAX_CHILDREN {
                    let upper = Self::branch(children.split_off(children.len() / 2));
                    children.shrink_to_fit();
                    self.len -= upper.len;
                    split_off = Some(smallvec![upper]);
                }
            }
        }
        self.weigh();
        split_off
    }

    /// Gives `element` a leaf of its own, so pushes leave full pages behind them.
    #[cold]
    fn split_leaf(&mut self, index: usize, element: &[u8]) -> Overflow {
        let single = Self::single(element);
        if index == 0 {
            return smallvec![std::mem::replace(self, single)];
        } else if index == self.len {
            return smallvec![single];
        }
        let (whole, _) = self.leaf_at(0);
        let upper = Self::leaf(whole.copy(|at, _| at >= index));
        *self = Self::leaf(whole.copy(|at, _| at < index));
        smallvec![single, upper]
    }

    /// Removes the elements in `range`, which is not empty: all of them, or those equal to `only`.
    #[inline]
    pub(super) fn remove(&mut self, range: Range<usize>, only: Option<&[u8]>) {
        self.remove_below(range, only);
        while let Node::Branch(children) = &*self.node
            && let [child] = &children[..]
        {
            *self = child.clone();
        }
    }

    /// A subtree that loses everything is only marked as empty, for its owner to drop.
    fn remove_below(&mut self, range: Range<usize>, only: Option<&[u8]>) {
        let len = self.len;
        match (&*self.node, only) {
            (_, None) if range.len() == len => return (self.len, self.bytes) = (0, 0),
            (Node::Leaf(bytes), Some(unwanted)) => {
                if let Some(kept) = Leaf::of(bytes).without(range, unwanted) {
                    *self = Self::leaf(kept);
                }
                return;
            }
            _ => {}
        }
        match Arc::make_mut(&mut self.node) {
            Node::Leaf(bytes) => {
                self.len -= range.len();
                leaf::remove(bytes, range);
            }
            Node::Branch(children) => {
                let old_count = children.len();
                let (first, mut start) = locate(children, Self::len, len, range.start);
                let (mut place, mut left) = (first, range.len());
                while left > 0 {
                    let child = &mut children[place];
                    let (old_len, old_bytes) = (child.len, child.bytes);
                    let count = left.min(old_len - start);
                    self.memory_bytes -= child.memory_bytes;
                    child.remove_below(start..start + count, only);
                    self.memory_bytes += child.memory_bytes;
                    self.len -= old_len - child.len;
                    self.bytes = self.bytes + child.bytes - old_bytes;
                    (start, left) = (0, left - count);
                    if child.len == 0 {
                        children.remove(place);
                    } else {
                        place += 1;
                    }
                }
                merge_around(children, first..place);
                if children.len() == old_count {
                    return;
                }
            }
        }
        self.weigh();
    }

    /// Whether two neighbours would leave enough room in one node not to split again at once.
    #[inline]
    fn fits_with(&self, next: &Self) -> bool {
        match &*self.node {
            Node::Leaf(_) => {
                self.bytes + next.bytes <= limits::list().1 * 3 / 4
                    && self.len + next.len <= ENOUGH_ELEMENTS * 3 / 4
            }
            Node::Branch(children) => matches!(&*next.node, Node::Branch(more)
                if children.len() + more.len() <= MAX_CHILDREN * 3 / 4),
        }
    }

    fn absorb(&mut self, next: Self) {
        self.len += next.len;
        match (Arc::make_mut(&mut self.node), Arc::unwrap_or_clone(next.node)) {
            (Node::Leaf(sheet), Node::Leaf(more)) => leaf::append(sheet, &more),
            (Node::Branch(children), Node::Branch(more)) => children.extend(more),
            _ => unreachable!("neighbours are equally deep"),
        }
        self.weigh();
    }

    /// Moves the leaf at `index` to fresh memory, with the branches that start there, unless a clone
    /// shares them.
    pub(in crate::value) fn relocate(&mut self, index: usize) -> Option<Relocation> {
        let (moved_bytes, settled) = (index < self.len).then(|| self.relocate_below(index))?;
        Some(Relocation { moved_bytes, next: (index + settled) as u128 })
    }

    /// Returns the bytes moved, and how many places that settles.
    fn relocate_below(&mut self, index: usize) -> (usize, usize) {
        let Some(node) = Arc::get_mut(&mut self.node) else { return (0, self.len - index) };
        let done = match node {
            Node::Leaf(sheet) => (relocate_bytes(sheet), self.len - index),
            Node::Branch(children) => {
                if index == 0 {
                    let mut moved = Vec::with_capacity(children.capacity());
                    moved.append(children);
                    *children = moved;
                }
                let (place, index) = locate(children, Self::len, self.len, index);
                children[place].relocate_below(index)
            }
        };
        if index == 0 {
            self.node = Arc::new(std::mem::replace(node, Node::Leaf(Vec::new())));
        }
        done
    }
}

/// Joins the children in `changed` with each other and with their neighbours, where they are small.
#[inline]
fn merge_around(children: &mut Vec<PagedList>, changed: Range<usize>) {
    for place in (changed.start.max(1)..children.len().min(changed.end + 1)).rev() {
        if children[place - 1].fits_with(&children[place]) {
            let next = children.remove(place);
            children[place - 1].absorb(next);
        }
    }
}

#[cfg(test)]
impl PagedList {
    /// Checks the counts and the bounds, and returns the depth.
    pub(super) fn check(&self) -> usize {
        match &*self.node {
            Node::Leaf(bytes) => {
                assert_eq!(Leaf::of(bytes).count(), self.len);
                assert_eq!(bytes.len(), self.bytes);
                assert!(
                    self.len == 1 || (self.len > 1 && bytes.capacity() <= 2 * limits::list().1)
                );
                1
            }
            Node::Branch(children) => {
                let (sums, depth) = (Self::branch(children.clone()), children[0].check());
                assert_eq!((sums.len, sums.bytes), (self.len, self.bytes));
                assert!(children.len() <= MAX_CHILDREN);
                assert!(children[1..].iter().all(|child| child.check() == depth));
                depth + 1
            }
        }
    }
}
