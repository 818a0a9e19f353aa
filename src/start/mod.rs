//! Starts the server: first all that can fail quickly, then the threads.

mod cores;
mod no_data;
mod strays;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::sys::signal::{SigSet, Signal};
use shardkeep_admin::Backups;
use shardkeep_config::{Config, Loaded};
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_keeper::{Keeper, Refusal};
use shardkeep_process::{Allocator, DirLock, Threads, keep_up_memory, log, os, supervisor};
use shardkeep_runtime::own_files;

use crate::backup::{self, Program};
use crate::front::Post;
use crate::metrics;
use crate::replication::threads::{Link, feed};
use crate::server::{Host, Listeners, Server, log_lock_name, policy_of};

const KEEPER_TICK: Duration = Duration::from_millis(100);

/// Serves until the process exits. It returns only if the server cannot start.
pub fn run(loaded: Loaded) -> anyhow::Result<Infallible> {
    let has_log_file = loaded.config.logfile.is_some();
    start(loaded).inspect_err(|error| {
        if has_log_file {
            tracing::error!("{error:#}");
        }
        supervisor::report(&format!("Cannot start: {error:#}").replace('\n', " "));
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
    let disk = cores::start(&server, &post)?;
    metrics.start(&server, &post)?;
    server.note_startup_memory();
    spawn("janitor", &server, move |server| server.host.run_errands(errands))?;
    spawn("memory", &server, |server| keep_up_memory(&**server))?;
    spawn("signals", &server, move |server| handle_signals(server, signals))?;
    spawn("feeder", &server, |server| feed(server))?;
    let cores = post.clone();
    spawn("link", &server, move |server| Link::new(server, &|| cores.fence()).run())?;
    spawn("acceptor", &server, move |server| {
        listeners.accept_for_ever(server, |core, accepted| {
            post.send(core, move |front| front.add_client(accepted))
        })
    })?;
    keep(&server, Arc::new(disk))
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
    let (line, store) = (&config.backup_command, Backups::remote_store(&config)?);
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
            backup::run_command_until_stop(it, &dir, &program)
        })?;
    }
    if let Some(store) = store {
        let dir = dir.clone();
        spawn("backup-remote", server, move |it| backup::upload_until_stop(it, &dir, &store))?;
    }
    spawn("backup", server, move |server| backup::archive_until_stop(server, &dir))
}

fn fit_clients_to_file_limit(config: &mut Config) -> anyhow::Result<()> {
    let (limit, own) = (os::raise_file_limit()?, own_files(config.shards));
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

/// `supervised`, `daemonize` and `pidfile`. No thread may have been started yet.
fn detach(config: &Config) -> anyhow::Result<()> {
    // A service manager would lose sight of a process that forked.
    if !supervisor::attach(config.supervised)? && config.daemonize {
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

fn handle_signals(server: &Arc<Server>, signals: SigSet) {
    while let Ok(signal) = signals.wait() {
        tracing::warn!("Received {signal}, stopping");
        let config = server.configuration.get();
        let options = if signal == Signal::SIGINT {
            config.shutdown_on_sigint
        } else {
            config.shutdown_on_sigterm
        };
        supervisor::report_stopping();
        let (failed, failure) = mpsc::channel();
        if let Err(error) = spawn("stop-report", server, move |_| report_stop(&failure)) {
            tracing::warn!("{error:#}");
        }
        server.shut_down(options, move |refusal| _ = failed.send(refusal));
    }
}

/// Asks for more time until the process exits, or the stop fails.
fn report_stop(failure: &Receiver<Refusal>) {
    loop {
        supervisor::report_progress("Stopping: saving the data");
        match failure.recv_timeout(supervisor::REPORT_INTERVAL) {
            Ok(_) => return supervisor::report("Not stopping: the data could not be saved"),
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

/// Tells of the load until `keys` gives its outcome. One thread says both, to keep them in order.
fn report_load(server: &Server, keys: &Receiver<u64>) {
    loop {
        match keys.recv_timeout(supervisor::REPORT_INTERVAL) {
            Ok(keys) => {
                let seconds = server.started.elapsed().as_secs_f64();
                tracing::info!("DB loaded: {keys} keys in {seconds:.3} seconds");
                tracing::info!("Ready to accept connections");
                return supervisor::report_ready("Ready to accept connections");
            }
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                let (loaded, total) = server.persistence.load.bytes();
                let status = format!("Loading: {}% of {total} bytes", loaded * 100 / total.max(1));
                tracing::info!("{status}");
                supervisor::report_progress(&status);
            }
        }
    }
}

/// The life of the main thread: it loads the data, and then is the keeper.
fn keep(server: &Arc<Server>, disk: Arc<dyn Disk>) -> anyhow::Result<Infallible> {
    let (loaded, keys) = mpsc::channel();
    spawn("load-report", server, move |server| report_load(server, &keys))?;
    let (persistence, config) = (&server.persistence, server.configuration.get());
    let mut keeper = Keeper::new(persistence.clone(), disk, policy_of(&config), fastrand::u64(..));
    if config.backup_dir.is_some() {
        keeper.serve_backups();
    }
    if !config.appendonly && DirLock::is_held(&config.dir, &log_lock_name(&config)) {
        keeper.leave_log_alone();
    }
    let owner = server.clone();
    keeper.claim_directory_with(move || {
        owner.configuration.renew_locks().map_err(|it| it.to_string())
    });
    let restored_dump = no_data::guard(&config, keeper.prospect())?;
    keeper.start(&Threads::default())?;
    let mut is_ready = false;
    loop {
        let worked = keeper.step()?;
        if !is_ready && !persistence.is_loading() {
            is_ready = true;
            // No rule would keep it up to date, and a later start would take it for the data.
            if let Some(dump) = restored_dump.as_ref().filter(|_| config.save.is_empty()) {
                OsDisk.remove(dump)?;
            }
            _ = loaded.send(persistence.load.keys().0);
        }
        if worked {
            // A core or a client that waits for this CPU is in more of a hurry than a snapshot.
            std::thread::yield_now();
        } else {
            server.host.keeper_bell.wait(KEEPER_TICK);
        }
    }
}
