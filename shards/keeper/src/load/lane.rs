//! Replays one segment on its shard, from one meeting with other shards to the next.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use shardkeep_aof::{
    BodyReader, Damage, Effect, FrameHeader, Kept, LogDir, LogError, Meeting, Origin,
    SegmentReader, ShardId, WriteTicket,
};
use shardkeep_commands::{Db, Lookahead, Settings, Shard};

use super::{LoadError, Progress};

/// What the lanes of one generation share.
pub(super) struct Replay<'a> {
    pub(super) dir: &'a LogDir,
    pub(super) kept: &'a Kept,
    pub(super) settings: &'a Settings,
    pub(super) progress: &'a Progress,
}

enum Failure {
    Damage(Damage),
    Database(u32),
    Command(String),
}

impl From<Damage> for Failure {
    fn from(damage: Damage) -> Self {
        Self::Damage(damage)
    }
}

/// How far the current frame has been replayed.
struct Cursor {
    header: FrameHeader,
    offset: usize,
    origin: Origin,
    meetings: VecDeque<Meeting>,
}

pub(super) struct Lane<'a> {
    replay: &'a Replay<'a>,
    pub(super) id: ShardId,
    /// `None` only during a meeting.
    shard: Option<Shard>,
    segment: SegmentReader,
    /// `None` between frames.
    cursor: Option<Cursor>,
    bodies: BodyReader,
    scratch: Vec<u8>,
}

impl Replay<'_> {
    fn db<'s>(&'s self, shards: &'s mut [Shard], header: &FrameHeader) -> Db<'s> {
        let db = Db::new(shards, self.kept.entry.shards, self.settings, header.time_ms);
        db.replaying().placed_by(self.kept.placement)
    }

    #[inline]
    fn db_number(&self, effect: &Effect) -> Result<u32, Failure> {
        let db = effect.origin.db;
        if db < self.settings.databases { Ok(db) } else { Err(Failure::Database(db)) }
    }
}

impl<'a> Lane<'a> {
    pub(super) fn open(replay: &'a Replay<'a>, shard: Shard) -> Result<Self, LoadError> {
        let segment = SegmentReader::open(replay.dir, &replay.kept.entry, shard.id)?;
        let (id, bodies, scratch) = (shard.id, BodyReader::default(), Vec::new());
        Ok(Self { replay, id, shard: Some(shard), segment, cursor: None, bodies, scratch })
    }

    pub(super) fn into_shard(self) -> Shard {
        self.shard.expect("no meeting runs")
    }

    /// The meeting at which [`Self::run`] has stopped, unless that came to the end.
    pub(super) fn awaited(&self) -> Option<(WriteTicket, &[ShardId])> {
        let cursor = self.cursor.as_ref()?;
        Some((cursor.header.ticket, &cursor.meetings.front()?.shards))
    }

    /// For a meeting that the other segments do not have.
    pub(super) fn waits_in_vain(&self) -> LoadError {
        self.error(Damage::FrameBody.into())
    }

    fn error(&self, failure: Failure) -> LoadError {
        let (path, offset) = (self.segment.path().to_owned(), self.segment.offset());
        match failure {
            Failure::Damage(damage) => LogError::Damaged { path, offset, damage }.into(),
            Failure::Database(db) => LoadError::TooFewDatabases { path, offset, db: db.into() },
            Failure::Command(cause) => LoadError::Replay { path, offset, cause },
        }
    }

    pub(super) fn run(&mut self) -> Result<(), LoadError> {
        while self.segment.offset() < self.replay.kept.ends[self.id.index()] {
            self.run_in_frame().map_err(|failure| self.error(failure))?;
            if self.awaited().is_some() {
                break;
            }
            let offset = self.segment.offset();
            self.cursor = None;
            self.segment.advance()?;
            self.replay.progress.loaded_bytes.fetch_add(self.segment.offset() - offset, Relaxed);
        }
        Ok(())
    }

    /// Up to the frame's next meeting, or its end.
    fn run_in_frame(&mut self) -> Result<(), Failure> {
        let Self { replay, shard, segment, cursor, bodies, scratch, .. } = self;
        let (header, body) =
            segment.frame().ok_or(segment.damage().unwrap_or(Damage::FrameCutShort))?;
        let cursor = match cursor {
            Some(cursor) => cursor,
            None => {
                let (origin, meetings) = (Origin::default(), segment.meetings()?.into());
                cursor.insert(Cursor { header, offset: 0, origin, meetings })
            }
        };
        let end = cursor.meetings.front().map_or(body.len(), |meeting| meeting.offset);
        let stretch =
            body.get(std::mem::replace(&mut cursor.offset, end)..end).ok_or(Damage::FrameBody)?;
        let shard = shard.as_mut().expect("no meeting runs");
        let mut db = replay.db(std::slice::from_mut(shard), &header);
        // Nearly every command has a key first, and a wrong guess only wastes a prefetch.
        let (mut lookahead, mut added, mut begun) = (Lookahead::default(), 0, 0);
        bodies.go_on(&mut cursor.origin.clone(), stretch, |effect| {
            added += 1;
            lookahead.add(&db, added, effect.origin.db, effect.args.get(1).into_iter());
            Ok::<_, Damage>(())
        })?;
        bodies.go_on(&mut cursor.origin, stretch, |effect| {
            begun += 1;
            lookahead.begin(&db, begun);
            db.replay(replay.db_number(&effect)?, effect.args, scratch)
                .map_err(|error| Failure::Command(error.to_string()))
        })?;
        drop(db);
        drop(shard.keyspace.take_garbage());
        Ok(())
    }

    /// Runs the command for which all of `lanes` have stopped. They are in rising order.
    pub(super) fn meet(lanes: &mut [Self]) -> Result<(), LoadError> {
        let mut shards: Vec<_> = lanes.iter_mut().filter_map(|lane| lane.shard.take()).collect();
        let result = lanes[0].run_for_all(&mut shards).map_err(|failure| lanes[0].error(failure));
        for (lane, shard) in lanes.iter_mut().zip(shards) {
            lane.shard = Some(shard);
            lane.cursor.as_mut().expect("it has stopped in a frame").meetings.pop_front();
        }
        result
    }

    fn run_for_all(&mut self, shards: &mut [Shard]) -> Result<(), Failure> {
        let Self { replay, segment, cursor, bodies, scratch, .. } = self;
        let (cursor, (_, body)) = cursor.as_mut().zip(segment.frame()).expect("it is in a frame");
        let (mut db, mut has_run) = (replay.db(shards, &cursor.header), false);
        let rest = bodies.step(&mut cursor.origin, &body[cursor.offset..], |effect| {
            has_run = true;
            db.replay_meeting(replay.db_number(&effect)?, effect.args, scratch)
                .map_err(|error| Failure::Command(error.to_string()))
        })?;
        cursor.offset = body.len() - rest.len();
        if has_run { Ok(()) } else { Err(Damage::FrameBody.into()) }
    }
}
