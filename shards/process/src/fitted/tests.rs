use std::alloc::Layout;
use std::sync::mpsc;

use shardkeep_store::fitted_bytes;

use super::*;

/// A block that is filled with one byte.
struct Filled {
    start: *mut u8,
    len: usize,
    byte: u8,
}

// SAFETY: it owns its block.
unsafe impl Send for Filled {}

fn size_for(len: usize) -> usize {
    fitted_bytes(Layout::from_size_align(len, 4).unwrap()).unwrap()
}

fn any_len(random: &mut fastrand::Rng) -> usize {
    let doublings = random.u32(..13);
    129 + random.usize(..8 << doublings)
}

impl Filled {
    fn new(start: *mut u8, len: usize, byte: u8) -> Self {
        // SAFETY: the block was allocated for this length.
        unsafe { start.write_bytes(byte, len) };
        Self { start, len, byte }
    }

    /// Its address, once its first `len` bytes have proved whole.
    fn checked(&self, len: usize) -> *mut u8 {
        // SAFETY: the block is live and filled.
        let bytes = unsafe { std::slice::from_raw_parts(self.start, len.min(self.len)) };
        assert!(*bytes == vec![self.byte; bytes.len()]);
        self.start
    }
}

#[test]
fn blocks_keep_their_bytes_and_an_emptied_heap_has_no_region() {
    let (mut heap, mut live, random) = (Heap::new(), Vec::new(), &mut fastrand::Rng::with_seed(1));
    for step in 0..60_000 {
        let (len, at) = (any_len(random), random.usize(..live.len().max(1)));
        match random.u32(..60_000) {
            ..100 => heap.close_if_sparse(random.usize(..8)),
            roll if roll > step || live.is_empty() => {
                live.push(Filled::new(
                    heap.allocate_or_grow(size_for(len), 0).unwrap(),
                    len,
                    step as u8,
                ));
            }
            // SAFETY: the block is live, and is forgotten.
            roll if roll % 3 > 0 => unsafe { heap.free(live.swap_remove(at).checked(usize::MAX)) },
            // SAFETY: the block is live.
            _ if unsafe { heap.resize(live[at].start, size_for(len)) } => {
                live[at] = Filled::new(live[at].checked(len), len, step as u8);
            }
            _ => {}
        }
    }
    // SAFETY: each is live.
    live.into_iter().for_each(|block| unsafe { heap.free(block.checked(usize::MAX)) });
    assert_eq!(heap.free_bytes(), 0);
}

#[test]
fn blocks_that_replace_each_other_waste_little_and_moving_them_empties_sparse_regions() {
    let (mut heap, random) = (Heap::new(), &mut fastrand::Rng::with_seed(1));
    let mut live: Vec<(*mut u8, usize)> = Vec::new();
    for _ in 0..200_000 {
        let size = size_for(random.usize(200..3_000));
        live.push((heap.allocate_or_grow(size, 0).unwrap(), size));
        if live.len() > 40_000 {
            // SAFETY: the block is live, and is forgotten.
            unsafe { heap.free(live.swap_remove(random.usize(..40_000)).0) };
        }
    }
    assert!(
        heap.free_bytes() < live.iter().map(|(_, size)| size).sum::<usize>() / 12 + REGION_BYTES
    );

    // SAFETY: as above.
    live.drain(4_000..).for_each(|(block, _)| unsafe { heap.free(block) });
    assert!(heap.free_bytes() > 10 * REGION_BYTES);
    (0..heap.open_regions()).rev().for_each(|index| heap.close_if_sparse(index));
    for (block, size) in live {
        heap.allocate_or_grow(size, 0).unwrap();
        // SAFETY: as above.
        unsafe { heap.free(block) };
    }
    assert!(heap.free_bytes() < 2 * REGION_BYTES);
}

#[test]
fn threads_free_each_others_blocks_and_everything_comes_back() {
    let (sender, receiver) = mpsc::sync_channel::<Filled>(2_000);
    std::thread::scope(|scope| {
        for (seed, sender) in (0..).zip([sender.clone(), sender.clone(), sender]) {
            scope.spawn(move || {
                let random = &mut fastrand::Rng::with_seed(seed);
                for len in std::iter::repeat_with(|| any_len(random)).take(30_000) {
                    sender.send(Filled::new(allocate(size_for(len)), len, len as u8)).unwrap();
                }
            });
        }
        for (count, block) in receiver.into_iter().enumerate() {
            // SAFETY: the block is live, and is forgotten.
            unsafe { free(block.checked(usize::MAX)) };
            if count % 5_000 == 0 {
                close_sparse_regions();
            }
        }
    });
    purge();
    assert!(used_heaps().iter().all(|shared| shared.visit_soon(|heap| heap.free_bytes()) == 0));
}
