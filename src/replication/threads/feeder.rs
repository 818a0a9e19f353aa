//! Appends each committed ticket to the stream, and keeps the backlog within its bounds.

use std::time::{Duration, Instant};

use shardkeep_config::Config;
use shardkeep_engine::{Environment, Fed, Listener};
use shardkeep_replication::{Encoded, Encoder, Novelty};
use shardkeep_resp::{SHARED_BYTES, Stretch};

use crate::replication::state::State;
use crate::server::Server;

const TICK: Duration = Duration::from_millis(100);

struct Feeder<'a> {
    server: &'a Server,
    encoder: Encoder,
    novelties: Vec<Novelty>,
    breaks: u64,
    last_ping: Instant,
    last_needed: Instant,
}

/// The life of the feeder.
pub fn feed(server: &Server) {
    let mut feeder = Feeder {
        server,
        encoder: Encoder::default(),
        novelties: Vec::new(),
        breaks: 0,
        last_ping: Instant::now(),
        last_needed: Instant::now(),
    };
    loop {
        server.host.feeder_bell.wait(TICK);
        feeder.turn();
    }
}

fn record<'a>(
    server: &Server,
    novelties: &[Novelty],
    stretches: impl IntoIterator<Item = Stretch<'a>>,
) {
    let mut state = server.replication.lock();
    if state.is_recording {
        state.backlog.note(novelties.iter().cloned());
        for stretch in stretches {
            match stretch {
                Stretch::Plain(bytes) => state.backlog.append(bytes),
                Stretch::Shared(bytes) => state.backlog.append_shared(bytes.clone()),
            }
        }
        state.last_write_offset = state.offset();
    }
}

impl Feeder<'_> {
    fn turn(&mut self) {
        let Server { hub, replication, configuration, host, .. } = self.server;
        // The goals come first, so that the feed has all that they are about.
        let goals = std::mem::take(&mut replication.lock().goals);
        let (feed, breaks) = (hub.take_feed(), replication.lock().breaks);
        if std::mem::replace(&mut self.breaks, breaks) != breaks {
            self.encoder.forget_selection();
        }
        let has_cut = feed.iter().any(|fed| matches!(fed, Fed::Cut(_)));
        feed.into_iter().for_each(|fed| self.pass_on(fed));

        let (config, mut state) = (configuration.get(), replication.lock());
        goals.iter().for_each(|goal| goal.set(state.last_write_offset));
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
        let (len_bytes, novelties) = (fed.len_bytes(), &mut self.novelties);
        novelties.clear();
        match fed {
            Fed::Relayed(bytes) if bytes.len() >= SHARED_BYTES => {
                Novelty::all_in(&bytes, novelties);
                record(self.server, novelties, [Stretch::Shared(&bytes.into())])
            }
            fed => match self.encoder.encode_noting(&fed, novelties) {
                Encoded::Bytes(bytes) => record(self.server, novelties, [Stretch::Plain(bytes)]),
                Encoded::Spliced(bytes, splices) => {
                    record(self.server, novelties, splices.stretches(bytes))
                }
                Encoded::Cut(number) => self.server.replication.lock().note_cut(number),
            },
        }
        self.encoder.shrink();
        self.server.hub.feed_passed_on(len_bytes);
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
