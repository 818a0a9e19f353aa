//! What would not come along in a move from another server, found without loading its data.

mod files;
mod server;

use std::collections::BTreeSet;
use std::path::Path;

pub use server::Url;
use shardkeep_keeper::load::LeftOut;

use crate::source::Names;

#[derive(Default)]
pub struct Preview {
    /// What `rdb-skip-module-data` would leave out.
    left_out: LeftOut,
    /// The commands that the AOF has, or the server has run, and that shardkeep lacks.
    commands: BTreeSet<String>,
    /// Whatever else stands in the way.
    obstacles: Vec<String>,
    /// For a running server: its release and its keys.
    pub facts: Vec<String>,
}

impl Preview {
    /// `place` is a path or a URL.
    pub fn of(place: &Path, names: &Names) -> anyhow::Result<Self> {
        match Url::parse(place)? {
            Some(url) => Self::of_server(&url),
            None => Self::of_files(&names.find(place)?.open()?),
        }
    }

    /// Empty if everything comes along.
    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.left_out.lines(false).collect();
        if !self.commands.is_empty() {
            let names = Vec::from_iter(self.commands.iter().map(String::as_str)).join(", ");
            lines.push(format!("commands that shardkeep lacks: {names}"));
        }
        lines.extend(self.obstacles.iter().cloned());
        lines
    }

    pub fn has_unheld_data(&self) -> bool {
        !self.left_out.is_empty()
    }

    /// Whether skipping that data is not enough.
    pub fn has_other_obstacles(&self) -> bool {
        !self.commands.is_empty() || !self.obstacles.is_empty()
    }
}
