//! The real server on real file systems that lose power, fill up, stall and fail, and in control
//! groups.
//!
//! These need root: `cargo test --test disks`. `SHARDKEEP_POWER_CUTS` sets the cuts for each policy.

/// Runs each listed `fn(Format)` as two tests. One that is left off the list is dead code, which
/// the compiler reports.
macro_rules! on_ext4_and_xfs {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn on_ext4() {
                super::$test(crate::volume::Format::Ext4);
            }

            #[test]
            fn on_xfs() {
                super::$test(crate::volume::Format::Xfs);
            }
        }
    )+};
}

mod bulk;
#[path = "../server/packaging/launch.rs"]
mod launch;
mod power_cuts;
mod service;
mod troubles;
mod volume;

use shardkeep_testkit::Server;
use volume::{Format, Volume};

fn start_on(volume: &Volume, shards: usize, flags: &[&str]) -> Server {
    let (dir, shards) = (volume.path().display().to_string(), shards.to_string());
    let common = ["--dir", &dir, "--shards", &shards, "--appendonly", "yes", "--save", ""];
    Server::start(env!("CARGO_BIN_EXE_shardkeep"), &[&common, flags].concat())
}

/// A volume, and the one that holds its image. They are dropped in this order.
fn stacked_volumes(format: Format) -> (Volume, Volume) {
    let host = Volume::new(Format::Ext4, 512);
    (Volume::new_in(&host.path(), format, 256), host)
}
