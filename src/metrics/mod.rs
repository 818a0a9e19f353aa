//! The HTTP routes on `metrics-port`.

use std::sync::Arc;

use crate::config::Config;
use crate::front::Post;
use crate::server::{Server, listen_on};

pub struct Endpoint(Vec<socket2::Socket>);

impl Endpoint {
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        listen_on(config, config.metrics_port).map(Self)
    }

    pub fn start(self, _: &Arc<Server>, _: &Arc<Post>) -> anyhow::Result<()> {
        anyhow::ensure!(self.0.is_empty(), "metrics-port is not supported");
        Ok(())
    }
}
