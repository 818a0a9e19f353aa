//! Whether another server's data would come along.

use std::path::Path;

use shardkeep_config::Config;
use shardkeep_disk::OsDisk;
use shardkeep_keeper::load::dump_header;

use super::Finding;
use crate::preview::Preview;
use crate::source::{Names, Source};

/// Looks at `from`, or else at what a start would load, unless that is shardkeep's own.
pub(super) fn examine(config: &Config, from: Option<&Path>) -> Option<Finding> {
    let names = Names::of(config);
    let preview = match from {
        Some(place) => Preview::of(place, &names),
        None => Preview::of_files(&foreign_source(config, &names)?),
    };
    Some(match preview {
        Ok(preview) => judge(&preview, config),
        Err(error) => Finding::problem(error.to_string(), "Mend that, and run this again"),
    })
}

fn foreign_source(config: &Config, names: &Names) -> Option<Source> {
    let source = match config.appendonly {
        true => names.find_in(&config.dir).ok()?.open().ok()?,
        false => Source::Dump(config.dir.join(&config.dbfilename)),
    };
    let is_foreign = match &source {
        Source::Dump(path) => !dump_header(&OsDisk, path)?.is_from_shardkeep,
        Source::Log(..) => false,
        Source::Foreign(_) => true,
    };
    is_foreign.then_some(source)
}

fn judge(preview: &Preview, config: &Config) -> Finding {
    let found = format!("this would not come along: {}", preview.lines().join("; "));
    if preview.has_unheld_data() && !config.rdb_skip_module_data {
        let change =
            "Delete that data on the old server, or set rdb-skip-module-data yes to leave it out";
        Finding::problem(found, change)
    } else if preview.has_other_obstacles() {
        Finding::problem(found, "Make sure that no application needs it")
    } else if preview.has_unheld_data() {
        Finding::advice(
            found,
            "rdb-skip-module-data leaves it out: make sure that nothing needs it",
        )
    } else {
        Finding::fine("shardkeep can hold all of the other server's data")
    }
}
