//! Both ends of the replication stream.
//!
//! On a primary, the [`Encoder`] turns what committed tickets feed into the stream. On a replica,
//! the [`Decoder`] turns the stream into batches. There are no sockets or clocks here, and nothing
//! waits, so the simulator drives the same code as the server.

mod decoder;
mod encoder;
mod novelty;
mod snapshot;

pub use decoder::{Decoder, Diverged, Relayed};
pub use encoder::{Encoded, Encoder};
pub use novelty::Novelty;
pub use snapshot::{Untranslatable, translate, version_of};
