//! The same bytes as a manifest, as a segment's frames, and as a frame's body.
#![no_main]

use std::sync::{Arc, LazyLock};

use shardkeep_aof::*;
use shardkeep_disk::OsDisk;

static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let dir = LogDir::new(Arc::new(OsDisk), FOLDER.path().to_owned(), "fuzz");
    std::fs::write(dir.manifest_path(), input).unwrap();
    _ = dir.read_manifest();

    let entry =
        GenerationEntry { generation: Generation(1), shards: 1, history: History(0), last: None };
    let header = b"#shardkeep-aof 1 history 0000000000000000 generation 1 shard 0\r\n";
    std::fs::write(dir.segment_path(entry.generation, ShardId(0)), [header, input].concat())
        .unwrap();
    let mut segment = SegmentReader::open(&dir, &entry, ShardId(0)).unwrap();
    while segment.offset() < segment.size() {
        segment.advance().unwrap();
    }

    _ = BodyReader::default().for_each(input, |_| Ok::<_, Damage>(()));
});
