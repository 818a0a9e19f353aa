//! Sandboxed Lua 5.1 with Redis's scripting API. It knows nothing of the store: a script's commands
//! go to a [`Host`], as RESP.
//!
//! [`Scripts`] holds what EVAL runs, and [`Functions`] what FCALL runs, each in a Lua state of its
//! own. Code whose [`Reach`] is proven may also run in [`Copies`] of those, side by side. Errors are the texts of error replies, starting with their code.

#![deny(unsafe_code)]

mod api;
mod catalogue;
mod commons;
mod convert;
mod copies;
mod functions;
mod interpreter;
mod libraries;
#[allow(unsafe_code)]
mod lua;
mod reach;
mod registration;
mod sandbox;
mod scripts;
mod shebang;

pub use catalogue::{Catalogue, Source};
pub use copies::Copies;
pub use functions::{Function, Functions, Library, PortableFunction, Replacing};
pub use interpreter::Invocation;
pub use reach::{Commands, KeyPlaces, Reach};
pub use scripts::{Script, Scripts, Sha};
use shardkeep_resp::{Args, Reply};
pub use shebang::ScriptFlags;

pub type Result<T = ()> = std::result::Result<T, String>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}

/// The server, as running Lua code sees it.
pub trait Host {
    /// Runs a command, and writes exactly one reply.
    fn call(&mut self, args: Args<'_>, reply: &mut Reply<'_>);
    /// Whether the script's user may run a command. `None` if there is no such command.
    fn may_call(&mut self, args: Args<'_>) -> Option<bool>;
    fn log(&mut self, level: LogLevel, message: &str);
    /// Called every few thousand instructions. An error ends the script, and cannot be caught.
    fn check_in(&mut self) -> std::result::Result<(), &'static str>;
}
