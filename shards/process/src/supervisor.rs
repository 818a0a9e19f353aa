//! `supervised`: tells the service manager how the start and the stop are going.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::{Signal, raise};
use sd_notify::NotifyState;
use shardkeep_config::Supervised;

/// How often a long start or stop asks for more time.
pub const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How much it asks for: enough that a starved process is not taken for a dead one.
const EXTENSION_US: u32 = 120_000_000;
const SEND_TIMEOUT: Duration = Duration::from_secs(5);

enum Manager {
    /// The socket is our own, since `sd_notify::notify` takes no abstract address and may block.
    Systemd(UnixDatagram, SocketAddr),
    Upstart,
}

static MANAGER: OnceLock<Manager> = OnceLock::new();
static IS_STOPPING: AtomicBool = AtomicBool::new(false);

/// Finds the manager that `wanted` names, and returns whether there is one.
pub fn attach(wanted: Supervised) -> anyhow::Result<bool> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let manager = match (wanted, variable("UPSTART_JOB"), variable("NOTIFY_SOCKET")) {
        (Supervised::Upstart | Supervised::Auto, Some(_), _) => Manager::Upstart,
        (Supervised::Systemd | Supervised::Auto, _, Some(address)) => systemd_at(&address)
            .with_context(|| format!("cannot use NOTIFY_SOCKET {}", address.display()))?,
        (Supervised::Upstart, ..) => {
            tracing::warn!("`supervised upstart` has no effect, since UPSTART_JOB is not set");
            return Ok(false);
        }
        (Supervised::Systemd, ..) => {
            tracing::warn!(
                "`supervised systemd` has no effect, since NOTIFY_SOCKET is not set: the unit needs Type=notify"
            );
            return Ok(false);
        }
        (Supervised::Auto | Supervised::No, ..) => return Ok(false),
    };
    let manager = MANAGER.get_or_init(|| manager);
    tracing::info!("Supervised by {}", name());
    match manager {
        Manager::Systemd(..) => report_progress("Starting"),
        // Under `expect stop`, upstart takes this for readiness and answers with SIGCONT.
        Manager::Upstart => raise(Signal::SIGSTOP)?,
    }
    Ok(true)
}

fn systemd_at(address: &OsStr) -> io::Result<Manager> {
    let address = match address.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(address)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    Ok(Manager::Systemd(socket, address))
}

/// The manager that was found, as INFO spells it.
pub fn name() -> &'static str {
    match MANAGER.get() {
        Some(Manager::Systemd(..)) => "systemd",
        Some(Manager::Upstart) => "upstart",
        None => "no",
    }
}

fn notify(states: &[NotifyState]) {
    let Some(Manager::Systemd(socket, address)) = MANAGER.get() else { return };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    if let Err(error) = socket.send_to_addr(message.as_bytes(), address) {
        tracing::warn!("Cannot notify systemd: {error}");
    }
}

pub fn report(status: &str) {
    notify(&[NotifyState::Status(status)]);
}

/// Also puts off the timeout of the start or the stop.
pub fn report_progress(status: &str) {
    notify(&[NotifyState::Status(status), NotifyState::ExtendTimeoutUsec(EXTENSION_US)]);
}

pub fn report_ready(status: &str) {
    notify(&[NotifyState::Status(status), NotifyState::Ready]);
}

/// systemd takes this as final, so it is sent once.
pub fn report_stopping() {
    if !IS_STOPPING.swap(true, Relaxed) {
        notify(&[NotifyState::Stopping]);
    }
}
