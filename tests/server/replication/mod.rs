//! Replication both ways, changes of role, and the real Sentinel and twemproxy. That the data comes
//! out equal for every command is in `differential::chains`.

mod engines;
mod large_values;
mod primary;
mod releases;
mod replica;
mod roles;
mod switchover;
