//! The simulated disk's directories: what they show, and what of that a power cut leaves.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Contents, ROOT};

type DirNumber = usize;

#[derive(Clone)]
pub enum Node {
    File(Arc<Mutex<Contents>>),
    Dir(DirNumber),
}

#[derive(Default)]
struct Dir {
    shown: BTreeMap<String, Node>,
    /// Each with the number of its change, so that an older one cannot undo it.
    stored: BTreeMap<String, (u64, Option<Node>)>,
}

/// One atomic change of names. A rename has both halves.
struct Change {
    number: u64,
    entries: Vec<(DirNumber, String, Option<Node>)>,
}

pub struct Names {
    /// The first is the root.
    dirs: Vec<Dir>,
    unsynced: Vec<Change>,
    changes: u64,
}

impl Default for Names {
    fn default() -> Self {
        Self { dirs: vec![Dir::default()], unsynced: Vec::new(), changes: 0 }
    }
}

impl Change {
    fn store(self, dirs: &mut [Dir]) {
        for (dir, name, node) in self.entries {
            let stored = dirs[dir].stored.entry(name).or_default();
            if stored.0 <= self.number {
                *stored = (self.number, node);
            }
        }
    }
}

impl Names {
    pub fn get(&self, path: &Path) -> Option<Node> {
        self.find(path.to_str()?)
    }

    fn find(&self, path: &str) -> Option<Node> {
        if path == ROOT {
            return Some(Node::Dir(0));
        }
        let (dir, name) = self.place(path)?;
        self.dirs[dir].shown.get(name).cloned()
    }

    fn dir(&self, path: &str) -> Option<DirNumber> {
        if let Node::Dir(number) = self.find(path)? { Some(number) } else { None }
    }

    fn place<'a>(&self, path: &'a str) -> Option<(DirNumber, &'a str)> {
        let (dir, name) = path.rsplit_once('/')?;
        Some((self.dir(dir)?, name))
    }

    pub fn list(&self, dir: &Path) -> Vec<String> {
        let dir = dir.to_str().and_then(|path| self.dir(path));
        dir.map_or_else(Vec::new, |dir| self.dirs[dir].shown.keys().cloned().collect())
    }

    pub fn new_dir(&mut self) -> Node {
        self.dirs.push(Dir::default());
        Node::Dir(self.dirs.len() - 1)
    }

    /// `None` if a directory on the way is missing.
    pub fn change(&mut self, unlink: Option<&Path>, link: Option<(&Path, Node)>) -> Option<()> {
        let wanted = [unlink.map(|path| (path, None)), link.map(|(path, node)| (path, Some(node)))];
        let locate = |(path, node): (&Path, _)| {
            self.place(path.to_str()?).map(|(dir, name)| (dir, name.to_owned(), node))
        };
        let entries: Vec<_> = wanted.into_iter().flatten().map(locate).collect::<Option<_>>()?;
        for (dir, name, node) in &entries {
            match node {
                Some(node) => self.dirs[*dir].shown.insert(name.clone(), node.clone()),
                None => self.dirs[*dir].shown.remove(name),
            };
        }
        self.changes += 1;
        self.unsynced.push(Change { number: self.changes, entries });
        Some(())
    }

    pub fn sync(&mut self, dir: &Path) -> Option<()> {
        let dir = self.dir(dir.to_str()?)?;
        let is_in_dir = |change: &mut Change| change.entries.iter().any(|(it, ..)| *it == dir);
        self.unsynced.extract_if(.., is_in_dir).for_each(|change| change.store(&mut self.dirs));
        Some(())
    }

    pub fn cut_power(&mut self, random: &mut fastrand::Rng) {
        let kept = self.unsynced.drain(..).filter(|_| random.bool());
        kept.for_each(|change| change.store(&mut self.dirs));
        let mut reachable = vec![0];
        while let Some(dir) = reachable.pop() {
            let Dir { shown, stored } = &mut self.dirs[dir];
            stored.retain(|_, (_, node)| node.is_some());
            shown.clear();
            for (name, node) in
                stored.iter().filter_map(|(name, (_, it))| Some((name, it.as_ref()?)))
            {
                shown.insert(name.clone(), node.clone());
                match node {
                    Node::File(contents) => contents.lock().cut_power(random),
                    Node::Dir(number) => reachable.push(*number),
                }
            }
        }
    }
}
