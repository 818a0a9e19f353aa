//! Starts the server: first all that can fail quickly, then the threads.

mod cores;
mod no_data;
mod short_load;
mod strays;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};
use shardkeep_config::{Config, Loaded};
use shardkeep_disk::{Disk, OsDisk};
use shardkeep_keeper::{Keeper, Refusal};
use shardkeep_process::{Allocator, DirLock, Threads, keep_up_memory, log, os, supervisor};
use shardkeep_runtime::own_files;

use crate::backup::Handover;
use crate::front::Post;
use crate::metrics;
use crate::replication::threads::{Link, feed};
use crate::server::{Host, Listeners, Server, accept_for_ever, log_lock_name, policy_of};

const KEEPER_TICK: Duration = Duration::from_millis(100);

/// Serves until the process exits. It returns only if the server cannot start, and the caller then
/// ends the process with [`os::exit_unannounced`].
pub fn run(loaded: Loaded) -> anyhow::Result<Infallible> {
    let has_own_log = loaded.config.logfile.is_some() || loaded.config.syslog_enabled;
    start(loaded).inspect_err(|error| {
        if has_own_log {
            tracing::error!("{error:#}");
        }
        supervisor::report(&format!("Cannot start: {error:#}").replace('\n', " "));
    })
}

fn start(Loaded { mut config, notes }: Loaded) -> anyhow::Result<Infallible> {
    start_log(&config)?;
    tracing::info!(
        "shardkeep {} is starting with {} shards",
        env!("CARGO_PKG_VERSION"),
        config.shards
    );
    notes.iter().for_each(|note| tracing::info!("{note}"));
    confine(&config);
    fit_clients_to_file_limit(&mut config)?;
    Allocator::leave_purging_to_us();
    let signals = os::block_signals()?;
    let (host, errands) = Host::new(config.shards)?;
    let listeners = Listeners::open(&config)?;
    let server = Server::new(config, host, listeners)?;
    server.listeners.log_addresses();
    log_persistence(&server.configuration.get());
    detach(&server.configuration.get())?;

    let handover = Handover::start(&server)?;
    let post = Arc::new(Post::new(server.clone()));
    let disk = cores::start(&server, &post)?;
    metrics::start(&server, &post)?;
    server.note_startup_memory();
    spawn("janitor", &server, move |server| server.host.run_errands(errands))?;
    spawn("memory", &server, |server| keep_up_memory(&**server))?;
    spawn("signals", &server, move |server| handle_signals(server, signals))?;
    spawn("backup-dir", &server, move |_| handover.run())?;
    spawn("feeder", &server, |server| feed(server))?;
    let cores = post.clone();
    spawn("link", &server, move |server| Link::new(server, &|| cores.fence()).run())?;
    spawn("acceptor", &server, move |server| {
        short_load::wait(server);
        accept_for_ever(server, |core, accepted| {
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

/// `logfile` and `syslog-*`.
fn start_log(config: &Config) -> anyhow::Result<()> {
    log::start(config.logfile.as_ref().map(|path| config.dir.join(path)), config.loglevel)?;
    log::follow(config);
    if config.syslog_enabled {
        log::start_syslog(&config.syslog_ident, config.syslog_facility)?;
    }
    Ok(())
}

fn log_persistence(config: &Config) {
    let aof = match config.appendonly {
        true => format!("The AOF is on, with appendfsync {}", config.appendfsync.as_str()),
        false => "The AOF is off".to_owned(),
    };
    let rules = config.save.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes));
    let dumps = match rules.collect::<Vec<_>>().join(" ") {
        rules if rules.is_empty() => "is saved only on request".to_owned(),
        rules => format!("is saved by the rules {rules}"),
    };
    tracing::info!("The data is in {}. {aof}. {} {dumps}", config.dir.display(), config.dbfilename);
}

/// `server-cpulist`. No thread may have been started yet. As in Redis, a bad list stops no start.
fn confine(config: &Config) {
    let list = &config.server_cpulist;
    match config.server_cpus().map(|cpus| os::confine_to(&cpus)) {
        None if !list.is_empty() => {
            tracing::warn!("server-cpulist {list} has no effect: write it like 0,2,8-15:2")
        }
        Some(Err(error)) => tracing::warn!("server-cpulist {list} cannot be applied: {error}"),
        _ => {}
    }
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
    if let Some(path) = config.pidfile.as_ref().map(|path| config.dir.join(path))
        && let Err(error) = os::write_pid_file(path.clone())
    {
        tracing::warn!("Cannot write the pid file {}: {error}", path.display());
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
    if !config.appendonly && DirLock::is_held(&config.dir, &log_lock_name(&config)) {
        keeper.leave_log_alone();
    }
    let owner = server.clone();
    keeper.claim_directory_with(move || {
        owner.configuration.renew_locks().map_err(|it| it.to_string())
    });
    let restored_dump = no_data::guard(&config, keeper.prospect())?;
    keeper.start(&Threads::default()).map_err(|error| server.fit_for_log(error))?;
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
