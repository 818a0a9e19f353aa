//! Who may do what: users, their rules, and the record of refusals.
//!
//! A [`User`] never changes. New rules make a new one, so a core checks commands against its own
//! reference with no lock, and a script keeps the rights that it was admitted with.

mod absent;
mod category;
mod databases;
mod file;
mod log;
mod rule;
mod selector;
#[cfg(test)]
mod tests;
mod user;
mod users;

pub use category::{CATEGORIES, categories};
pub use log::{Entry, Log, Refusal, Setting};
pub use rule::{BadRule, Fault};
pub use selector::{Channels, Denial, Reason, Selector};
pub use user::User;
pub use users::{DEFAULT_USER, Definitions, Users};
