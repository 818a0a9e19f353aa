//! Merges each committed ticket's frames into the stream.

use std::convert::Infallible;

use shardkeep_aof::{Damage, Merger, Unit};
use shardkeep_engine::Fed;
use shardkeep_resp::{Splices, put_command};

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
        match fed {
            Fed::Effects(bodies) => {
                self.merge(|merger| bodies.iter().try_for_each(|body| merger.add_frame(body)))
            }
            Fed::LongEffects(bodies) => {
                self.merge(|merger| bodies.iter().try_for_each(|body| merger.add_body(body)))
            }
            Fed::Relayed(bytes) => Encoded::Bytes(bytes),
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

    fn merge(&mut self, add_frames: impl FnOnce(&mut Merger) -> Result<(), Damage>) -> Encoded<'_> {
        let Self { merger, encoded, splices, selected } = self;
        encoded.clear();
        *splices = Splices::default();
        add_frames(merger).expect("a shard has just made them");
        let Ok(()) = merger.finish_ticket(0, &mut |unit| {
            put_unit(unit, selected, encoded, splices);
            Ok::<_, Infallible>(())
        });
        if splices.is_empty() {
            Encoded::Bytes(encoded)
        } else {
            Encoded::Spliced(encoded, splices)
        }
    }
}

fn put_unit(unit: &Unit, selected: &mut Option<u32>, out: &mut Vec<u8>, splices: &mut Splices) {
    let is_transaction = unit.is_transaction && unit.commands().nth(1).is_some();
    if is_transaction {
        put_command(out, &[b"MULTI"]);
    }
    for (db, args) in unit.commands() {
        if selected.replace(db) != Some(db) {
            put_command(out, &[b"SELECT", db.to_string().as_bytes()]);
        }
        match args.buffer() {
            Some(buffer) => splices.add(out.len(), buffer.clone()),
            None => out.extend_from_slice(args.encoded()),
        }
    }
    if is_transaction {
        put_command(out, &[b"EXEC"]);
    }
}
