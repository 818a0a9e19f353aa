//! Merges a log's segments into one ordinary command stream, in the order of commit.

use shardkeep_resp::Args;

use crate::{
    Body, BodyReader, Damage, Effect, GenerationReader, LogDir, LogError, Origin, Survey, Unit,
};

/// One command of a ticket.
struct Slot {
    origin: Origin,
    /// Orders the commands of one position around those for the whole keyspace, which have odd ones.
    phase: u32,
    index: usize,
}

/// Merges the frames of one ticket at a time.
#[derive(Default)]
pub struct Merger {
    bodies: BodyReader,
    slots: Vec<Slot>,
    unit: Unit,
}

/// Gives `visit` all that follows the base in the good part of a log.
pub fn merge<E: From<LogError>>(
    dir: &LogDir,
    survey: &Survey,
    mut visit: impl FnMut(&Unit) -> Result<(), E>,
) -> Result<(), E> {
    let mut merger = Merger::default();
    for kept in survey.kept.iter().filter(|kept| kept.last > kept.after) {
        let mut reader = GenerationReader::open(dir, &kept.entry, kept.after)?;
        for _ in kept.after.0..kept.last.0 {
            let header = reader.ticket().ok_or_else(|| {
                LogError::damaged(&dir.manifest_path(), 0, Damage::ChangedMeanwhile)
            })?;
            for (segment, _, body) in reader.frames() {
                let damaged = |damage| LogError::damaged(segment.path(), segment.offset(), damage);
                merger.add_frame(body).map_err(damaged)?;
            }
            merger.finish_ticket(header.time_ms, &mut visit)?;
            reader.advance().map_err(LogError::from)?;
        }
    }
    Ok(())
}

fn is_for_whole_keyspace(args: Args<'_>) -> bool {
    [&b"flushall"[..], b"flushdb", b"swapdb"].iter().any(|name| args[0].eq_ignore_ascii_case(name))
}

/// Takes in the effects of one frame.
fn collector<'m>(
    slots: &'m mut Vec<Slot>,
    unit: &'m mut Unit,
) -> impl FnMut(Effect<'_>) -> Result<(), Damage> + 'm {
    let (mut position, mut next_phase) = (None, 0);
    move |effect| {
        if position.replace(effect.origin.position) != Some(effect.origin.position) {
            next_phase = 0;
        }
        let step = u32::from(is_for_whole_keyspace(effect.args));
        let index = unit.stock.push(effect.args);
        slots.push(Slot { origin: effect.origin, phase: next_phase + step, index });
        next_phase += 2 * step;
        Ok(())
    }
}

impl Merger {
    pub fn add_frame(&mut self, body: &[u8]) -> Result<(), Damage> {
        self.bodies.for_each(body, collector(&mut self.slots, &mut self.unit))
    }

    /// Its long commands stay shared.
    pub fn add_body(&mut self, body: &Body) -> Result<(), Damage> {
        self.bodies.for_each_in(body, collector(&mut self.slots, &mut self.unit))
    }

    /// Gives `visit` what the frames added since the last call did, in order.
    pub fn finish_ticket<E>(
        &mut self,
        time_ms: i64,
        visit: &mut impl FnMut(&Unit) -> Result<(), E>,
    ) -> Result<(), E> {
        let place = |slot: &Slot| (slot.origin.position, slot.phase);
        let first_call = |slot: &Slot| slot.origin.transaction.unwrap_or(slot.origin.position.call);
        self.slots.sort_by_key(place);
        self.slots.dedup_by(|a, b| a.phase % 2 == 1 && place(a) == place(b));
        for group in self.slots.chunk_by(|a, b| first_call(a) == first_call(b)) {
            self.unit.chosen.clear();
            self.unit.time_ms = Some(time_ms);
            self.unit.is_transaction = group.len() > 1 || group[0].origin.transaction.is_some();
            self.unit.chosen.extend(group.iter().map(|slot| (slot.origin.db, slot.index)));
            visit(&self.unit)?;
        }
        self.slots.clear();
        self.unit.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{FrameBody, Position};

    fn frame(effects: &[(u32, Option<u32>, &str)]) -> Vec<u8> {
        let mut body = FrameBody::default();
        for &(call, transaction, name) in effects {
            let origin = Origin { db: 0, position: Position { call, step: 0 }, transaction };
            body.push(origin, &[name.as_bytes()]);
        }
        body.take(Vec::new())
    }

    #[test]
    fn shards_interleave_by_position_and_a_flush_comes_once() {
        let frames = [
            frame(&[(1, None, "b"), (2, None, "FLUSHDB"), (2, None, "d"), (5, Some(3), "f")]),
            frame(&[(0, None, "a"), (2, None, "c"), (2, None, "FLUSHDB"), (4, Some(3), "e")]),
        ];
        let (mut merger, mut units) = (Merger::default(), Vec::new());
        frames.iter().for_each(|body| merger.add_frame(body).unwrap());
        let mut note = |unit: &Unit| {
            let names = unit.commands().map(|(_, args)| args[0].escape_ascii().to_string());
            units.push(names.collect::<Vec<_>>().join(" "));
            Ok::<_, ()>(())
        };
        merger.finish_ticket(0, &mut note).unwrap();
        assert_eq!(units, ["a", "b", "c FLUSHDB d", "e f"]);
    }
}
