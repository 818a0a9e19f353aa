//! Merges each committed ticket's frames into the stream.

use std::convert::Infallible;

use shardkeep_aof::{Merger, Unit};
use shardkeep_engine::Fed;
use shardkeep_resp::put_command;

const KEPT_BYTES: usize = 1 << 20;

/// What one ticket adds to the stream.
pub enum Encoded<'a> {
    Bytes(&'a [u8]),
    /// The snapshot with this number holds the stream up to here.
    Cut(u64),
}

#[derive(Default)]
pub struct Encoder {
    merger: Merger,
    encoded: Vec<u8>,
    /// The database that the stream has selected, if every replica knows that.
    selected: Option<u32>,
}

impl Encoder {
    /// Takes the tickets in their order.
    pub fn encode<'a>(&'a mut self, fed: &'a Fed) -> Encoded<'a> {
        match fed {
            Fed::Effects(bodies) => Encoded::Bytes(self.merge(bodies)),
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
        if self.encoded.capacity() > 4 * KEPT_BYTES {
            (self.encoded, self.merger) = (Vec::with_capacity(KEPT_BYTES), Merger::default());
        }
    }

    fn merge(&mut self, bodies: &[Vec<u8>]) -> &[u8] {
        let Self { merger, encoded, selected } = self;
        encoded.clear();
        bodies.iter().for_each(|body| merger.add_frame(body).expect("a shard has just made it"));
        let Ok(()) = merger.finish_ticket(0, &mut |unit| {
            put_unit(unit, selected, encoded);
            Ok::<_, Infallible>(())
        });
        encoded
    }
}

fn put_unit(unit: &Unit, selected: &mut Option<u32>, out: &mut Vec<u8>) {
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
