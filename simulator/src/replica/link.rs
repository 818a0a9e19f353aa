//! A replica's link, for one life of the replica: the full sync, the stream, and what follows a
//! break. It does in steps what the server's link thread does between its waits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use fastrand::Rng;
use shardkeep_disk::File;
use shardkeep_keeper::load::{DumpOptions, Loader, Progress};
use shardkeep_keeper::{Answer, InTurn, Parcel, Refusal, Request};
use shardkeep_replication::{Decoder, Encoded, Encoder, Relayed};

use super::Primary;
use super::sightings::Moment;
use crate::machine::Machine;
use crate::{Failure, Tally};

type Awaited = Receiver<Result<Answer, Refusal>>;

/// Where a replica's data stands in the stream of one of the primary's lives.
#[derive(Clone, Copy)]
struct Place {
    life: usize,
    offset: usize,
    db: u32,
}

/// The data is the primary's of some moment between these.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub from: Moment,
    pub to: Moment,
}

enum Stage {
    Down,
    Transferring {
        number: u64,
        file: Parcel<Arc<dyn File>>,
        answer: Awaited,
        is_written: bool,
    },
    /// The data is loaded, and the keeper is putting it in place.
    Replacing {
        place: Place,
        span: Span,
        answer: Awaited,
    },
    Up {
        received: Vec<u8>,
        sent: usize,
    },
}

pub struct Link {
    stage: Stage,
    decoder: Decoder,
    submitted: VecDeque<(Relayed, Span)>,
    /// As of the last commit. There is none before the first full sync.
    place: Option<Place>,
    /// What a read that is sent now may show.
    pub shown: Span,
    /// The oldest that the log may hold after `kill -9`, and after a power cut.
    pub written: Moment,
    pub synced: Moment,
    /// The newest that it may hold.
    pub newest: Moment,
    is_always: bool,
}

impl Link {
    pub fn new(recovered: Span, is_always: bool) -> Self {
        Self {
            stage: Stage::Down,
            decoder: Decoder::new(0, 1),
            submitted: VecDeque::new(),
            place: None,
            shown: recovered,
            written: recovered.from,
            synced: recovered.from,
            newest: recovered.to,
            is_always,
        }
    }

    pub fn is_down(&self) -> bool {
        matches!(self.stage, Stage::Down)
    }

    pub fn is_replacing(&self) -> bool {
        matches!(self.stage, Stage::Replacing { .. })
    }

    /// Whether it waits for a snapshot.
    pub fn awaits_primary(&self) -> bool {
        matches!(self.stage, Stage::Transferring { .. })
    }

    /// Whether all of a stream of this length has committed.
    pub fn has_applied(&self, len: usize) -> bool {
        matches!(self.stage, Stage::Up { .. }) && self.place.is_some_and(|it| it.offset == len)
    }

    /// What is submitted still commits, and a keeper that has the new data goes on with it.
    pub fn cut(&mut self, tally: &mut Tally) {
        if let Stage::Up { received, .. } = &self.stage {
            tally.torn_links += u64::from(!received.is_empty());
        }
        if !self.is_replacing() {
            self.stage = Stage::Down;
        }
    }

    /// PSYNC. It waits until the replica's own stream has all that was submitted.
    pub fn connect(
        &mut self,
        replica: &Machine,
        primary: &mut Primary,
        life: usize,
        random: &mut Rng,
        tally: &mut Tally,
    ) {
        if !self.is_down() || !self.submitted.is_empty() || !replica.hub.is_feed_idle() {
            return;
        }
        let (source, known) = (&mut *primary.source, self.place.filter(|place| place.life == life));
        if let Some(Place { offset, db, .. }) = known.filter(|it| it.offset >= source.backlog_start)
        {
            tally.resumed_links += 1;
            self.go_up(replica, offset, db, random);
            return;
        }
        tally.outrun_backlogs += u64::from(known.is_some());
        source.transfers += 1;
        primary.machine.hub.set_feeding(true);
        let (number, file) = (source.transfers, Parcel::new(None));
        let answer = primary.machine.ask_keeper(Request::Transfer { number, file: file.clone() });
        self.stage = Stage::Transferring { number, file, answer, is_written: false };
    }

    fn go_up(&mut self, replica: &Machine, offset: usize, db: u32, random: &mut Rng) {
        replica.hub.set_relayed_db(db);
        self.decoder = Decoder::new(db, 1 << random.u8(5..14));
        self.stage = Stage::Up { received: Vec::new(), sent: offset };
    }

    /// Takes what the primary has: its snapshot once that is whole, or up to `most_bytes` of its
    /// stream.
    pub fn receive(
        &mut self,
        replica: &Machine,
        primary: &Primary,
        life: usize,
        most_bytes: usize,
        tally: &mut Tally,
    ) -> Result<(), Failure> {
        let (hub, source) = (&replica.hub, &*primary.source);
        let span_at = |offset| {
            let (from, to) = source.tickets_at(offset);
            Span { from: Moment { life, ticket: from }, to: Moment { life, ticket: to } }
        };
        match &mut self.stage {
            Stage::Transferring { number, file, answer, is_written } => {
                match answer.try_recv() {
                    Ok(Ok(_)) => *is_written = true,
                    Ok(Err(_)) => {
                        self.stage = Stage::Down;
                        return Ok(());
                    }
                    Err(_) => {}
                }
                let cut = source.last_cut.filter(|(cut, _)| cut == number && *is_written);
                let Some((_, offset)) = cut else { return Ok(()) };
                let file = file.take().expect("it is written");
                let (answer, db) = begin_replacing(replica, file)?;
                let (place, span) = (Place { life, offset, db }, span_at(offset));
                (self.stage, self.newest) = (Stage::Replacing { place, span, answer }, span.to);
            }
            Stage::Up { received, sent } => {
                let bytes = &source.stream[*sent..];
                received.extend_from_slice(&bytes[..bytes.len().min(most_bytes)]);
                *sent += bytes.len().min(most_bytes);
                while !hub.has_log_fault()
                    && !hub.writers_must_wait()
                    && self.decoder.parse(hub, received)?
                {
                    let batch = self.decoder.submit(hub, received);
                    received.drain(..batch.len_bytes);
                    self.shown = span_at(*sent - received.len());
                    self.newest = self.newest.max(self.shown.to);
                    self.submitted.push_back((batch, self.shown));
                    tally.relayed_batches += 1;
                }
            }
            Stage::Down | Stage::Replacing { .. } => {}
        }
        Ok(())
    }

    /// After a turn of the keeper.
    pub fn read_answer(
        &mut self,
        replica: &Machine,
        life: usize,
        random: &mut Rng,
        tally: &mut Tally,
    ) {
        let Stage::Replacing { place, span, ref answer } = self.stage else { return };
        let Ok(result) = answer.try_recv() else { return };
        self.stage = Stage::Down;
        if result.is_ok() && !replica.disk.is_dead() {
            tally.full_syncs += 1;
            (self.place, self.shown) = (Some(place), span);
            (self.written, self.synced) = (span.from, span.from);
            if place.life == life {
                self.go_up(replica, place.offset, place.db, random);
            }
        }
    }

    /// Checks the replies of the batches that have committed.
    pub fn finish_batches(&mut self, replica: &Machine) -> Result<(), Failure> {
        while let Some((batch, span)) =
            self.submitted.pop_front_if(|(it, _)| it.is_ready(&replica.hub))
        {
            self.place.as_mut().expect("it has had a full sync").db = batch.db;
            self.decoder.finish(batch)?;
            self.written = span.from;
            if self.is_always {
                self.synced = span.from;
            }
        }
        Ok(())
    }

    /// A turn of the replica's own feeder, which gives the offset that it resumes from.
    pub fn feed(&mut self, replica: &Machine) {
        for fed in replica.hub.take_feed() {
            if let (Encoded::Bytes(bytes), Some(place)) =
                (Encoder::default().encode(&fed), &mut self.place)
            {
                place.offset += bytes.len();
            }
            replica.hub.feed_passed_on(fed.len_bytes());
        }
    }
}

/// Loads a snapshot beside the old data, and hands it to the keeper. Also returns the database that
/// the stream starts in.
fn begin_replacing(replica: &Machine, file: Arc<dyn File>) -> Result<(Awaited, u32), Failure> {
    let (hub, progress) = (&replica.hub, Progress::default());
    let mut loader =
        Loader::new(&InTurn, &progress, &hub.settings(), hub.clock_ms(), hub.shard_count());
    let options =
        DumpOptions { keep_expired: true, verify_checksum: true, skip_module_data: false };
    loader.load_dump(file, options)?;
    let db = loader.stream_db();
    let keyspaces = loader.finish(hub.shard_count()).into_iter().map(|it| it.keyspace).collect();
    Ok((replica.ask_keeper(Request::Replace(Parcel::new(Some(keyspaces)))), db))
}
