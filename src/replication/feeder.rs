//! Merges each committed ticket's frames into the stream, and keeps the backlog within its bounds.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use shardkeep_aof::{Merger, Unit};
use shardkeep_config::Config;
use shardkeep_engine::{Environment, Fed, Listener};
use shardkeep_resp::put_command;

use crate::server::Server;
use crate::server::replication::State;

const TICK: Duration = Duration::from_millis(100);
const KEPT_BYTES: usize = 1 << 20;

struct Feeder<'a> {
    server: &'a Server,
    merger: Merger,
    encoded: Vec<u8>,
    /// The database that the stream has selected, if every replica knows that.
    selected: Option<u32>,
    breaks: u64,
    last_ping: Instant,
    last_needed: Instant,
}

/// The life of the feeder.
pub fn feed(server: &Server) {
    let mut feeder = Feeder {
        server,
        merger: Merger::default(),
        encoded: Vec::new(),
        selected: None,
        breaks: 0,
        last_ping: Instant::now(),
        last_needed: Instant::now(),
    };
    loop {
        server.host.feeder_bell.wait(TICK);
        feeder.turn();
    }
}

impl Feeder<'_> {
    fn turn(&mut self) {
        let Server { hub, replication, configuration, host, .. } = self.server;
        // The goals come first, so that the feed has all that they are about.
        let goals = std::mem::take(&mut replication.lock().goals);
        let (feed, breaks) = (hub.take_feed(), replication.lock().breaks);
        if std::mem::replace(&mut self.breaks, breaks) != breaks {
            self.selected = None;
        }
        let has_cut = feed.iter().any(|fed| matches!(fed, Fed::Cut(_)));
        feed.into_iter().for_each(|fed| self.pass_on(fed));

        let (config, mut state) = (configuration.get(), replication.lock());
        goals.iter().for_each(|goal| _ = goal.set(state.last_write_offset));
        self.speak(&mut state, &config, !goals.is_empty());
        self.trim(&mut state, &config);
        let online = || state.replicas.iter().filter(|replica| replica.is_online());
        let good = online().filter(|it| it.lag_seconds() <= config.min_replicas_max_lag_seconds);
        replication.set_good_replicas(good.count());
        for replica in online().filter(|replica| replica.next < Some(state.offset())) {
            host.ring(Listener::Core(replica.client.core));
        }
        if has_cut || !goals.is_empty() {
            hub.ring_cores();
        }
    }

    fn pass_on(&mut self, fed: Fed) {
        let bytes = match &fed {
            Fed::Effects(bodies) => {
                self.merge(bodies);
                &self.encoded
            }
            Fed::Relayed(bytes) => bytes,
            Fed::Cut(number) => {
                self.selected = None;
                return self.server.replication.lock().note_cut(*number);
            }
        };
        let mut state = self.server.replication.lock();
        if state.is_recording {
            state.backlog.append(bytes);
            state.last_write_offset = state.offset();
        }
        drop(state);
        self.server.hub.feed_passed_on(fed.len_bytes());
        if self.encoded.capacity() > 4 * KEPT_BYTES {
            (self.encoded, self.merger) = (Vec::with_capacity(KEPT_BYTES), Merger::default());
        }
    }

    fn merge(&mut self, bodies: &[Vec<u8>]) {
        let Self { merger, encoded, selected, .. } = self;
        encoded.clear();
        bodies.iter().for_each(|body| merger.add_frame(body).expect("a shard has just made it"));
        let Ok(()) = merger.finish_ticket(0, &mut |unit| {
            encode(unit, selected, encoded);
            Ok::<_, Infallible>(())
        });
    }

    /// What a primary says by itself. A replica only repeats its primary.
    fn speak(&mut self, state: &mut State, config: &Config, wants_acks: bool) {
        if state.upstream.is_some() || state.failover.is_some() || state.replicas.is_empty() {
            self.last_ping = Instant::now();
            return;
        }
        if self.last_ping.elapsed().as_secs() >= config.repl_ping_period_seconds {
            self.last_ping = Instant::now();
            state.backlog.append(b"*1\r\n$4\r\nPING\r\n");
        }
        if wants_acks {
            state.backlog.append(b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n");
        }
    }

    fn trim(&mut self, state: &mut State, config: &Config) {
        let (hub, end, size) = (&self.server.hub, state.offset(), config.repl_backlog_size_bytes);
        state.replicas.retain_mut(|replica| {
            let is_slow = replica.exceeds(&config.client_output_buffer_limit.replica, end, size);
            if is_slow {
                tracing::warn!(
                    "Dropping replica {}: what it has not read exceeds client-output-buffer-limit",
                    replica.address
                );
            }
            !is_slow
        });
        let needed = state.replicas.iter().filter_map(|replica| replica.next);
        state.backlog.forget_before(needed.fold(end.saturating_sub(size), u64::min));
        hub.set_replica_buffer_bytes(state.backlog.len_bytes().saturating_sub(size) as usize);

        let ttl_seconds = config.repl_backlog_ttl_seconds;
        if !state.is_recording || !state.replicas.is_empty() || state.upstream.is_some() {
            self.last_needed = Instant::now();
        } else if ttl_seconds > 0 && self.last_needed.elapsed().as_secs() >= ttl_seconds {
            tracing::info!("Freeing the backlog, after {ttl_seconds} seconds without a replica");
            hub.set_feeding(false);
            state.restart(None, end);
        }
    }
}

fn encode(unit: &Unit, selected: &mut Option<u32>, out: &mut Vec<u8>) {
    let is_transaction = unit.is_transaction && unit.commands().nth(1).is_some();
    for (place, (db, args)) in unit.commands().enumerate() {
        if selected.replace(db) != Some(db) {
            put_command(out, &[b"SELECT", db.to_string().as_bytes()]);
        }
        if is_transaction && place == 0 {
            put_command(out, &[b"MULTI"]);
        }
        out.extend_from_slice(args.encoded());
    }
    if is_transaction {
        put_command(out, &[b"EXEC"]);
    }
}
