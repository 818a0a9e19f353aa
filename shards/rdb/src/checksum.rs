use crc_fast::CrcAlgorithm::Crc64Redis;
use crc_fast::Digest;

/// The CRC-64 that ends a file or a DUMP payload. It covers every byte before it and is stored
/// little-endian.
#[derive(Debug, Clone)]
pub struct Checksum(Digest);

impl Checksum {
    pub fn new() -> Checksum {
        Checksum(Digest::new(Crc64Redis))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.finalize()
    }

    pub fn of(bytes: &[u8]) -> u64 {
        crc_fast::checksum(Crc64Redis, bytes)
    }

    /// The checksum of two runs of bytes, one after the other, from the checksum of each.
    pub fn combine(first: u64, second: u64, second_len: u64) -> u64 {
        crc_fast::checksum_combine(Crc64Redis, first, second, second_len)
    }
}

impl Default for Checksum {
    fn default() -> Checksum {
        Checksum::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_the_crc_that_redis_uses() {
        assert_eq!(Checksum::of(b"123456789"), 0xe9c6_d914_c4b8_d9ca);
    }

    #[test]
    fn pieces_give_the_checksum_of_the_whole() {
        let mut rng = fastrand::Rng::with_seed(1);
        let bytes: Vec<u8> = (0..5000).map(|_| rng.u8(..)).collect();
        for at in [0, 1, 9, 256, 4999, 5000] {
            let (first, second) = bytes.split_at(at);
            let mut running = Checksum::new();
            running.update(first);
            let combined =
                Checksum::combine(running.value(), Checksum::of(second), second.len() as u64);
            running.update(second);
            assert_eq!([running.value(), combined], [Checksum::of(&bytes); 2], "split at {at}");
        }
    }
}
