//! Looks through a dump or an AOF.

use std::path::Path;

use shardkeep_commands::{Table, quoted};
use shardkeep_keeper::load::has_preamble;
use shardkeep_rdb::Unheld;

use super::Preview;
use crate::rdb_scan;
use crate::source::{Source, open};

impl Preview {
    pub fn of_files(source: &Source) -> anyhow::Result<Self> {
        let mut preview = Self::default();
        match source {
            Source::Log(..) => {}
            Source::Dump(path) => preview.add_rdb(path)?,
            Source::Foreign(paths) => {
                for path in paths {
                    if has_preamble(&*open(path)?)? {
                        preview.add_rdb(path)?;
                    }
                }
                preview.add_commands(source)?;
            }
        }
        Ok(preview)
    }

    fn add_rdb(&mut self, path: &Path) -> anyhow::Result<()> {
        self.left_out = rdb_scan::scan(open(path)?, false)?.into_whole(path)?.left_out;
        Ok(())
    }

    fn add_commands(&mut self, source: &Source) -> anyhow::Result<()> {
        source.for_each_unit(|unit| {
            for (db, args) in unit.commands() {
                if let Some(unheld) = Unheld::written_with(args.from(0)) {
                    self.left_out.add(unheld, db, args.get(1));
                } else if Table::get().resolve(args).is_err_and(|it| it.command.is_none()) {
                    self.commands.insert(quoted(&args[0]).to_uppercase());
                }
            }
            Ok(())
        })
    }
}
