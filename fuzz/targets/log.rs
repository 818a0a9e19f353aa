//! The same bytes as a manifest, as a segment, as a frame's body, and as Redis's AOF.
#![no_main]

use std::sync::{Arc, LazyLock};

use shardkeep_aof::*;
use shardkeep_disk::{Disk, OsDisk};

static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

/// The segment that `input` says it is. Its frames' checksums hold for no other.
fn claimed_id(input: &[u8]) -> Option<SegmentId> {
    let line = str::from_utf8(input.split(|byte| *byte == b'\r').next()?).ok()?;
    let [_, _, "history", history, _, generation, _, shard] = Vec::from_iter(line.split(' '))[..]
    else {
        return None;
    };
    Some(SegmentId {
        history: History(u64::from_str_radix(history, 16).ok()?),
        generation: Generation(generation.parse().ok()?),
        shard: ShardId(shard.parse().ok()?),
    })
}

fn read_segment(dir: &LogDir, SegmentId { history, generation, shard }: SegmentId, input: &[u8]) {
    let entry = GenerationEntry { generation, shards: 1, history, last: None };
    let path = dir.segment_path(generation, shard);
    std::fs::write(&path, input).unwrap();
    if let Ok(mut segment) = SegmentReader::open(dir, &entry, shard) {
        while segment.offset() < segment.size() {
            segment.frame().inspect(|(_, body)| merge_twice(body));
            _ = segment.meetings();
            segment.advance().unwrap();
        }
    }
    std::fs::remove_file(path).unwrap();
}

/// As if two shards had this frame for one ticket.
fn merge_twice(body: &[u8]) {
    let mut merger = Merger::default();
    if merger.add_frame(body).and_then(|()| merger.add_frame(body)).is_ok() {
        let mut check = |unit: &Unit| unit.commands().next().map(drop).ok_or("an empty unit");
        merger.finish_ticket(0, &mut check).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let dir = LogDir::new(Arc::new(OsDisk), FOLDER.path().to_owned(), "fuzz");
    std::fs::write(dir.manifest_path(), input).unwrap();
    _ = dir.read_manifest();

    let file = OsDisk.open(&dir.manifest_path()).unwrap().unwrap();
    let mut commands = CommandFile::open(file, 0).unwrap();
    _ = commands.for_each(|_, _| Ok::<_, LogError>(()));

    // ext4 would flush a file that is written over, which is slow.
    std::fs::remove_file(dir.manifest_path()).unwrap();
    claimed_id(input).inspect(|id| read_segment(&dir, *id, input));
    merge_twice(input);
});
