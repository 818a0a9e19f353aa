use crate::Flavour;
use crate::error::{Error, Result};

/// The start of a file: `REDIS` and four digits, or `VALKEY` and three.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub flavour: Flavour,
    pub version: u16,
}

impl Header {
    /// The header's size in bytes, which is the offset of the first item.
    pub const LENGTH: usize = 9;

    /// Whether eight bytes of checksum follow the end opcode.
    pub fn has_checksum(&self) -> bool {
        self.version >= 5
    }

    /// Such a file still reads, unless it uses a type or opcode that is new.
    pub fn is_newer_than_known(&self) -> bool {
        self.version > self.flavour.newest_known_version()
    }
}

/// Reads a file's header. A short slice is `Incomplete` only while it could still become one.
pub fn read_header(input: &[u8]) -> Result<Header> {
    let input = &input[..input.len().min(Header::LENGTH)];
    let flavour = [Flavour::Redis, Flavour::Valkey]
        .into_iter()
        .find(|flavour| flavour.magic().iter().zip(input).all(|(a, b)| a == b))
        .ok_or(Error::NotRdb)?;
    let digits = input.get(flavour.magic().len()..).unwrap_or_default();
    if !digits.iter().all(u8::is_ascii_digit) {
        return Err(Error::NotRdb);
    }
    if input.len() < Header::LENGTH {
        return Err(Error::Incomplete);
    }
    match digits.iter().fold(0, |version, digit| version * 10 + u16::from(digit - b'0')) {
        0 => Err(Error::NotRdb),
        version => Ok(Header { flavour, version }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_reads_back() {
        for (version, text) in [(1, "REDIS0001"), (12, "REDIS0012"), (80, "VALKEY080")] {
            let mut out = Vec::new();
            crate::write::header(&mut out, version);
            assert_eq!(out, text.as_bytes());
            let flavour = Flavour::of_version(version);
            assert_eq!(read_header(&out), Ok(Header { flavour, version }));
        }
    }

    #[test]
    fn a_newer_version_is_accepted() {
        assert!(read_header(b"REDIS0016").unwrap().is_newer_than_known());
        assert!(read_header(b"VALKEY081").unwrap().is_newer_than_known());
        assert!(!read_header(b"VALKEY080").unwrap().is_newer_than_known());
    }

    #[test]
    fn other_files_are_told_from_short_ones() {
        for short in ["", "RED", "VALKEY08"] {
            assert_eq!(read_header(short.as_bytes()), Err(Error::Incomplete));
        }
        for other in ["*2\r\n", "REDIS00x1", "REDIS0000", "redis0009"] {
            assert_eq!(read_header(other.as_bytes()), Err(Error::NotRdb));
        }
    }
}
