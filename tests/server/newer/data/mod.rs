//! The newer commands on strings, hashes, lists, sets and keys.
