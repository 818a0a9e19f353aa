//! The newest part of the stream. All replicas read from this one copy.

use std::collections::VecDeque;
use std::ops::Range;

use shardkeep_replication::Novelty;
use shardkeep_resp::Bytes;

const CHUNK_BYTES: usize = 64 * 1024;
const LEAST_CUT_BYTES: u64 = 4 * CHUNK_BYTES as u64;
/// The cores wait for the copy.
const MOST_COPIED_BYTES: usize = 16 << 20;

/// An offset counts the bytes of the stream before it.
#[derive(Default)]
pub struct Backlog {
    /// Each with its offset. A long command is one by itself, which the keyspace may share.
    chunks: VecDeque<(u64, Bytes)>,
    /// What follows them, up to `end`.
    tail: Vec<u8>,
    end: u64,
    /// In their order.
    novelties: VecDeque<Novelty>,
}

impl Backlog {
    pub fn at(offset: u64) -> Self {
        Self { end: offset, ..Self::default() }
    }

    pub fn start(&self) -> u64 {
        self.chunks.front().map_or(self.tail_start(), |(offset, _)| *offset)
    }

    fn tail_start(&self) -> u64 {
        self.end - self.tail.len() as u64
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn len_bytes(&self) -> u64 {
        self.end - self.start()
    }

    pub fn reaches(&self, offset: u64) -> bool {
        (self.start()..=self.end).contains(&offset)
    }

    /// Before the bytes are appended in which their places count.
    pub fn note(&mut self, novelties: impl Iterator<Item = Novelty>) {
        self.novelties.extend(novelties.map(|novelty| novelty.shifted_by(self.end)));
    }

    /// Those that lie at least partly within `offsets`.
    pub fn novelties(&self, offsets: Range<u64>) -> impl Iterator<Item = &Novelty> {
        let first = self.novelties.partition_point(|it| it.place.end <= offsets.start);
        self.novelties.range(first..).take_while(move |it| it.place.start < offsets.end)
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = CHUNK_BYTES - self.tail.len();
            let (now, later) = bytes.split_at(bytes.len().min(room));
            self.tail.reserve_exact(room);
            self.tail.extend_from_slice(now);
            (self.end, bytes) = (self.end + now.len() as u64, later);
            if self.tail.len() == CHUNK_BYTES {
                self.chunks.push_back((self.tail_start(), std::mem::take(&mut self.tail).into()));
            }
        }
    }

    pub fn append_shared(&mut self, bytes: Bytes) {
        if !self.tail.is_empty() {
            self.chunks.push_back((self.tail_start(), Bytes::copy_from_slice(&self.tail)));
            self.tail.clear();
        }
        self.end += bytes.len() as u64;
        self.chunks.push_back((self.end - bytes.len() as u64, bytes));
    }

    /// Appends up to `most_bytes` from `offset` on to `out`, and returns where they end.
    pub fn read(&self, mut offset: u64, most_bytes: usize, out: &mut Vec<u8>) -> u64 {
        let end = self.end.min(offset + most_bytes as u64);
        let first = self.chunks.partition_point(|(start, it)| start + it.len() as u64 <= offset);
        let chunks = self.chunks.range(first..).map(|(start, bytes)| (*start, &**bytes));
        for (start, bytes) in chunks.chain([(self.tail_start(), &*self.tail)]) {
            if start >= end {
                break;
            }
            let wanted = (offset - start) as usize..bytes.len().min((end - start) as usize);
            offset += wanted.len() as u64;
            out.extend_from_slice(&bytes[wanted]);
        }
        offset
    }

    pub fn forget_before(&mut self, offset: u64) {
        while self.chunks.pop_front_if(|(start, it)| *start + it.len() as u64 <= offset).is_some() {
        }
        // The end of a long command must not keep all of it in memory.
        if let Some((start, bytes)) = self.chunks.front_mut()
            && let Some(passed @ LEAST_CUT_BYTES..) = offset.checked_sub(*start)
            && bytes.len() - passed as usize <= MOST_COPIED_BYTES.min(passed as usize / 8)
        {
            (*start, *bytes) = (offset, Bytes::copy_from_slice(&bytes[passed as usize..]));
        }
        let start = self.start();
        while self.novelties.pop_front_if(|it| it.place.start < start).is_some() {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_wanted_end_of_a_long_command_is_kept() {
        let (mut backlog, mut read) = (Backlog::at(0), Vec::new());
        backlog.append_shared([vec![0; 1 << 20], b"end".into()].concat().into());
        backlog.forget_before(1 << 20);
        backlog.read(backlog.start(), 1000, &mut read);
        assert_eq!((backlog.len_bytes(), &read[..]), (3, &b"end"[..]));
    }

    #[test]
    fn it_reads_back_what_was_appended_from_any_offset_that_it_reaches() {
        let (mut random, mut all) = (fastrand::Rng::with_seed(1), vec![0; 7]);
        let mut backlog = Backlog::at(7);
        for round in 0..60_u8 {
            let bytes = vec![round; [0, 1, CHUNK_BYTES, random.usize(..99_000)][random.usize(..4)]];
            if random.bool() {
                backlog.append(&bytes);
            } else {
                backlog.append_shared(bytes.clone().into());
            }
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
