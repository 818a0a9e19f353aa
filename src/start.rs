//! Starts the server: first all that can fail quickly, then the threads.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use nix::sys::signal::{SigSet, Signal};
use shardkeep_aof::ShardId;
use shardkeep_disk::OsDisk;
use shardkeep_engine::ShardRunner;
use shardkeep_keeper::Keeper;
use shardkeep_keeper::load::LoadError;

use crate::backup::{self, Program};
use crate::config::{Config, Loaded};
use crate::front::{Front, Post};
use crate::process::{Allocator, Threads, log, os};
use crate::replication::{self, Link};
use crate::server::{Host, Listeners, Server, policy_of};
use crate::{metrics, runtime};

const KEEPER_TICK: Duration = Duration::from_millis(100);
const LOAD_REPORT_INTERVAL: Duration = Duration::from_secs(2);
/// Descriptors that are not for clients: some for the process, and some for each shard.
const OWN_FILES: (u64, u64) = (32, 12);

/// Serves until the process exits. It returns only if the server cannot start.
pub fn run(loaded: Loaded) -> anyhow::Result<Infallible> {
    let has_log_file = loaded.config.logfile.is_some();
    start(loaded).inspect_err(|error| {
        if has_log_file {
            tracing::error!("{error:#}");
        }
        os::remove_litter();
    })
}

fn start(Loaded { mut config, notes }: Loaded) -> anyhow::Result<Infallible> {
    log::start(config.logfile.as_ref().map(|path| config.dir.join(path)), config.loglevel)?;
    tracing::info!(
        "shardkeep {} is starting with {} shards",
        env!("CARGO_PKG_VERSION"),
        config.shards
    );
    notes.iter().for_each(|note| tracing::info!("{note}"));
    fit_clients_to_file_limit(&mut config)?;
    Allocator::leave_purging_to_us();
    let signals = os::block_signals()?;
    let (host, errands) = Host::new(config.shards)?;
    let listeners = Listeners::open(&config)?;
    let metrics = metrics::Endpoint::open(&config)?;
    let server = Server::new(config, host)?;
    detach(&server.configuration.get())?;

    start_backups(&server)?;
    let post = Arc::new(Post::new(server.clone()));
    start_cores(&server, &post)?;
    metrics.start(&server, &post)?;
    server.note_startup_memory();
    spawn("janitor", &server, move |server| server.host.run_errands(errands))?;
    spawn("signals", &server, move |server| handle_signals(server, signals))?;
    spawn("load-report", &server, |server| report_load(server))?;
    spawn("feeder", &server, |server| replication::feed(server))?;
    let cores = post.clone();
    spawn("link", &server, move |server| Link::new(server, &|| cores.fence()).run())?;
    spawn("acceptor", &server, move |server| {
        listeners.accept_for_ever(server, |core, accepted| {
            post.send(core, move |front| front.add_client(accepted))
        })
    })?;
    Ok(keep(&server)?)
}

fn spawn(
    name: &str,
    server: &Arc<Server>,
    life: impl FnOnce(&Arc<Server>) + Send + 'static,
) -> anyhow::Result<()> {
    let server = server.clone();
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || life(&server));
    thread.map(drop).context("cannot start a thread")
}

fn start_backups(server: &Arc<Server>) -> anyhow::Result<()> {
    let config = server.configuration.get();
    let (line, store) = (&config.backup_command, backup::store_of(&config)?);
    let Some(dir) = config.backup_dir.as_ref().map(|path| config.dir.join(path)) else {
        ensure!(
            line.is_empty() && store.is_none(),
            "backup-command and backup-remote need backup-dir"
        );
        return Ok(());
    };
    if !line.is_empty() {
        let (dir, program) = (dir.clone(), Program::parse(line)?);
        spawn("backup-command", server, move |it| {
            backup::run_command_for_ever(it, &dir, &program)
        })?;
    }
    if let Some(store) = store {
        let dir = dir.clone();
        spawn("backup-remote", server, move |it| backup::upload_for_ever(it, &dir, &store))?;
    }
    spawn("backup", server, move |server| backup::archive_for_ever(server, &dir))
}

fn fit_clients_to_file_limit(config: &mut Config) -> anyhow::Result<()> {
    let (limit, own) = (os::raise_file_limit()?, OWN_FILES.0 + OWN_FILES.1 * config.shards as u64);
    let room = limit.checked_sub(own).filter(|room| *room > 0);
    let room = room.with_context(|| {
        format!("{} shards need more than {limit} open files: raise `ulimit -n`", config.shards)
    })?;
    if room < config.maxclients as u64 {
        tracing::warn!("maxclients is lowered to {room}, to fit the limit of {limit} open files");
        config.maxclients = room as usize;
    }
    Ok(())
}

/// `daemonize` and `pidfile`. No thread may have been started yet.
fn detach(config: &Config) -> anyhow::Result<()> {
    if config.daemonize {
        nix::unistd::daemon(true, false).context("cannot daemonize")?;
    }
    if let Some(path) = config.pidfile.as_ref().map(|path| config.dir.join(path)) {
        match std::fs::write(&path, format!("{}\n", std::process::id())) {
            Ok(()) => os::remove_at_exit(path),
            Err(error) => tracing::warn!("Cannot write the pid file {}: {error}", path.display()),
        }
    }
    Ok(())
}

fn start_cores(server: &Arc<Server>, post: &Arc<Post>) -> anyhow::Result<()> {
    let cpus = core_affinity::get_core_ids().unwrap_or_default();
    let (started, results) = mpsc::channel();
    for (id, doorbell) in ShardId::all(server.hub.shard_count()).zip(&server.host.doorbells) {
        let cpu = cpus.iter().cycle().nth(id.index()).map(|cpu| cpu.id);
        let (server, post) = (server.clone(), post.clone());
        runtime::spawn_core(
            format!("shard-{id}"),
            cpu,
            doorbell.clone(),
            started.clone(),
            move |sockets| {
                let runner = ShardRunner::new(server.hub.clone(), id, fastrand::u64(..));
                (Front::new(id, server, post, sockets), runner)
            },
        )?;
        results.recv()?.map_err(explain_io_uring)?;
    }
    Ok(())
}

fn explain_io_uring(error: io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::Unsupported => {
            "It is blocked: in a container, allow the io_uring calls in the seccomp profile; on a host, set the sysctl kernel.io_uring_disabled to 0"
        }
        ErrorKind::InvalidInput => "shardkeep needs Linux 6.0 or later",
        _ => "Raise `ulimit -l` and `ulimit -n`, or use fewer shards",
    };
    anyhow!("io_uring cannot be used: {error}. {advice}")
}

fn handle_signals(server: &Arc<Server>, signals: SigSet) {
    while let Ok(signal) = signals.wait() {
        tracing::warn!("Received {signal}, stopping");
        let config = server.configuration.get();
        let options = if signal == Signal::SIGINT {
            config.shutdown_on_sigint
        } else {
            config.shutdown_on_sigterm
        };
        server.shut_down(options, drop);
    }
}

fn report_load(server: &Server) {
    loop {
        std::thread::sleep(LOAD_REPORT_INTERVAL);
        if !server.persistence.is_loading() {
            return;
        }
        let (loaded, total) = server.persistence.load.bytes();
        tracing::info!("Loading: {}% of {total} bytes", loaded * 100 / total.max(1));
    }
}

/// The life of the main thread: it loads the data, and then is the keeper.
fn keep(server: &Server) -> Result<Infallible, LoadError> {
    let (persistence, policy) = (&server.persistence, policy_of(&server.configuration.get()));
    let mut keeper = Keeper::new(persistence.clone(), Arc::new(OsDisk), policy, fastrand::u64(..));
    if server.configuration.get().backup_dir.is_some() {
        keeper.serve_backups();
    }
    keeper.start(&Threads::default())?;
    let mut is_ready = false;
    loop {
        let worked = keeper.step()?;
        if !is_ready && !persistence.is_loading() {
            is_ready = true;
            let (keys, seconds) =
                (persistence.load.keys().0, server.started.elapsed().as_secs_f64());
            tracing::info!("DB loaded: {keys} keys in {seconds:.3} seconds");
            tracing::info!("Ready to accept connections");
        }
        if !worked {
            server.host.keeper_bell.wait(KEEPER_TICK);
        }
    }
}
