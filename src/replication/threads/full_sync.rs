//! Receives a primary's snapshot and loads it, beside the old data and without touching it.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use shardkeep_disk::{Disk, File, OsDisk, temporary_path};
use shardkeep_keeper::load::{DumpOptions, Loader, Progress};
use shardkeep_process::Threads;
use shardkeep_store::Keyspace;

use super::connection::{Break, Connection};
use crate::replication::state::LinkState;
use crate::server::Server;

/// A snapshot of unknown length comes between two copies of a mark.
const MARK_BYTES: usize = 40;

pub fn failed(cause: impl ToString) -> Break {
    Break::Sync(cause.to_string())
}

/// Into a file without a name, which no crash can leave behind.
pub fn receive(server: &Server, connection: &mut Connection) -> Result<Arc<dyn File>, Break> {
    let report = |read_bytes, total_bytes| {
        server.replication.set_link(LinkState::Syncing { read_bytes, total_bytes })
    };
    report(0, None);
    let header = connection.line()?;
    let mark = header.strip_prefix("$EOF:").map(str::as_bytes).filter(|it| it.len() == MARK_BYTES);
    let total_bytes = header.strip_prefix('$').and_then(|len| len.parse::<u64>().ok());
    if mark.is_none() && total_bytes.is_none() {
        return Err(Break::Refused { command: "PSYNC", reply: header });
    }
    let config = server.configuration.get();
    let path =
        temporary_path(&config.dir.join(&config.dbfilename).with_added_extension("incoming"));
    let file = OsDisk.create(&path).map_err(failed)?;
    OsDisk.remove(&path).map_err(failed)?;
    let mut size = 0;
    loop {
        let bytes = connection.received();
        let (len, is_last) = match total_bytes.map(|total| total - size) {
            Some(left) => (left.min(bytes.len() as u64) as usize, bytes.len() as u64 >= left),
            // Nothing follows the mark until the replica has confirmed.
            None => {
                (bytes.len().saturating_sub(MARK_BYTES), mark.is_some_and(|it| bytes.ends_with(it)))
            }
        };
        file.write_all_at(&bytes[..len], size).map_err(failed)?;
        connection.consume(len);
        size += len as u64;
        report(size, total_bytes);
        if is_last {
            connection.consume(mark.map_or(0, <[u8]>::len));
            return Ok(file);
        }
        connection.receive()?;
    }
}

/// Returns each shard's data, and the database that the stream starts in.
pub fn load(server: &Server, file: Arc<dyn File>) -> Result<(Vec<Keyspace>, u32), Break> {
    let (hub, workers, progress) = (&server.hub, Threads::default(), Progress::default());
    let mut loader =
        Loader::new(&workers, &progress, &hub.settings(), hub.clock_ms(), hub.shard_count());
    let skip_module_data = server.configuration.get().rdb_skip_module_data;
    let options = DumpOptions { keep_expired: true, verify_checksum: true, skip_module_data };
    loader.load_dump(file, options).map_err(|error| {
        let cause = if error.is_beyond_this_server() { Break::Beyond } else { Break::Sync };
        cause(server.fit_for_log(error).to_string())
    })?;
    let db = loader.stream_db();
    Ok((loader.finish(hub.shard_count()).into_iter().map(|shard| shard.keyspace).collect(), db))
}

/// Runs `work`, and meanwhile tells the primary that its replica is alive.
pub fn showing_life<T>(connection: &Connection, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        // Without the thread, only a load that outlasts the primary's timeout suffers.
        _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while ended.recv_timeout(Duration::from_secs(1)) == Err(mpsc::RecvTimeoutError::Timeout)
            {
                connection.show_life();
            }
        });
        work()
    })
}
