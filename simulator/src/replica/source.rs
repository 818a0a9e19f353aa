//! The primary's end of the link: its feeder and its backlog, for one life.

use shardkeep_engine::Ticket;
use shardkeep_replication::{Encoded, Encoder};
use shardkeep_resp::put_command;

use crate::machine::Machine;

/// When the stream ended at `offset`, it held the data of some ticket between these.
struct Mark {
    offset: usize,
    from: Ticket,
    to: Ticket,
}

#[derive(Default)]
pub struct Source {
    encoder: Encoder,
    /// The whole stream. The backlog is what follows `backlog_start`.
    pub stream: Vec<u8>,
    pub backlog_start: usize,
    /// How many snapshots replicas have asked for.
    pub transfers: u64,
    /// The number of the newest one whose cut has come by, and its offset.
    pub last_cut: Option<(u64, usize)>,
    marks: Vec<Mark>,
}

impl Source {
    /// A turn of the feeder. `committed` is some ticket that has.
    pub fn feed(&mut self, primary: &Machine, committed: Ticket) {
        for fed in primary.hub.take_feed() {
            match self.encoder.encode(&fed) {
                Encoded::Bytes(bytes) => self.stream.extend_from_slice(bytes),
                Encoded::Spliced(bytes, splices) => splices
                    .stretches(bytes)
                    .for_each(|it| self.stream.extend_from_slice(it.bytes())),
                Encoded::Cut(number) => self.last_cut = Some((number, self.stream.len())),
            }
            primary.hub.feed_passed_on(fed.len_bytes());
        }
        let (offset, to) = (self.stream.len(), primary.newest_ticket());
        self.marks.push(Mark { offset, from: committed, to });
    }

    /// Adds what a primary says by itself.
    pub fn speak(&mut self, words: &[&[u8]]) {
        put_command(&mut self.stream, words);
    }

    /// The tickets between which a replica's data must be, once it has come to `offset`.
    pub fn tickets_at(&self, offset: usize) -> (Ticket, Ticket) {
        let (before, after) =
            self.marks.split_at(self.marks.partition_point(|it| it.offset <= offset));
        let to = after.first().or(before.last()).expect("a cut has come by").to;
        (before.last().map_or_else(Ticket::default, |mark| mark.from), to)
    }
}
