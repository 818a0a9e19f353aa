//! The RDB format of Redis and Valkey, over byte slices: no I/O, no threads and no store.
//!
//! Reading has two steps so that a load can use every core. One thread calls [`skim`] to find
//! where each key ends, which costs a few length prefixes a key. The raw values go to the threads
//! that own them, and [`decode`] there gives a [`Visitor`] their elements, whatever the encoding.
//! Input is never trusted: damage is an [`Error`], and memory is bounded by the input's real size.
//!
//! Writing appends to a `Vec<u8>` piece by piece, so that a large value can be saved in slices.
//! [`Encoder`] writes strings and [`write`](mod@write) the rest. A key is its optional expiry, its
//! type, its name and then its value:
//!
//! | Type | Value |
//! |---|---|
//! | [`ValueType::String`] | a string |
//! | [`ValueType::List`], [`ValueType::Set`] | a length, then that many strings |
//! | [`ValueType::SortedSet`] | a length, then a string and a binary double each |
//! | [`ValueType::Hash`] | a length, then two strings each |
//! | a hash with field expiry | see [`ExpiringHash`] |
//! | a stream | see [`Encoder::stream`] |
//!
//! ```
//! use shardkeep_rdb::{Checksum, Encoder, Header, Item, ValueType, read_header, skim, write};
//!
//! let (mut file, mut encoder) = (Vec::new(), Encoder::new(true));
//! write::header(&mut file, 9);
//! write::value_type(&mut file, ValueType::String);
//! encoder.string(&mut file, b"greeting");
//! encoder.string(&mut file, b"hello");
//! write::end_of_file(&mut file);
//! file.extend(Checksum::of(&file).to_le_bytes());
//!
//! let header = read_header(&file)?;
//! let (item, _consumed) = skim(&header, &file[Header::LENGTH..])?;
//! assert!(matches!(item, Item::Key { key, .. } if *key == *b"greeting"));
//! # Ok::<(), shardkeep_rdb::Error>(())
//! ```

#![forbid(unsafe_code)]

mod checksum;
mod compress;
mod contents;
mod decode;
mod dialect;
pub mod dump;
mod encoder;
mod error;
mod expiring_hash;
mod format;
mod header;
mod module;
mod packed;
mod reader;
mod skim;
pub mod stream;
mod template;
mod text;
mod unheld;
pub mod write;

pub use checksum::Checksum;
pub use contents::Contents;
pub use decode::{Visitor, decode};
pub use dialect::Dialect;
pub use encoder::Encoder;
pub use error::Error;
pub use expiring_hash::ExpiringHash;
pub use format::{Flavour, Kind, ValueType};
pub use header::{Header, read_header};
pub use module::ModuleName;
pub use packed::ListpackBuilder;
pub use skim::{Item, skim, skim_with};
pub use template::Templates;
pub use unheld::Unheld;
