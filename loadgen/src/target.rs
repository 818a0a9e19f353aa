//! The server under load: one that is running already, or one started for the purpose.

use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::Args;

use crate::control::{Control, Endpoint};
use crate::figures::MIB;
use crate::process::{Launch, Process};
use crate::usage;

#[derive(Args)]
#[command(next_help_heading = "Server")]
pub struct TargetOptions {
    /// The host of a running server
    #[arg(long, default_value = "127.0.0.1", conflicts_with = "start")]
    host: String,
    /// Its port
    #[arg(long, short, default_value_t = 6379, conflicts_with = "start")]
    port: u16,
    /// Its password
    #[arg(long, short = 'a', conflicts_with = "start")]
    password: Option<String>,
    /// Start this server program instead, in a temporary folder
    #[arg(long, value_name = "PROGRAM")]
    start: Option<PathBuf>,
    /// The started server's config file
    #[arg(long, value_name = "FILE", requires = "start")]
    config: Option<PathBuf>,
    /// Where to make its folder [default: the system's temporary folder]
    #[arg(long, requires = "start")]
    dir: Option<PathBuf>,
    /// More arguments for the started server
    #[arg(last = true, requires = "start")]
    flags: Vec<String>,
}

impl TargetOptions {
    /// `default_config` is the config file of a started server that was given none.
    pub fn open(self, default_config: &str) -> Result<Target> {
        let Some(program) = &self.start else {
            let mut addresses = (self.host.as_str(), self.port)
                .to_socket_addrs()
                .with_context(|| format!("cannot resolve {}", self.host))?;
            let address = addresses.next().context("the host has no address")?;
            return Ok(Target::Running(Endpoint { address, password: self.password }));
        };
        let config = match &self.config {
            Some(path) => fs::read_to_string(path)
                .with_context(|| format!("cannot read {}", path.display()))?,
            None => default_config.to_owned(),
        };
        let parent_dir = &self.dir.unwrap_or_else(env::temp_dir);
        Target::start(&Launch { program, config: &config, flags: &self.flags, parent_dir })
    }
}

/// A started server is measured by the kernel; a running one has to be taken at its word.
pub enum Target {
    Running(Endpoint),
    Started(Box<Process>),
}

impl Target {
    pub fn start(launch: &Launch<'_>) -> Result<Self> {
        Ok(Self::Started(Box::new(Process::start(launch)?)))
    }

    pub fn endpoint(&self) -> &Endpoint {
        match self {
            Self::Running(endpoint) => endpoint,
            Self::Started(process) => &process.endpoint,
        }
    }

    pub fn connect(&self) -> Result<Control> {
        Control::connect(self.endpoint())
    }

    pub fn resident_bytes(&self, control: &mut Control) -> Result<Option<f64>> {
        match self {
            Self::Running(_) => Ok(control.info("memory")?.number("used_memory_rss")),
            Self::Started(process) => usage::resident_bytes(process.pid()).map(Some),
        }
    }

    pub fn resident_mib(&self, control: &mut Control) -> Result<f64> {
        Ok(self.resident_bytes(control)?.context("the server does not tell its memory")? / MIB)
    }

    /// Only the kernel knows it.
    pub fn peak_resident_mib(&self) -> Result<Option<f64>> {
        let Self::Started(process) = self else { return Ok(None) };
        Ok(Some(usage::peak_resident_bytes(process.pid())? / MIB))
    }

    pub fn cpu_seconds(&self, control: &mut Control) -> Result<Option<f64>> {
        match self {
            Self::Running(_) => {
                let info = control.info("cpu")?;
                let parts = ["sys", "user", "sys_children", "user_children"].iter();
                let known = parts.filter_map(|part| info.number(&format!("used_cpu_{part}")));
                Ok(known.reduce(|sum, part| sum + part))
            }
            Self::Started(process) => usage::cpu_seconds(process.pid()).map(Some),
        }
    }
}
