//! The newer commands and options of streams.
