//! The writer and recovery against real files, one test a row of recovery's table.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use shardkeep_aof::*;
use shardkeep_disk::OsDisk;

const GENERATION: Generation = Generation(1);

struct Log {
    _temp: tempfile::TempDir,
    dir: LogDir,
    manifest: Manifest,
    writers: Vec<LogWriter>,
    rule: SyncRule,
    bytes_a_write: usize,
}

impl Log {
    fn new() -> Self {
        let temp = tempfile::tempdir().unwrap();
        let dir = LogDir::new(Arc::new(OsDisk), temp.path().to_owned(), "a");
        let base = Base { generation: GENERATION, ticket: WriteTicket(0), size: 0, checksum: 0 };
        let manifest = Manifest {
            history: History(7),
            parent: None,
            base,
            generations: Vec::new(),
            synced: WriteTicket(0),
            clock_ms: 0,
            clean: false,
        };
        let writers = vec![LogWriter::default(), LogWriter::default()];
        let mut log =
            Self { _temp: temp, dir, manifest, writers, rule: SyncRule::Now, bytes_a_write: 5 };
        log.start_generation(GENERATION);
        log
    }

    fn start_generation(&mut self, generation: Generation) {
        let entry = GenerationEntry { generation, shards: 2, history: History(7), last: None };
        self.manifest.generations.push(entry);
        for (writer, segment) in
            self.writers.iter_mut().zip(self.dir.create_segments(&entry).unwrap())
        {
            writer.switch(Some(segment), 0);
        }
    }

    fn append(&mut self, shard: usize, ticket: u64, parts: u16, synced: u64) {
        let (ticket, synced) = (WriteTicket(ticket), WriteTicket(synced));
        let header = FrameHeader { ticket, time_ms: 5, parts, synced };
        self.writers[shard].append(&header, b"*1\r\n$4\r\n#F x\r\n".to_vec());
    }

    /// Appends and writes a frame, in short writes.
    fn write(&mut self, shard: usize, ticket: u64, parts: u16, synced: u64) {
        self.append(shard, ticket, parts, synced);
        let writer = &mut self.writers[shard];
        while let Some(IoRequest { generation, file, kind }) = writer.next_io(0, self.rule) {
            match kind {
                IoKind::Write { offset, pieces } => {
                    let bytes: Vec<u8> = pieces
                        .iter()
                        .flat_map(|piece| piece.iter().copied())
                        .take(self.bytes_a_write)
                        .collect();
                    let written = file.write_at(&bytes, offset).unwrap();
                    writer.wrote(generation, Ok(written), 0);
                }
                IoKind::Sync => writer.synced(generation, Ok(())),
                IoKind::Reserve { .. } => writer.reserved(generation, Ok(()), 0),
            }
        }
    }

    /// Twenty tickets on shard 0 under `always`, the last of which says that the others were synced.
    fn padded(bytes_a_write: usize) -> Self {
        let mut log = Self { rule: SyncRule::Always, bytes_a_write, ..Self::new() };
        (1..=20).for_each(|ticket| log.write(0, ticket, 1, ticket - 1));
        log
    }

    fn edit(&self, shard: u16, change: impl FnOnce(&mut Vec<u8>)) -> PathBuf {
        let path = self.dir.segment_path(GENERATION, ShardId(shard));
        let mut bytes = fs::read(&path).unwrap();
        change(&mut bytes);
        fs::write(&path, bytes).unwrap();
        path
    }

    fn survey(&self) -> Survey {
        survey(&self.dir, self.manifest.clone()).unwrap()
    }
}

#[test]
fn a_ticket_that_lacks_a_part_is_dropped_with_all_after_it_and_is_not_torn() {
    let mut log = Log::new();
    log.write(0, 1, 2, 0);
    log.write(1, 1, 2, 0);
    log.write(0, 2, 2, 1);
    log.write(0, 3, 1, 1);
    let found = log.survey();
    assert_eq!(found.last, WriteTicket(1));
    assert!(found.check().is_ok() && found.torn_frame().is_none());
    assert_eq!(found.tails.len(), 1);
}

#[test]
fn a_torn_tail_is_set_aside_and_stays_void() {
    let mut log = Log::new();
    log.write(0, 1, 1, 0);
    log.write(1, 2, 1, 1);
    log.write(0, 3, 1, 1);
    log.edit(1, |bytes| bytes.truncate(bytes.len() - 3));
    let found = log.survey();
    assert!(found.check().is_ok() && found.torn_frame().is_some());
    let aside = found.set_tails_aside(&log.dir, 1).unwrap().unwrap();
    assert_eq!(fs::read_dir(aside).unwrap().count(), 2);

    log.manifest = found.close(&log.dir, History(8)).unwrap();
    assert_eq!(log.manifest.parent, Some((History(7), WriteTicket(1))));
    // The next start uses tickets 2 and 3 again, and the tails were not trimmed.
    log.writers.fill_with(LogWriter::default);
    log.start_generation(Generation(2));
    log.write(1, 2, 1, 1);
    let found = log.survey();
    assert_eq!((found.last, found.tails.len()), (WriteTicket(2), 0));
}

#[test]
fn any_changed_byte_in_a_frame_known_to_be_synced_is_damage() {
    let mut log = Log::new();
    let mut frame = 0..0;
    log.edit(0, |bytes| frame.start = bytes.len());
    log.write(0, 1, 1, 0);
    log.edit(0, |bytes| frame.end = bytes.len());
    log.write(0, 2, 1, 1);
    for index in frame.clone() {
        let changed = log.edit(0, |bytes| bytes[index] ^= 1);
        let Err(LogError::Damaged { path, offset, .. }) = log.survey().check() else {
            panic!("byte {index} went unnoticed");
        };
        assert_eq!((path, offset), (changed, frame.start as u64));
        log.edit(0, |bytes| bytes[index] ^= 1);
    }
}

#[test]
fn a_segment_cut_at_a_frame_boundary_below_what_was_synced_is_damage() {
    let mut log = Log::new();
    let mut empty_len = 0;
    log.edit(1, |bytes| empty_len = bytes.len());
    log.write(1, 1, 1, 0);
    log.write(0, 2, 1, 1);
    let cut = log.edit(1, |bytes| bytes.truncate(empty_len));
    let error = log.survey().check().unwrap_err();
    assert!(
        matches!(error, LogError::Damaged { path, damage: Damage::SyncedFramesMissing, .. } if path == cut)
    );
}

#[test]
fn generations_are_one_log_and_a_lost_old_tail_voids_the_new_one() {
    let mut log = Log::new();
    log.write(0, 1, 1, 0);
    let mut len = 0;
    log.edit(0, |bytes| len = bytes.len());
    log.write(0, 2, 1, 0);
    log.start_generation(Generation(2));
    log.write(1, 3, 1, 0);
    assert_eq!(log.survey().last, WriteTicket(3));
    log.edit(0, |bytes| bytes.truncate(len));
    let found = log.survey();
    assert_eq!((found.last, found.check().is_ok()), (WriteTicket(1), true));
}

#[test]
fn a_full_disk_keeps_the_bytes_and_retries() {
    let mut log = Log::new();
    log.append(0, 1, 1, 0);
    let writer = &mut log.writers[0];
    let first = writer.next_io(0, SyncRule::Every { ms: 1000 }).unwrap().kind;
    writer.wrote(GENERATION, Err(ErrorKind::StorageFull.into()), 0);
    assert!(writer.fault().is_some_and(|fault| !fault.needs_rewrite));
    assert!(writer.next_io(1, SyncRule::Every { ms: 1000 }).is_none());
    let again = writer.next_io(500, SyncRule::Every { ms: 1000 }).unwrap().kind;
    assert_eq!(format!("{first:?}"), format!("{again:?}"));
    writer.wrote(GENERATION, Ok(writer.unwritten_bytes()), 500);
    assert_eq!((writer.fault(), writer.progress(GENERATION).written), (None, WriteTicket(1)));
}

#[test]
fn a_failed_sync_is_never_retried_and_only_a_new_base_ends_it() {
    let mut log = Log::new();
    log.append(0, 1, 1, 0);
    let writer = &mut log.writers[0];
    writer.next_io(0, SyncRule::Now).unwrap();
    writer.wrote(GENERATION, Ok(writer.unwritten_bytes()), 0);
    assert!(matches!(writer.next_io(0, SyncRule::Now).unwrap().kind, IoKind::Sync));
    writer.synced(GENERATION, Err(io::Error::other("EIO")));
    assert!(writer.next_io(9_000, SyncRule::Now).is_none());

    log.start_generation(Generation(2));
    log.write(0, 2, 1, 0);
    let writer = &mut log.writers[0];
    assert_eq!(writer.progress(GENERATION).synced, WriteTicket(0));
    assert!(writer.fault().is_some_and(|fault| fault.needs_rewrite));
    assert_eq!((writer.progress(Generation(2)).synced, writer.fault()), (WriteTicket(2), None));
}

#[test]
fn a_frame_that_was_on_its_way_when_a_sync_failed_is_still_written() {
    let mut log = Log::new();
    log.append(0, 1, 1, 0);
    assert!(log.writers[0].write_directly(0, SyncRule::Now));
    assert!(matches!(log.writers[0].next_io(0, SyncRule::Now).unwrap().kind, IoKind::Sync));
    log.writers[0].synced(GENERATION, Err(io::Error::other("EIO")));

    log.write(0, 2, 1, 0);
    let progress = log.writers[0].progress(GENERATION);
    assert_eq!((progress.written, progress.synced), (WriteTicket(2), WriteTicket(0)));
}

#[test]
fn a_superseded_log_is_set_aside_whole() {
    let mut log = Log::new();
    log.write(0, 1, 1, 0);
    log.dir.write_manifest(&log.manifest).unwrap();
    let (next, aside) = log.dir.supersede(1).unwrap();
    assert_eq!(log.dir.supersede(2).unwrap(), (next, aside.clone()));
    assert!(matches!(log.dir.read_manifest(), Ok(Some(StoredManifest::Superseded { .. }))));

    let aside = LogDir::new(Arc::new(OsDisk), aside.unwrap(), "a");
    assert_eq!(aside.read_manifest().unwrap(), Some(StoredManifest::Live(log.manifest.clone())));
    assert_eq!(survey(&aside, log.manifest).unwrap().last, WriteTicket(1));
}

fn last_frame_start(bytes: &[u8]) -> usize {
    bytes.windows(6).rposition(|window| window == b"#F 20 ").unwrap()
}

#[test]
fn padding_is_no_tail_wherever_a_write_stops() {
    for bytes_a_write in [7, 100, usize::MAX] {
        let found = Log::padded(bytes_a_write).survey();
        assert_eq!((found.last, found.tails.len()), (WriteTicket(20), 0), "{bytes_a_write}");
    }
}

#[test]
fn most_writes_under_always_leave_the_size_alone_and_a_start_trims_the_padding() {
    let mut log = Log::padded(usize::MAX);
    let path = log.dir.segment_path(GENERATION, ShardId(0));
    let mut sizes = Vec::new();
    for ticket in 21..100 {
        log.write(0, ticket, 1, ticket - 1);
        sizes.push(fs::metadata(&path).unwrap().len());
    }
    sizes.dedup();
    assert!(sizes.len() <= 4, "{sizes:?}");
    assert!(fs::read(&path).unwrap().ends_with(b" "));
    log.survey().trim(&log.dir).unwrap();
    assert!(fs::read(&path).unwrap().ends_with(b"#F x\r\n"));
}

#[test]
fn a_frame_that_ends_in_padding_is_torn() {
    let log = Log::padded(usize::MAX);
    log.edit(0, |bytes| {
        let start = last_frame_start(bytes);
        bytes[start + 40..].fill(b' ');
    });
    let found = log.survey();
    assert!(found.check().is_ok() && found.torn_frame().is_some());
    assert_eq!((found.last, found.tails[0].len), (WriteTicket(19), 40));
}

#[test]
fn padding_in_place_of_synced_frames_is_damage() {
    let in_the_middle = Log::padded(usize::MAX);
    in_the_middle.edit(0, |bytes| {
        let start = last_frame_start(bytes);
        bytes[start - 200..start].fill(b' ');
    });
    assert!(in_the_middle.survey().check().is_err());

    let mut at_the_end = Log::padded(usize::MAX);
    at_the_end.manifest.synced = WriteTicket(20);
    at_the_end.edit(0, |bytes| {
        let start = last_frame_start(bytes);
        bytes[start..].fill(b' ');
    });
    assert!(at_the_end.survey().check().is_err());
}

#[test]
fn a_fault_in_a_live_log_counts_only_if_a_later_survey_stops_there_too() {
    let mut log = Log::new();
    // Shard 0 is read before ticket 2 is there, and shard 1 after that was synced.
    log.write(0, 1, 1, 0);
    log.write(1, 3, 1, 2);
    assert!(survey_live(&log.dir, &log.manifest).unwrap().check().is_err());
    let early = log.survey();
    log.write(0, 2, 1, 1);
    let found = early.confirmed_by(log.survey());
    assert!(found.check().is_ok() && found.last == WriteTicket(1));
}

#[test]
fn a_header_line_that_names_an_older_version_is_damage() {
    let log = Log::padded(usize::MAX);
    log.edit(0, |bytes| bytes["#shardkeep-aof ".len()] = b'2');
    assert!(
        Log { manifest: Manifest { synced: WriteTicket(1), ..log.manifest }, ..log }
            .survey()
            .check()
            .is_err()
    );
}

#[test]
fn a_survey_in_parallel_finds_what_one_in_turn_does_after_any_damage() {
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut log =
            Log { rule: SyncRule::Every { ms: 1000 }, bytes_a_write: usize::MAX, ..Log::new() };
        let mut synced = 0;
        for ticket in 1..random.u64(2..120) {
            synced = if random.u8(..4) == 0 { random.u64(synced..ticket) } else { synced };
            let shards = [0..1, 1..2, 0..2][random.usize(..3)].clone();
            let parts = shards.len() as u16;
            for shard in shards.filter(|_| random.u8(..200) > 0) {
                log.write(shard, ticket, parts, synced);
            }
        }
        log.edit(random.u16(..2), |bytes| {
            let header_len = bytes.iter().position(|byte| *byte == b'\n').unwrap() + 1;
            match (random.choice(header_len..bytes.len()), random.u8(..3)) {
                (Some(place), 0) => bytes.truncate(place),
                (Some(place), 1) => bytes[place] ^= 1,
                _ => {}
            }
        });
        let digest = |entry: &GenerationEntry, after| {
            ShardId::all(2).map(|shard| SegmentDigest::of(&log.dir, entry, after, shard)).collect()
        };
        let found = survey_in_parallel(&log.dir, log.manifest.clone(), digest).unwrap();
        assert_eq!(format!("{found:?}"), format!("{:?}", log.survey()), "seed {seed}");
    }
}
