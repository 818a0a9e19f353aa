use std::path::Path;

use shardkeep_disk::Disk;

use super::{BLOCK_BYTES, BulkDisk};

/// Mostly in order, as dumps are, and now and then anywhere.
fn next_range(random: &mut fastrand::Rng, last_end: usize, size: usize) -> (usize, usize) {
    let start = match random.u8(..10) {
        0 => random.usize(..=size),
        1 => (random.usize(..=size) / BLOCK_BYTES) * BLOCK_BYTES,
        2 => last_end.saturating_sub(random.usize(..1000)),
        _ => last_end,
    };
    let most = [10, 100_000, 3 * BLOCK_BYTES][random.usize(..3)];
    (start, random.usize(..=most))
}

fn behaves_as_a_plain_file(disk: &BulkDisk, folder: &Path) {
    let dir = tempfile::tempdir_in(folder).unwrap();
    let path = dir.path().join("file");
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (file, mut model) = (disk.in_bulk(disk.create(&path).unwrap()), Vec::new());
        for _ in 0..2 {
            let mut end = model.len();
            for _ in 0..20 {
                let (start, len) = next_range(&mut random, end, model.len());
                end = start + len;
                model.resize(model.len().max(end), 0);
                random.fill(&mut model[start..end]);
                file.write_all_at(&model[start..end], start as u64).unwrap();
            }
            end = 0;
            for _ in 0..30 {
                let (start, len) = next_range(&mut random, end, model.len());
                let mut bytes = vec![0; len];
                let result = file.read_at(&mut bytes, start as u64);
                let expected = model.get(start..start + len);
                assert!(result.ok().map(|()| &bytes[..]) == expected, "seed {seed}");
                end = (start + len).min(model.len());
            }
        }
        file.write_all_at(b"end", model.len() as u64).unwrap();
        model.extend(b"end");
        file.sync().unwrap();
        assert!(std::fs::read(&path).unwrap() == model, "seed {seed}");
    }
}

#[test]
fn a_file_in_bulk_has_the_bytes_of_a_plain_one() {
    for disk in [BulkDisk::direct(), BulkDisk::buffered()] {
        behaves_as_a_plain_file(&disk, &std::env::temp_dir());
        behaves_as_a_plain_file(&disk, Path::new("/dev/shm"));
    }
}
