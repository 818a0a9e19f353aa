//! The newest part of the stream. All replicas read from this one copy.

use std::collections::VecDeque;

const CHUNK_BYTES: usize = 64 * 1024;

/// An offset counts the bytes of the stream before it.
#[derive(Default)]
pub struct Backlog {
    start: u64,
    end: u64,
    /// All but the last are full.
    chunks: VecDeque<Vec<u8>>,
}

impl Backlog {
    pub fn at(offset: u64) -> Self {
        Self { start: offset, end: offset, chunks: VecDeque::new() }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn len_bytes(&self) -> u64 {
        self.end - self.start
    }

    pub fn reaches(&self, offset: u64) -> bool {
        (self.start..=self.end).contains(&offset)
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.chunks.back().is_none_or(|last| last.len() == CHUNK_BYTES) {
                self.chunks.push_back(Vec::with_capacity(CHUNK_BYTES));
            }
            let last = self.chunks.back_mut().expect("there is one");
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_BYTES - last.len()));
            last.extend_from_slice(now);
            bytes = later;
        }
    }

    /// Appends about `most_bytes` from `offset` on to `out`, and returns where they end.
    pub fn read(&self, mut offset: u64, most_bytes: usize, out: &mut Vec<u8>) -> u64 {
        let end = self.end.min(offset + most_bytes as u64);
        while offset < end {
            let place = (offset - self.start) as usize;
            let bytes = &self.chunks[place / CHUNK_BYTES][place % CHUNK_BYTES..];
            out.extend_from_slice(bytes);
            offset += bytes.len() as u64;
        }
        offset
    }

    pub fn forget_before(&mut self, offset: u64) {
        while self.start + CHUNK_BYTES as u64 <= offset.min(self.end) {
            self.chunks.pop_front();
            self.start += CHUNK_BYTES as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_back_what_was_appended_from_any_offset_that_it_reaches() {
        let (mut random, mut all) = (fastrand::Rng::with_seed(1), vec![0; 7]);
        let mut backlog = Backlog::at(7);
        for round in 0..60_u8 {
            let bytes = vec![round; [0, 1, CHUNK_BYTES, random.usize(..99_000)][random.usize(..4)]];
            backlog.append(&bytes);
            all.extend(bytes);
            let kept = random.u64(backlog.start()..=backlog.end());
            backlog.forget_before(kept);
            let (mut read, mut offset) = (Vec::new(), kept);
            while offset < backlog.end() {
                offset = backlog.read(offset, 1000, &mut read);
            }
            assert!(backlog.reaches(kept) && read == all[kept as usize..]);
        }
    }
}
