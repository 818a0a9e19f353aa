//! The HTTP routes on `metrics-port`: Prometheus metrics, liveness and readiness.
//!
//! One thread of its own serves them. It reads what the server keeps for INFO anyway, and asks the
//! cores for their counters by letter, so a command costs the same whether or not anyone scrapes.

mod activity;
mod backups;
mod cores;
mod durability;
mod health;
mod http;
mod page;
mod replication;

use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use cores::Cores;
use http::{Response, Status};
use page::Page;

use crate::front::Post;
use crate::server::Server;

pub fn start(server: &Arc<Server>, post: &Arc<Post>) -> anyhow::Result<()> {
    if server.configuration.get().metrics_port == 0 {
        return Ok(());
    }
    let (server, cores) = (server.clone(), Cores::new(post.clone(), server.hub.shard_count()));
    let life =
        move || http::serve(&server.listeners, |path, since| route(&server, &cores, path, since));
    let thread = std::thread::Builder::new().name("metrics".to_owned()).spawn(life);
    thread.map(drop).context("cannot start a thread")
}

/// `None` while the cores have yet to answer a request that came at `since`.
fn route(server: &Server, cores: &Cores, path: &str, since: Instant) -> Option<Response> {
    let verdict = |trouble: Option<String>| match trouble {
        None => Response::text(Status::Ok, "ok"),
        Some(reason) => Response::text(Status::Unavailable, &reason),
    };
    Some(match path {
        "/livez" => verdict(health::why_dead(server, &cores.heard_since(since)?)),
        "/readyz" => verdict(health::why_unready(server, &cores.heard_since(since)?)),
        "/metrics" => {
            let (cores, mut page) = (cores.heard_since(since)?, Page::default());
            let shards = server.hub.reports();
            activity::write(server, &cores, &shards, &mut page);
            durability::write(server, &shards, &mut page);
            backups::write(server, &mut page);
            replication::write(server, &mut page);
            Response { status: Status::Ok, content_type: page::CONTENT_TYPE, body: page.text() }
        }
        _ => Response::text(Status::NotFound, "the routes are /metrics, /livez and /readyz"),
    })
}
