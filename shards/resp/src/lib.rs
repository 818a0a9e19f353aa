//! The Redis wire protocol, and the text conventions that come with it.

mod glob;
mod words;

pub use glob::glob_match;
pub use words::{UnbalancedQuotes, split_words, take_word};
