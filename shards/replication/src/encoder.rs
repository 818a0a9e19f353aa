//! Merges each committed ticket's frames into the stream.

use std::convert::Infallible;

use shardkeep_aof::{Damage, Merger, Unit};
use shardkeep_engine::Fed;
use shardkeep_resp::{Splices, put_command};

use crate::Novelty;

const KEPT_BYTES: usize = 1 << 20;

/// What one ticket adds to the stream.
pub enum Encoded<'a> {
    Bytes(&'a [u8]),
    /// Likewise, with long commands that are shared.
    Spliced(&'a [u8], &'a Splices),
    /// The snapshot with this number holds the stream up to here.
    Cut(u64),
}

#[derive(Default)]
pub struct Encoder {
    merger: Merger,
    encoded: Vec<u8>,
    splices: Splices,
    /// The database that the stream has selected, if every replica knows that.
    selected: Option<u32>,
}

impl Encoder {
    /// Takes the tickets in their order.
    pub fn encode<'a>(&'a mut self, fed: &'a Fed) -> Encoded<'a> {
        self.encode_noting(fed, &mut Vec::new())
    }

    /// Also adds to `novelties` those that it has, with their places among its bytes.
    pub fn encode_noting<'a>(
        &'a mut self,
        fed: &'a Fed,
        novelties: &mut Vec<Novelty>,
    ) -> Encoded<'a> {
        match fed {
            Fed::Effects(bodies) => self.merge(novelties, |merger| {
                bodies.iter().try_for_each(|body| merger.add_frame(body))
            }),
            Fed::LongEffects(bodies) => self.merge(novelties, |merger| {
                bodies.iter().try_for_each(|body| merger.add_body(body))
            }),
            Fed::Relayed(bytes) => {
                Novelty::all_in(bytes, novelties);
                Encoded::Bytes(bytes)
            }
            Fed::Cut(number) => {
                self.forget_selection();
                Encoded::Cut(*number)
            }
        }
    }

    /// Makes the next command name its database, for replicas that may not know it.
    pub fn forget_selection(&mut self) {
        self.selected = None;
    }

    /// Gives back the memory that a very large ticket took.
    pub fn shrink(&mut self) {
        self.splices = Splices::default();
        if self.encoded.capacity() > 4 * KEPT_BYTES {
            (self.encoded, self.merger) = (Vec::with_capacity(KEPT_BYTES), Merger::default());
        }
    }

    fn merge(
        &mut self,
        novelties: &mut Vec<Novelty>,
        add_frames: impl FnOnce(&mut Merger) -> Result<(), Damage>,
    ) -> Encoded<'_> {
        let Self { merger, encoded, splices, selected } = self;
        encoded.clear();
        *splices = Splices::default();
        add_frames(merger).expect("a shard has just made them");
        let mut out = Output { bytes: encoded, splices, spliced_bytes: 0, novelties };
        let Ok(()) = merger.finish_ticket(0, &mut |unit| {
            out.put_unit(unit, selected);
            Ok::<_, Infallible>(())
        });
        if splices.is_empty() {
            Encoded::Bytes(encoded)
        } else {
            Encoded::Spliced(encoded, splices)
        }
    }
}

struct Output<'a> {
    bytes: &'a mut Vec<u8>,
    splices: &'a mut Splices,
    spliced_bytes: usize,
    novelties: &'a mut Vec<Novelty>,
}

impl Output<'_> {
    fn put_unit(&mut self, unit: &Unit, selected: &mut Option<u32>) {
        let out = &mut *self.bytes;
        let is_transaction = unit.is_transaction && unit.commands().nth(1).is_some();
        if is_transaction {
            put_command(out, &[b"MULTI"]);
        }
        for (db, args) in unit.commands() {
            if selected.replace(db) != Some(db) {
                put_command(out, &[b"SELECT", db.to_string().as_bytes()]);
            }
            let novelty = Novelty::of(args, out.len() + self.spliced_bytes);
            self.novelties.extend(novelty.map(|novelty| novelty.padded(out)));
            match args.buffer() {
                Some(buffer) => {
                    self.splices.add(out.len(), buffer.clone());
                    self.spliced_bytes += buffer.len();
                }
                None => out.extend_from_slice(args.encoded()),
            }
        }
        if is_transaction {
            put_command(out, &[b"EXEC"]);
        }
    }
}
