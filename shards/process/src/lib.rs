//! The server as an operating-system process: its memory, log, signals, limits, locks and
//! service manager.

mod allocator;
mod dir_lock;
mod exit;
mod fitted;
pub mod huge_pages;
mod locked_memory;
pub mod log;
pub mod oom_score;
pub mod os;
pub mod supervisor;
mod upkeep;
mod workers;

pub use allocator::Allocator;
pub use dir_lock::DirLock;
pub use exit::Exclusive;
pub use locked_memory::LockedMemory;
pub use upkeep::{Tenant, keep_up_memory};
pub use workers::Threads;
