//! Whether the server should be restarted, and whether it should be sent clients.

use std::sync::atomic::Ordering::Relaxed;

use super::cores::{Core, PATIENCE};
use crate::server::Server;

pub fn why_dead(server: &Server, cores: &[Core]) -> Option<String> {
    let silent: Vec<_> = (0..cores.len()).filter(|id| cores[*id].is_silent).collect();
    // A script's core answers between Lua instructions, but one of those may be a long call.
    let excused = server.hub.settings().scripting.long_script_count();
    let first = silent.first().filter(|_| silent.len() > excused)?;
    Some(format!("shard {first} has not answered for {} seconds", PATIENCE.as_secs()))
}

pub fn why_unready(server: &Server, cores: &[Core]) -> Option<String> {
    let serves_stale_data = server.configuration.get().replica_serve_stale_data;
    if server.persistence.is_loading() {
        let (loaded, total) = server.persistence.load.bytes();
        Some(format!("loading: {loaded} of {total} bytes"))
    } else if server.shutdowns.load(Relaxed) > 0 {
        Some("shutting down".to_owned())
    } else if let Some(fault) = server.hub.log_fault() {
        Some(format!("refusing writes: the log cannot be written: {}", fault.cause))
    } else if server.persistence.save_failure_stops_writes() {
        Some("refusing writes: the last save failed".to_owned())
    } else if server.replication.awaits_first_sync() {
        Some("not synced: this replica has not had its primary's data yet".to_owned())
    } else if !serves_stale_data && server.replication.is_link_down() {
        Some("stale: the link to the primary is down".to_owned())
    } else {
        why_dead(server, cores)
    }
}
