//! The crate as its callers see it: files of real servers, what it writes, and damaged input.

mod damage;
mod fixtures;
mod model;
mod rare_encodings;
mod round_trip;
