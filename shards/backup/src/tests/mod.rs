mod disk;

use std::path::Path;
use std::sync::Arc;

use disk::MortalDisk;
use shardkeep_aof::{History, WriteTicket};
use shardkeep_disk::Disk;
use shardkeep_rdb::Checksum;

use crate::*;

const HOUR_MS: i64 = 3_600_000;
/// A midnight.
const START_MS: i64 = 20_000 * 24 * HOUR_MS;
const USUAL: Retention =
    Retention { hourly: 48, daily: 31, manual: 8, log_hours: 48, log_bytes: u64::MAX };
const BRIEF: Retention = Retention { hourly: 1, daily: 0, log_hours: 1, ..USUAL };

fn point(history: u64, ticket: u64) -> Point {
    Point { history: History(history), ticket: WriteTicket(ticket) }
}

/// A server that takes a snapshot as each hour begins, and one write half an hour later.
struct World {
    disk: MortalDisk,
    archive: Archive,
    at: Point,
    history: u64,
}

impl World {
    fn new() -> Self {
        let disk = MortalDisk::default();
        let dump = [&b"REDIS"[..], &Checksum::of(b"REDIS").to_le_bytes()].concat();
        disk.replace(Path::new("spool"), &dump).unwrap();
        let archive = Archive::open(Arc::new(disk.clone()), Path::new("b")).unwrap();
        Self { disk, archive, at: point(1, 0), history: 1 }
    }

    fn restart(&mut self) {
        *self.disk.steps_left.lock().unwrap() = None;
        self.archive = Archive::open(Arc::new(self.disk.clone()), Path::new("b")).unwrap();
        self.history += 1;
    }

    fn live_hour(&mut self, hour: i64, retention: &Retention) -> Result<()> {
        let time_ms = START_MS + hour * HOUR_MS;
        assert!(self.archive.catalogue().is_hourly_due(time_ms));
        let snapshot = Snapshot { time_ms, kind: Kind::Hourly, point: Some(self.at) };
        self.archive.add_snapshot(snapshot, Path::new("spool"))?;
        let (to, time_ms) = (point(self.history, self.at.ticket.0 + 1), time_ms + HOUR_MS / 2);
        assert!(!self.archive.catalogue().is_hourly_due(time_ms));
        self.add_write(to, time_ms)?;
        self.at = to;
        self.archive.prune(retention, time_ms)
    }

    fn add_write(&mut self, to: Point, time_ms: i64) -> Result<()> {
        let mut draft = self.archive.begin_piece(self.at, time_ms)?;
        draft.begin_ticket(to, time_ms, 1);
        draft.begin_body(7);
        draft.append(b"a write")?;
        self.archive.add_piece(draft)
    }

    fn snapshot_hours(&self) -> Vec<i64> {
        let stored = Catalogue::of(self.disk.list(Path::new("b")).unwrap()).unwrap();
        stored.snapshots.iter().map(|it| (it.time_ms - START_MS) / HOUR_MS).collect()
    }

    fn newest_line(&self) -> Line {
        self.archive.catalogue().lines().pop().unwrap()
    }
}

#[test]
fn two_months_with_downtime_keep_the_hours_the_days_and_an_unbroken_log() {
    let (mut world, mut lived) = (World::new(), Vec::new());
    let strangers = ["b/notes.txt", "b/dump.rdb", "b/20241004T000000.000Z_v1_mine.rdb"];
    strangers.iter().for_each(|path| world.disk.replace(Path::new(path), b"mine").unwrap());
    for hour in (0..61 * 24).filter(|hour| !matches!(hour, 300..=305 | 900..=1020 | 1440..=1445)) {
        if lived.last() != Some(&(hour - 1)) {
            world.restart();
        }
        world.live_hour(hour, &USUAL).unwrap();
        lived.push(hour);
        let start = lived.iter().rfind(|it| **it <= hour - 48).unwrap_or(&0);
        let line = world.newest_line();
        assert_eq!(line.first_ms(), START_MS + start * HOUR_MS, "hour {hour}");
        assert_eq!(line.pieces.last().unwrap().0.to, world.at);
        assert_eq!(line.pieces.len(), world.archive.catalogue().pieces.len());
        if hour % 24 == 23 {
            let days = lived.chunk_by(|a, b| a / 24 == b / 24).map(|day| &day[0]).rev().take(31);
            let hours = lived.iter().rev().take(48);
            let expected: std::collections::BTreeSet<_> =
                days.chain(hours).chain([start]).collect();
            assert!(world.snapshot_hours().iter().eq(expected), "hour {hour}");
        }
    }
    assert!(strangers.iter().all(|path| world.disk.open(Path::new(path)).unwrap().is_some()));
}

#[test]
fn a_kill_at_any_step_leaves_whole_files_that_lead_to_the_newest_write() {
    for steps in 0.. {
        let mut world = World::new();
        (0..4).for_each(|hour| world.live_hour(hour, &USUAL).unwrap());
        *world.disk.steps_left.lock().unwrap() = Some(steps);
        let outcome = world.live_hour(4, &BRIEF);
        world.restart();
        let line = world.newest_line();
        assert!(line.has(world.at) && line.first_ms() <= START_MS + 3 * HOUR_MS, "{steps} steps");
        for snapshot in &world.archive.catalogue().snapshots {
            let path = Path::new("b").join(snapshot.name());
            verify_snapshot(world.disk.open(&path).unwrap().unwrap()).unwrap();
        }
        for piece in &world.archive.catalogue().pieces {
            let path = Path::new("b").join(piece.name());
            read_piece(piece, &path, &world.disk.read(&path).unwrap().unwrap()).unwrap();
        }
        world.live_hour(5, &BRIEF).unwrap();
        if outcome.is_ok() {
            return assert!(steps > 20);
        }
    }
}

#[test]
fn the_size_limit_cuts_the_log_at_a_snapshot_and_spares_the_newest_state() {
    let mut world = World::new();
    (0..6).for_each(|hour| world.live_hour(hour, &USUAL).unwrap());
    let piece_bytes = world.archive.catalogue().log_bytes() / 6;
    world.live_hour(6, &Retention { log_bytes: 3 * piece_bytes, ..USUAL }).unwrap();
    assert_eq!(world.newest_line().first_ms(), START_MS + 4 * HOUR_MS);
    let nothing = Retention { hourly: 0, daily: 0, manual: 0, log_hours: 0, log_bytes: 0 };
    world.live_hour(7, &nothing).unwrap();
    assert_eq!(world.snapshot_hours(), [7]);
    assert!(world.newest_line().has(world.at));
}

#[test]
fn nothing_is_pruned_in_favour_of_a_damaged_snapshot() {
    let mut world = World::new();
    (0..3).for_each(|hour| world.live_hour(hour, &USUAL).unwrap());
    let newest = Path::new("b").join(world.newest_line().snapshots[2].name());
    world.disk.replace(&newest, &[0; 20]).unwrap();
    world.restart();
    let now_ms = START_MS + 100 * HOUR_MS;
    assert!(matches!(world.archive.prune(&BRIEF, now_ms), Err(BackupError::Damaged { .. })));
    assert_eq!(world.snapshot_hours(), [0, 1, 2]);
    world.archive.prune(&BRIEF, now_ms).unwrap();
    assert_eq!(world.snapshot_hours(), [1, 2]);
    assert!(world.newest_line().has(world.at));
}

#[test]
fn a_history_that_was_cut_back_is_a_line_of_its_own() {
    let piece = |ms, from, to| Piece { first_ms: ms, last_ms: ms, from, to, size: 1 };
    let snapshot = |time_ms, at| Snapshot { time_ms, kind: Kind::Base, point: Some(at) };
    let catalogue = Catalogue {
        snapshots: [snapshot(0, point(1, 0)), snapshot(1, point(1, 8))].into(),
        pieces: [piece(1, point(1, 0), point(1, 9)), piece(2, point(1, 5), point(2, 9))].into(),
    };
    let [old, new] = &catalogue.lines()[..] else { panic!("there should be two") };
    assert_eq!((old.snapshots.len(), new.snapshots.len()), (2, 1));
    assert_eq!(new.pieces.iter().map(|(_, last)| last.0).collect::<Vec<_>>(), [5, 9]);
}

#[test]
fn a_newer_format_is_refused_by_number() {
    let error = Catalogue::of(["20241004T000000.000Z_v2_anything.log"]).unwrap_err();
    assert!(matches!(error, BackupError::NewerFormat { version: 2, .. }));
}

/// The archiver gives up on a log that is damaged, and must not on one whose copy is.
#[test]
fn a_bad_copy_is_told_from_a_damaged_original() {
    let mut world = World::new();
    *world.disk.garbles.lock().unwrap() = true;
    assert!(matches!(world.live_hour(0, &USUAL), Err(BackupError::BadCopy { .. })));
    assert!(matches!(world.add_write(point(1, 1), START_MS), Err(BackupError::BadCopy { .. })));
    assert!(world.disk.list(Path::new("b")).unwrap().is_empty());

    *world.disk.garbles.lock().unwrap() = false;
    world.disk.replace(Path::new("spool"), &[1; 20]).unwrap();
    assert!(matches!(world.live_hour(0, &USUAL), Err(BackupError::Damaged { .. })));
}
