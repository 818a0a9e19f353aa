use std::io::{self, ErrorKind};
use std::process::ExitCode;

use clap::Parser;
use shardkeep::admin::Task;

#[global_allocator]
static ALLOCATOR: shardkeep::Allocator = shardkeep::Allocator;

fn main() -> ExitCode {
    Task::parse().run().unwrap_or_else(|error| {
        // A pager that was closed early is nothing to report.
        if error.downcast_ref::<io::Error>().is_none_or(|it| it.kind() != ErrorKind::BrokenPipe) {
            eprintln!("shardkeep-admin: {error}");
        }
        ExitCode::FAILURE
    })
}
