//! DEBUG RELOAD and DEBUG LOADAOF: what a start would load takes the place of the data.

use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, bail};
use shardkeep_aof::{LogDir, StoredManifest, survey_live};
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_keeper::load::{DumpOptions, Loader, Progress};
use shardkeep_keeper::{Parcel, Request, SaveMode};
use shardkeep_process::Threads;
use shardkeep_store::Keyspace;

use crate::replication::state::Reload;
use crate::server::Server;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// Nothing may write meanwhile.
pub fn reload(server: &Server, what: Reload) -> anyhow::Result<()> {
    while server.persistence.status().job.is_some() {
        std::thread::sleep(POLL_INTERVAL);
    }
    if what == Reload::NewDump {
        ask_keeper(server, Request::Save(SaveMode::Wait))?;
    }
    let (hub, workers, progress) = (&server.hub, Threads::default(), Progress::default());
    let (config, count) = (server.configuration.get(), hub.shard_count());
    let mut loader = Loader::new(&workers, &progress, &hub.settings(), hub.clock_ms(), count);
    if what == Reload::Log {
        let path = config.dir.join(&config.appenddirname);
        let dir = LogDir::new(std::sync::Arc::new(OsDisk), path, &config.appendfilename);
        let Some(StoredManifest::Live(manifest)) = dir.read_manifest()? else {
            bail!("there is no AOF");
        };
        let survey = survey_live(&dir, &manifest)?;
        survey.check()?;
        loader.load_log(&dir, &survey)?;
    } else {
        let file =
            OsDisk.open(&config.dir.join(&config.dbfilename))?.context("there is no dump")?;
        let options = DumpOptions {
            // The sweep deletes them, which tells the replicas.
            keep_expired: true,
            verify_checksum: config.rdbchecksum,
            skip_module_data: config.rdb_skip_module_data,
        };
        loader.load_dump(file, options)?;
    }
    install(server, loader.finish(count).into_iter().map(|shard| shard.keyspace).collect())
}

/// Puts `keyspaces` in the place of all data. Every earlier write must have committed.
pub fn install(server: &Server, keyspaces: Vec<Keyspace>) -> anyhow::Result<()> {
    ask_keeper(server, Request::Replace(Parcel::new(Some(keyspaces))))
}

fn ask_keeper(server: &Server, request: Request) -> anyhow::Result<()> {
    let (answer, answered) = mpsc::channel();
    server.persistence.request(request, move |result| _ = answer.send(result));
    Ok(answered.recv()?.map(drop)?)
}
