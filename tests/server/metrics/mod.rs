//! The routes on `metrics-port`, and the real tools that read them.

mod figures;
mod health;
mod http;
mod tools;

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use shardkeep_testkit::{Server, wait_until};

use crate::support::{SHARDKEEP, Shards};

/// A port that stays reserved, since its server is never started.
struct Port(Server);

impl Port {
    fn reserve() -> Self {
        Self(Server::stopped(SHARDKEEP))
    }

    fn connect(&self) -> io::Result<TcpStream> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.0.port()))?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        Ok(stream)
    }

    fn wait_until_open(&self) {
        wait_until("the port is open", || self.connect().is_ok());
    }

    #[track_caller]
    fn send(&self, request: &[u8]) -> (u16, String) {
        let mut stream = self.connect().unwrap();
        stream.write_all(request).unwrap();
        response(stream)
    }

    #[track_caller]
    fn get(&self, path: &str) -> (u16, String) {
        self.send(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())
    }

    /// By name and labels, without the `shardkeep_` that they start with.
    #[track_caller]
    fn scrape(&self) -> BTreeMap<String, f64> {
        let (status, page) = self.get("/metrics");
        assert_eq!(status, 200, "{page}");
        let mut samples = BTreeMap::new();
        for line in page.lines().filter(|line| !line.starts_with('#')) {
            let (series, value) = line.trim_start_matches("shardkeep_").rsplit_once(' ').unwrap();
            let earlier = samples.insert(series.to_owned(), value.parse().unwrap());
            assert_eq!(earlier, None, "{series} is there twice");
        }
        samples
    }

    #[track_caller]
    fn wait_for(&self, series: &str, is_reached: impl Fn(f64) -> bool) {
        wait_until(series, || self.scrape().get(series).is_some_and(|value| is_reached(*value)));
    }
}

/// The status and the body.
#[track_caller]
fn response(mut stream: TcpStream) -> (u16, String) {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").expect("a whole response");
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}

fn start(shards: Shards, args: &[&str]) -> (Server, Port) {
    let port = Port::reserve();
    let server = shards.start(&[args, &["--metrics-port", &port.0.port().to_string()]].concat());
    (server, port)
}
