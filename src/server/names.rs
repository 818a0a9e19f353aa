//! Finds a command by the name that clients use for it, which `rename-command` may have changed.

use anyhow::{Context, ensure};
use foldhash::HashMap;
use shardkeep_commands::{Command, Table, quoted};

pub struct Names {
    /// Only the names that differ from the table's. `None` is a name taken away.
    changed: HashMap<Vec<u8>, Option<&'static Command>>,
}

impl Names {
    pub fn new(renames: &[(Vec<u8>, Vec<u8>)]) -> anyhow::Result<Self> {
        let mut names = Self { changed: HashMap::default() };
        for (old, new) in renames {
            let command = names.find(old).with_context(|| {
                format!("rename-command: there is no command '{}'", quoted(old))
            })?;
            names.changed.insert(old.clone(), None);
            if !new.is_empty() {
                ensure!(
                    names.find(new).is_none(),
                    "rename-command: the new name of '{}' is taken",
                    quoted(old)
                );
                names.changed.insert(new.clone(), Some(command));
            }
        }
        Ok(names)
    }

    #[inline]
    pub fn has_renames(&self) -> bool {
        !self.changed.is_empty()
    }

    /// [`Self::find`], quicker where a pipeline repeats its `last` command.
    #[inline]
    pub fn find_after(
        &self,
        last: Option<&'static Command>,
        name: &[u8],
    ) -> Option<&'static Command> {
        // A subcommand's name has a bar, and is not one that clients use.
        let is_same = |(sent, own): (&u8, u8)| own.is_ascii_lowercase() && sent | 0x20 == own;
        let is_repeated = |last: &&Command| {
            last.name.len() == name.len() && name.iter().zip(last.name.bytes()).all(is_same)
        };
        last.filter(|last| is_repeated(last) && !self.has_renames()).or_else(|| self.find(name))
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        let changed =
            self.has_renames().then(|| self.changed.get(&name.to_ascii_lowercase())).flatten();
        changed.copied().unwrap_or_else(|| Table::get().find(name))
    }
}
