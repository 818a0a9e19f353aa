//! The large form of a list: a B-tree that is searched by position, with runs as its leaves.
//!
//! Nodes are shared, so a clone takes constant time and a write copies one path at most. An
//! element that is larger than a page has a leaf to itself, and is never copied.

use std::ops::Range;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::run::{self, Run};
use crate::block_bytes;

pub(super) const PAGE_BYTES: usize = 8 * 1024;
/// Tests use few, to get deep trees.
const MAX_CHILDREN: usize = if cfg!(test) { 4 } else { 32 };

/// A tree or a subtree. All its leaves are equally deep.
#[derive(Clone)]
pub(crate) struct PagedList {
    len: usize,
    /// The size of all its runs.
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
    /// A tree of a packed list's `run`, with `element` inserted at `index`.
    pub(super) fn around(run: Run, index: usize, element: &[u8]) -> Self {
        if run.len == 0 {
            return Self::single(element);
        }
        let mut tree = Self::leaf(run.bytes.to_vec(), run.len);
        tree.insert(index, element);
        tree
    }

    /// `run` is `len` elements, and fits in a page unless it is only one.
    fn leaf(run: Vec<u8>, len: usize) -> Self {
        Self::of(len, run.len(), Node::Leaf(run))
    }

    fn of(len: usize, bytes: usize, node: Node) -> Self {
        Self { len, bytes, memory_bytes: node.memory_bytes(), node: Arc::new(node) }
    }

    fn single(element: &[u8]) -> Self {
        let mut run = Vec::with_capacity(run::encoded_len(element));
        run::encode(element, |piece| run.extend_from_slice(piece));
        Self::leaf(run, 1)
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
    pub(super) fn run_bytes(&self) -> usize {
        self.bytes
    }

    pub(in crate::value) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    #[inline]
    fn weigh(&mut self) {
        self.memory_bytes = self.node.memory_bytes();
    }

    /// The leaf that holds the element at `index`, and the element's place in it.
    #[inline]
    pub(super) fn leaf_at(&self, mut index: usize) -> (Run<'_>, usize) {
        let mut tree = self;
        loop {
            match &*tree.node {
                Node::Leaf(bytes) => return (Run { bytes, len: tree.len }, index),
                Node::Branch(children) => {
                    let place;
                    (place, index) = locate(children, tree.len, index);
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
        let size = run::encoded_len(element);
        if matches!(*self.node, Node::Leaf(_)) && self.bytes + size > PAGE_BYTES {
            return Some(self.split_leaf(index, element));
        }
        let len = self.len;
        (self.len, self.bytes) = (len + 1, self.bytes + size);
        let mut split_off = None;
        match Arc::make_mut(&mut self.node) {
            Node::Leaf(bytes) => insert_in_run(bytes, Run { bytes, len }.offset(index), element),
            Node::Branch(children) => {
                let (place, index) = locate(children, len, index);
                let old_memory_bytes = children[place].memory_bytes;
                let Some(overflow) = children[place].insert_below(index, element) else {
                    self.memory_bytes += children[place].memory_bytes;
                    self.memory_bytes -= old_memory_bytes;
                    return None;
                };
                let changed = place..place + 1 + overflow.len();
                children.splice(place + 1..place + 1, overflow);
                merge_around(children, changed);
                if children.len() > MAX_CHILDREN {
                    let upper = Self::branch(children.split_off(children.len() / 2));
                    children.shrink_to_fit();
                    (self.len, self.bytes) = (self.len - upper.len, self.bytes - upper.bytes);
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
        let (run, _) = self.leaf_at(0);
        let (lower, upper) = run.bytes.split_at(run.offset(index));
        let upper = Self::leaf(upper.to_vec(), self.len - index);
        *self = Self::leaf(lower.to_vec(), index);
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
                if let Some((kept, removed)) = (Run { bytes, len }).without(range, unwanted) {
                    *self = Self::leaf(kept, len - removed);
                }
                return;
            }
            _ => {}
        }
        match Arc::make_mut(&mut self.node) {
            Node::Leaf(bytes) => {
                bytes.drain(Run { bytes, len }.span(range.clone()));
                (self.len, self.bytes) = (len - range.len(), bytes.len());
            }
            Node::Branch(children) => {
                let old_count = children.len();
                let (first, mut start) = locate(children, len, range.start);
                let (mut place, mut left) = (first, range.len());
                while left > 0 {
                    let child = &mut children[place];
                    let (old_len, old_bytes) = (child.len, child.bytes);
                    let count = left.min(old_len - start);
                    self.memory_bytes -= child.memory_bytes;
                    child.remove_below(start..start + count, only);
                    self.memory_bytes += child.memory_bytes;
                    self.len -= old_len - child.len;
                    self.bytes -= old_bytes - child.bytes;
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
            Node::Leaf(_) => self.bytes + next.bytes <= PAGE_BYTES * 3 / 4,
            Node::Branch(children) => matches!(&*next.node, Node::Branch(more)
                if children.len() + more.len() <= MAX_CHILDREN * 3 / 4),
        }
    }

    fn absorb(&mut self, next: Self) {
        (self.len, self.bytes) = (self.len + next.len, self.bytes + next.bytes);
        match (Arc::make_mut(&mut self.node), Arc::unwrap_or_clone(next.node)) {
            (Node::Leaf(bytes), Node::Leaf(more)) => {
                reserve(bytes, more.len());
                bytes.extend(more);
            }
            (Node::Branch(children), Node::Branch(more)) => children.extend(more),
            _ => unreachable!("neighbours are equally deep"),
        }
        self.weigh();
    }
}

/// The child that holds the element at `index` of `len`, and its place there. The place after the
/// last element is in the last child.
#[inline]
fn locate(children: &[PagedList], len: usize, index: usize) -> (usize, usize) {
    let (mut place, mut start) = (0, 0);
    if index < len / 2 {
        while start + children[place].len <= index {
            (place, start) = (place + 1, start + children[place].len);
        }
    } else {
        place = children.len() - 1;
        start = len - children[place].len;
        while start > index {
            (place, start) = (place - 1, start - children[place - 1].len);
        }
    }
    (place, index - start)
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

/// Grows in powers of two, so never beyond a page.
#[inline]
fn reserve(bytes: &mut Vec<u8>, more: usize) {
    if bytes.capacity() < bytes.len() + more {
        bytes.reserve_exact((bytes.len() + more).next_power_of_two() - bytes.len());
    }
}

#[inline]
fn insert_in_run(bytes: &mut Vec<u8>, mut offset: usize, element: &[u8]) {
    let (old_len, size) = (bytes.len(), run::encoded_len(element));
    reserve(bytes, size);
    bytes.resize(old_len + size, 0);
    bytes.copy_within(offset..old_len, offset + size);
    run::encode(element, |piece| {
        bytes[offset..offset + piece.len()].copy_from_slice(piece);
        offset += piece.len();
    });
}

#[cfg(test)]
impl PagedList {
    /// Checks the counts and the bounds, and returns the depth.
    pub(super) fn check(&self) -> usize {
        match &*self.node {
            Node::Leaf(bytes) => {
                assert_eq!(Run { bytes, len: self.len }.count(), self.len);
                assert_eq!(bytes.len(), self.bytes);
                assert!(self.len == 1 || (self.len > 1 && bytes.capacity() <= PAGE_BYTES));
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
