//! Just enough of an HTTP server: GET and HEAD, one request a connection, all on one thread.
//!
//! No socket is ever waited for alone. There is a fixed number of places, and a newcomer takes that
//! of the oldest connection that is waiting for its client, so slow clients cannot keep others out.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::Socket;

use crate::server::{Audience, Listeners, Watch};

/// These come out of the descriptors that `maxclients` leaves to the process.
const MOST_CONNECTIONS: usize = 16;
const MOST_REQUEST_BYTES: usize = 8192;
const MOST_HEADERS: usize = 100;
const LIFETIME: Duration = Duration::from_secs(10);
/// How often a route that had no answer yet is tried again.
const RETRY_MS: u16 = 2;
const EXPIRY_CHECK_MS: u16 = 1000;
const OUT_OF_FILES_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Status {
    Ok,
    BadRequest,
    NotFound,
    WrongMethod,
    TooLarge,
    Unavailable,
}

pub struct Response {
    pub status: Status,
    pub content_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn text(status: Status, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    fn into_stage(self, has_body: bool) -> Stage {
        let status = match self.status {
            Status::Ok => "200 OK",
            Status::BadRequest => "400 Bad Request",
            Status::NotFound => "404 Not Found",
            Status::WrongMethod => "405 Method Not Allowed",
            Status::TooLarge => "431 Request Header Fields Too Large",
            Status::Unavailable => "503 Service Unavailable",
        };
        let text = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
             Cache-Control: no-store\r\nConnection: close\r\n\r\n{}",
            self.content_type,
            self.body.len(),
            if has_body { &self.body } else { "" },
        );
        Stage::Writing { bytes: text.into_bytes(), sent: 0 }
    }
}

enum Stage {
    Reading(Vec<u8>),
    Routing {
        path: String,
        has_body: bool,
        since: Instant,
    },
    Writing {
        bytes: Vec<u8>,
        sent: usize,
    },
    /// Closing with input unread would reset the connection, and could lose the response.
    Draining,
}

struct Connection {
    stream: TcpStream,
    opened: Instant,
    stage: Stage,
}

/// `route` gets a path and when it was asked for. It must not wait, and is tried until it answers.
pub fn serve(listeners: &Listeners, route: impl Fn(&str, Instant) -> Option<Response>) {
    let mut connections = Vec::new();
    loop {
        let watch = listeners.watch(Audience::Metrics);
        wait(&watch, &connections);
        if !watch.is_outdated() {
            watch.listeners.iter().for_each(|it| accept(&it.socket, &mut connections));
        }
        connections.retain_mut(|connection| {
            let is_open = connection.advance(&route).unwrap_or_else(|error| {
                matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
            });
            is_open && connection.opened.elapsed() < LIFETIME
        });
    }
}

fn has_room(connections: &[Connection]) -> bool {
    connections.len() < MOST_CONNECTIONS || connections.iter().any(|it| it.awaited().is_some())
}

fn wait(watch: &Watch, connections: &[Connection]) {
    let mut polled: Vec<_> = watch
        .descriptors()
        .filter(|_| has_room(connections))
        .chain(
            connections.iter().filter_map(|it| Some(PollFd::new(it.stream.as_fd(), it.awaited()?))),
        )
        .collect();
    let delay_ms =
        |it: &Connection| if it.awaited().is_some() { EXPIRY_CHECK_MS } else { RETRY_MS };
    // A failed poll only means that the sockets are tried in vain.
    _ = poll(&mut polled, PollTimeout::from(connections.iter().map(delay_ms).min()));
}

fn accept(listener: &Socket, connections: &mut Vec<Connection>) {
    if !has_room(connections) {
        return;
    }
    match listener.accept().and_then(|(socket, _)| socket.set_nonblocking(true).map(|()| socket)) {
        Ok(socket) => {
            if connections.len() == MOST_CONNECTIONS {
                let oldest = connections.iter().position(|it| it.awaited().is_some());
                connections.remove(oldest.expect("there is room"));
            }
            let stage = Stage::Reading(Vec::new());
            connections.push(Connection { stream: socket.into(), opened: Instant::now(), stage });
        }
        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
        Err(_) => std::thread::sleep(OUT_OF_FILES_PAUSE),
    }
}

impl Connection {
    /// What it needs of its client. `None` while the delay is the server's.
    fn awaited(&self) -> Option<PollFlags> {
        match self.stage {
            Stage::Reading(_) | Stage::Draining => Some(PollFlags::POLLIN),
            Stage::Routing { .. } => None,
            Stage::Writing { .. } => Some(PollFlags::POLLOUT),
        }
    }

    /// Returns whether the connection stays open.
    fn advance(&mut self, route: impl Fn(&str, Instant) -> Option<Response>) -> io::Result<bool> {
        let mut buffer = [0; MOST_REQUEST_BYTES];
        loop {
            self.stage = match &mut self.stage {
                Stage::Reading(request) => {
                    let count = self.stream.read(&mut buffer[request.len()..])?;
                    request.extend_from_slice(&buffer[request.len()..][..count]);
                    let Some(next) = parse(request) else { return Ok(count > 0) };
                    next
                }
                Stage::Routing { path, has_body, since } => {
                    let Some(response) = route(path, *since) else { return Ok(true) };
                    response.into_stage(*has_body)
                }
                Stage::Writing { bytes, sent } => {
                    *sent += self.stream.write(&bytes[*sent..])?;
                    if *sent < bytes.len() {
                        return Ok(true);
                    }
                    self.stream.shutdown(Shutdown::Write)?;
                    Stage::Draining
                }
                Stage::Draining => return Ok(self.stream.read(&mut buffer)? > 0),
            };
        }
    }
}

/// `None` if more must come.
fn parse(bytes: &[u8]) -> Option<Stage> {
    let refuse = |status, reason| Some(Response::text(status, reason).into_stage(true));
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < MOST_REQUEST_BYTES => None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            refuse(Status::TooLarge, "the request is too large")
        }
        Err(_) => refuse(Status::BadRequest, "this is the metrics port, which speaks HTTP/1"),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => {
            refuse(Status::WrongMethod, "only GET and HEAD are served")
        }
        Ok(_) => Some(Stage::Routing {
            path: request.path?.split('?').next()?.to_owned(),
            has_body: request.method == Some("GET"),
            since: Instant::now(),
        }),
    }
}
