//! The Redis wire protocol, and the text conventions that come with it.

mod args;
mod double;
mod glob;
mod number;
mod reply;
mod request;
mod splices;
mod words;

pub use args::{Args, CommandList, put_command};
pub use bytes::Bytes;
pub use double::DoubleText;
pub use glob::glob_match;
pub use number::parse_i64;
pub use reply::{Protocol, Reply, bulk_reply_len, put_bulk, put_bytes, put_header, split_header};
pub use request::{Limits, MOST_REQUEST_BYTES, ProtocolError, Request, RequestParser};
pub use splices::{SHARED_BYTES, Splices, Stretch};
pub use words::{UnbalancedQuotes, split_words, take_word};
