//! Finds the line, and the place on it, that a target means.

use std::collections::BTreeSet;

use shardkeep_aof::WriteTicket;

use super::replay::Stop;
use super::{Attempt, Failure, RestoreError, Target, spans_text, time_text};
use crate::timeline::Timeline;
use crate::{Doubt, Line, Piece, Point};

impl<'a> Attempt<'a> {
    pub(super) fn choose(&self, target: &Target) -> Result<(&'a Line, Stop), Failure> {
        match target {
            Target::Newest => Ok((self.newest()?, Stop::Never)),
            Target::Time(time_ms) => Ok(self.at_time(*time_ms)?),
            Target::BeforeLast(name) => self.before_last(name),
        }
    }

    fn newest(&self) -> Result<&'a Line, RestoreError> {
        let needs_target =
            |reason| RestoreError::NeedsTarget { reason, spans: spans_text(self.lines) };
        if let Some(Doubt { empty_start_ms, before, has_writes }) =
            self.sources.marks.doubt(self.lines)
        {
            let started =
                format!("the server started without data at {}", time_text(empty_start_ms));
            if has_writes {
                let end = time_text(before.last_ms());
                return Err(needs_target(format!(
                    "{started}, and has been written to since. The data from before that start \
                     ends at {end}, and any later span is the new data"
                )));
            }
            self.surroundings.say(&format!("Taking the data from before {started}"));
            return Ok(before);
        }
        let now_ms = self.sources.now_ms;
        let age =
            |line: &&Line| (self.sources.last_seen_ms(line), self.sources.is_servers_newest(line));
        let is_ahead = |line: &Line| line.ends_after(now_ms);
        let mut newest = self.lines.iter().max_by_key(age).ok_or(RestoreError::Nothing)?;
        if is_ahead(newest) && !self.lines.iter().all(is_ahead) {
            let own = self.lines.iter().rfind(|line| self.sources.is_servers_newest(line));
            newest = own.ok_or_else(|| {
                let time = time_text(newest.last_ms());
                needs_target(format!(
                    "a wrong clock has dated a backup {time}, so the newest is not known"
                ))
            })?;
        }
        if let Some(time_ms) = self.sources.catalogue.stranded_ms(self.lines) {
            let time = time_text(time_ms);
            self.surroundings
                .say(&format!("Warning: no snapshot leads to the writes up to {time}"));
        }
        Ok(newest)
    }

    /// Only the line that was last seen to be the server's counts. One that runs through the time
    /// as well may be a way around what really happened.
    fn at_time(&self, time_ms: i64) -> Result<(&'a Line, Stop), RestoreError> {
        let now_ms = self.sources.now_ms;
        let candidates = self.lines.iter().map(|line| {
            let timeline = Timeline::of(line, Some(now_ms));
            let moment = timeline.moment(time_ms, self.sources.end_of(line, &timeline), now_ms);
            // A time after the present is what a wrong clock read.
            let last_seen = if moment.is_some() && time_ms > now_ms {
                (time_ms, true)
            } else {
                line.last_seen(&timeline, time_ms)
            };
            (last_seen, moment, line)
        });
        let best = candidates.max_by_key(|(last_seen, moment, _)| (*last_seen, moment.is_some()));
        let stranded = self.sources.catalogue.stranded(self.lines);
        let stranded = stranded.iter().filter(|piece| piece.first_ms <= time_ms);
        let stranded_ms = stranded.map(|piece| piece.last_ms.min(time_ms)).max();
        match best {
            Some(((seen_ms, _), Some(moment), line)) if Some(seen_ms) >= stranded_ms => {
                if moment.is_repeated {
                    self.surroundings.say(
                        "Warning: the clock was set back, and showed this time twice. Taking the second",
                    );
                }
                Ok((line, Stop::After { moment, time_ms }))
            }
            _ => {
                Err(RestoreError::NotCovered { time_ms, reason: "", spans: spans_text(self.lines) })
            }
        }
    }

    fn before_last(&self, name: &str) -> Result<(&'a Line, Stop), Failure> {
        let mut visited = BTreeSet::new();
        for (_, line, piece) in self.pieces_by_time().iter().rev().filter(|it| visited.insert(it.2))
        {
            let mut found = None;
            self.visit_piece(piece, |place, unit| {
                if unit.commands().any(|(_, args)| args[0].eq_ignore_ascii_case(name.as_bytes())) {
                    found = Some((place, unit.time_ms.unwrap_or_default()));
                }
                Ok(())
            })?;
            if let Some((place, time_ms)) = found {
                self.surroundings.say(&format!("The last {name} was at {}", time_text(time_ms)));
                let state = Point { history: piece.0.to.history, ticket: place.0 };
                let line = line.or_else(|| self.lines.iter().rfind(|line| line.has(state)));
                let line =
                    line.ok_or_else(|| RestoreError::NoSnapshot { spans: spans_text(self.lines) })?;
                return Ok((line, Stop::At(place)));
            }
        }
        let (name, spans) = (name.to_owned(), spans_text(self.lines));
        Err(RestoreError::NoSuchCommand { name, spans }.into())
    }

    /// Oldest first. Along a line that is the order of the tickets, whatever the clock did.
    fn pieces_by_time(&self) -> Vec<(i64, Option<&'a Line>, (Piece, WriteTicket))> {
        // Passing over log that no snapshot leads to would undo an earlier command in place of the last.
        let stranded = self.sources.catalogue.stranded(self.lines).into_iter();
        let mut pieces: Vec<_> =
            stranded.map(|it| (it.last_ms, None, (it, it.to.ticket))).collect();
        for line in self.lines {
            let (timeline, mut end_ms) = (Timeline::of(line, Some(self.sources.now_ms)), i64::MAX);
            for &(piece, last) in line.pieces.iter().rev() {
                end_ms = end_ms.min(timeline.true_ms(last, piece.last_ms));
                pieces.push((end_ms, Some(line), (piece, last)));
            }
        }
        pieces.sort_by_key(|(end_ms, _, (_, last))| (*end_ms, *last));
        pieces
    }
}
