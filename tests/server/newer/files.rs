//! The dumps and AOFs of newer servers.
