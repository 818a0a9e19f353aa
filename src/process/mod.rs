//! The server as an operating-system process: its memory, log, signals, limits and locks.

mod allocator;
mod dir_lock;
pub mod log;
pub mod os;
mod workers;

pub use allocator::Allocator;
pub use dir_lock::DirLock;
pub use workers::Threads;
