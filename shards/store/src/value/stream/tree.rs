//! An ordered map of shared pages: a B+ tree that is cloned in constant time and copied on write.
//!
//! Streams add at the end and remove from the front. So a page that overflows at its end stays
//! full, and pages are never merged: one shrinks as it empties, and goes with its last item.

use std::borrow::Borrow;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

const PAGE_ITEMS: usize = 64;

#[derive(Clone)]
pub(super) struct Tree<K, V> {
    root: Option<Arc<Page<K, V>>>,
    len: usize,
}

/// A page, after a key that separates it from the one before. The first child's key is not used.
type Child<K, V> = (K, Arc<Page<K, V>>);

/// Never empty.
#[derive(Clone)]
enum Page<K, V> {
    Leaf(Vec<(K, V)>),
    Branch(Vec<Child<K, V>>),
}

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Self { root: None, len: 0 }
    }
}

impl<K: Ord + Clone, V: Clone> Tree<K, V> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// About what its pages take, without what their items point to.
    pub(super) fn memory_bytes(&self) -> usize {
        const PAGE_BYTES: usize = 64;
        // A page that is not full has spare room.
        let slots = self.len + (self.len % PAGE_ITEMS) / 2;
        slots * size_of::<(K, V)>() + self.len.div_ceil(PAGE_ITEMS) * PAGE_BYTES
    }

    pub(super) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.item(key).map(|(_, value)| value)
    }

    /// The tree's own copy of a key.
    pub(super) fn key<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&K>
    where
        K: Borrow<Q>,
    {
        self.item(key).map(|(key, _)| key)
    }

    pub(super) fn last_key(&self) -> Option<&K> {
        self.falling(Unbounded).next().map(|(key, _)| key)
    }

    fn item<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&(K, V)>
    where
        K: Borrow<Q>,
    {
        let mut page = self.root.as_deref()?;
        loop {
            match page {
                Page::Leaf(items) => return Some(&items[place(items, key).ok()?]),
                Page::Branch(children) => page = &children[child_for(children, key)].1,
            }
        }
    }

    pub(super) fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let mut page = self.root.as_mut()?;
        loop {
            match Arc::make_mut(page) {
                Page::Leaf(items) => return place(items, key).ok().map(|at| &mut items[at].1),
                Page::Branch(children) => {
                    let at = child_for(children, key);
                    page = &mut children[at].1;
                }
            }
        }
    }

    pub(super) fn last_mut(&mut self) -> Option<&mut V> {
        let mut page = self.root.as_mut()?;
        loop {
            match Arc::make_mut(page) {
                Page::Leaf(items) => return Some(&mut items.last_mut()?.1),
                Page::Branch(children) => page = &mut children.last_mut()?.1,
            }
        }
    }

    /// Returns the value that it replaced.
    pub(super) fn insert(&mut self, key: K, value: V) -> Option<V> {
        let Some(root) = &mut self.root else {
            *self = Self { root: Some(Arc::new(Page::Leaf(vec![(key, value)]))), len: 1 };
            return None;
        };
        let (old, split) = Arc::make_mut(root).insert(key, value);
        if let Some(right) = split {
            *root = Arc::new(Page::Branch(vec![(right.0.clone(), root.clone()), right]));
        }
        self.len += usize::from(old.is_none());
        old
    }

    pub(super) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let root = self.root.as_mut()?;
        let value = Arc::make_mut(root).remove(key)?;
        while let Page::Branch(children) = &**root
            && let [(_, only)] = &children[..]
        {
            *root = only.clone();
        }
        self.len -= 1;
        if self.len == 0 {
            self.root = None;
        }
        Some(value)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(K, V)> + Clone {
        self.rising(Unbounded)
    }

    /// The items from `start` up.
    pub(super) fn rising<'a>(
        &'a self,
        start: Bound<&K>,
    ) -> impl Iterator<Item = &'a (K, V)> + Clone + use<'a, K, V> {
        let root = self.root.as_deref();
        let mut run = root.map_or(&[][..], |root| root.run_from(start)).iter();
        let mut last: Option<&K> = None;
        std::iter::from_fn(move || {
            if run.len() == 0 {
                run = root?.run_from(Excluded(last?)).iter();
            }
            run.next().inspect(|item| last = Some(&item.0))
        })
    }

    /// The items from `end` down.
    pub(super) fn falling<'a>(
        &'a self,
        end: Bound<&K>,
    ) -> impl Iterator<Item = &'a (K, V)> + Clone + use<'a, K, V> {
        let root = self.root.as_deref();
        let mut run = root.map_or(&[][..], |root| root.run_to(end)).iter();
        let mut last: Option<&K> = None;
        std::iter::from_fn(move || {
            if run.len() == 0 {
                run = root?.run_to(Excluded(last?)).iter();
            }
            run.next_back().inspect(|item| last = Some(&item.0))
        })
    }
}

impl<K: Ord + Clone, V: Clone> Page<K, V> {
    /// Returns the replaced value, and the new right neighbour if the page had to split.
    fn insert(&mut self, key: K, value: V) -> (Option<V>, Option<Child<K, V>>) {
        match self {
            Self::Leaf(items) => match place(items, &key) {
                Ok(at) => (Some(std::mem::replace(&mut items[at].1, value)), None),
                Err(at) => (None, insert_or_split(items, at, (key, value), Self::Leaf)),
            },
            Self::Branch(children) => {
                let at = child_for(children, &key);
                let (old, split) = Arc::make_mut(&mut children[at].1).insert(key, value);
                (old, split.and_then(|new| insert_or_split(children, at + 1, new, Self::Branch)))
            }
        }
    }

    /// It may leave this page empty, for its parent to drop.
    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        match self {
            Self::Leaf(items) => place(items, key).ok().map(|at| remove_and_shrink(items, at).1),
            Self::Branch(children) => {
                let at = child_for(children, key);
                let child = Arc::make_mut(&mut children[at].1);
                let value = child.remove(key)?;
                if child.is_empty() {
                    remove_and_shrink(children, at);
                }
                Some(value)
            }
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Leaf(items) => items.is_empty(),
            Self::Branch(children) => children.is_empty(),
        }
    }

    /// The first item from `start` on, and the rest of its leaf.
    fn run_from(&self, start: Bound<&K>) -> &[(K, V)] {
        match (self, start) {
            (Self::Leaf(items), Unbounded) => items,
            (Self::Leaf(items), Included(key)) => &items[items.partition_point(|i| i.0 < *key)..],
            (Self::Leaf(items), Excluded(key)) => &items[items.partition_point(|i| i.0 <= *key)..],
            (Self::Branch(children), Unbounded) => children[0].1.run_from(start),
            (Self::Branch(children), Included(key) | Excluded(key)) => {
                let children = children[child_for(children, key)..].iter();
                let mut runs = children.map(|(_, child)| child.run_from(start));
                runs.find(|run| !run.is_empty()).unwrap_or_default()
            }
        }
    }

    /// The last item up to `end`, and what precedes it in its leaf.
    fn run_to(&self, end: Bound<&K>) -> &[(K, V)] {
        match (self, end) {
            (Self::Leaf(items), Unbounded) => items,
            (Self::Leaf(items), Included(key)) => &items[..items.partition_point(|i| i.0 <= *key)],
            (Self::Leaf(items), Excluded(key)) => &items[..items.partition_point(|i| i.0 < *key)],
            (Self::Branch(children), Unbounded) => children[children.len() - 1].1.run_to(end),
            (Self::Branch(children), Included(key) | Excluded(key)) => {
                let children = children[..=child_for(children, key)].iter().rev();
                let mut runs = children.map(|(_, child)| child.run_to(end));
                runs.find(|run| !run.is_empty()).unwrap_or_default()
            }
        }
    }
}

fn place<K: Borrow<Q>, Q: Ord + ?Sized, V>(items: &[(K, V)], key: &Q) -> Result<usize, usize> {
    items.binary_search_by(|item| item.0.borrow().cmp(key))
}

fn child_for<K: Borrow<Q>, Q: Ord + ?Sized, V>(children: &[Child<K, V>], key: &Q) -> usize {
    children[1..].partition_point(|child| child.0.borrow() <= key)
}

/// Returns the new right neighbour, if there was no room.
fn insert_or_split<K: Clone, T, V>(
    items: &mut Vec<(K, T)>,
    at: usize,
    item: (K, T),
    page: impl FnOnce(Vec<(K, T)>) -> Page<K, V>,
) -> Option<Child<K, V>> {
    if items.len() < PAGE_ITEMS {
        if items.len() == items.capacity() {
            items.reserve_exact(items.len().clamp(1, PAGE_ITEMS - items.len()));
        }
        items.insert(at, item);
        return None;
    }
    let kept = if at == PAGE_ITEMS { PAGE_ITEMS } else { PAGE_ITEMS / 2 };
    let mut right = items.split_off(kept);
    match at.checked_sub(kept) {
        Some(at) => right.insert(at, item),
        None => items.insert(at, item),
    }
    Some((right[0].0.clone(), Arc::new(page(right))))
}

fn remove_and_shrink<T>(items: &mut Vec<T>, at: usize) -> T {
    let item = items.remove(at);
    if items.len() * 4 < items.capacity() && items.capacity() > 4 {
        items.shrink_to(items.len() * 2);
    }
    item
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn assert_same(tree: &Tree<u32, u32>, model: &BTreeMap<u32, u32>, key: u32) {
        let pair = |(key, value): (&u32, &u32)| (*key, *value);
        assert_eq!((tree.len(), tree.get(&key)), (model.len(), model.get(&key)));
        for bound in [Unbounded, Included(&key), Excluded(&key)] {
            assert!(tree.rising(bound).copied().eq(model.range((bound, Unbounded)).map(pair)));
            let falling = model.range((Unbounded, bound)).rev();
            assert!(tree.falling(bound).copied().eq(falling.map(pair)));
        }
    }

    #[test]
    fn a_tree_and_its_clones_agree_with_a_plain_map_as_it_fills_and_drains() {
        const KEYS: u32 = 12_000;
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
        for (in_order, fills) in [(false, true), (true, false), (true, true), (false, false)] {
            let mut keys: Vec<u32> = (0..KEYS).collect();
            if !in_order {
                random.shuffle(&mut keys);
            }
            for keys in keys.chunks(2_000) {
                let (frozen, before) = (tree.clone(), model.clone());
                for &key in keys {
                    if fills {
                        assert_eq!(tree.insert(key, key), model.insert(key, key));
                    } else {
                        assert_eq!(tree.remove(&key), model.remove(&key));
                    }
                    let other = random.u32(..KEYS);
                    match random.u8(..20) {
                        0 => assert_eq!(tree.insert(other, 0), model.insert(other, 0)),
                        1 => assert_eq!(tree.remove(&other), model.remove(&other)),
                        2 => assert_eq!(tree.last_mut(), model.values_mut().next_back()),
                        _ => [tree.get_mut(&other), model.get_mut(&other)]
                            .into_iter()
                            .flatten()
                            .for_each(|value| *value += 1),
                    }
                }
                assert_same(&tree, &model, random.u32(..KEYS));
                assert_same(&frozen, &before, random.u32(..KEYS));
            }
        }
    }
}
