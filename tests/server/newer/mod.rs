//! What Redis added after 7.4, and Valkey since its fork.

mod data;
mod server;
mod streams;
