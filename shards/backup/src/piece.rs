//! The contents of a piece: for each ticket, its time and the bodies of its frames.

use std::path::Path;
use std::sync::Arc;

use shardkeep_aof::WriteTicket;
use shardkeep_disk::{DiskError, File};
use shardkeep_rdb::Checksum;

use crate::{BackupError, Piece, Point, Result};

const MAGIC: &[u8] = b"shardkeep-backup-log 1\n";
const CHECKSUM_BYTES: usize = 8;
const GATHER_BYTES: usize = 256 * 1024;

pub struct Record<'a> {
    pub ticket: WriteTicket,
    pub time_ms: i64,
    pub bodies: Vec<&'a [u8]>,
}

/// A piece that is still growing. It goes to its file as it does.
pub(crate) struct Draft {
    piece: Piece,
    file: Arc<dyn File>,
    /// What follows the `piece.size` bytes in the file.
    gathered: Vec<u8>,
    checksum: Checksum,
}

impl Piece {
    /// Whether it is just the two tickets with empty frames that mark a step of the clock, from
    /// `first_ms` to `last_ms`. No two tickets with a write are that small.
    pub fn is_clock_step(&self) -> bool {
        const EMPTY_TICKET_BYTES: usize = 8 + 2 + 8;
        self.to.ticket.0 == self.from.ticket.0 + 2
            && self.size == (MAGIC.len() + 2 * EMPTY_TICKET_BYTES + CHECKSUM_BYTES) as u64
    }
}

/// It covers the name, so a piece is valid under no other.
fn checksum(piece: &Piece, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut checksum = Checksum::new();
    checksum.update(piece.name().as_bytes());
    checksum.update(bytes);
    checksum.value().to_le_bytes()
}

impl Draft {
    pub(crate) fn new(file: Arc<dyn File>, from: Point, first_ms: i64) -> Self {
        let piece = Piece { first_ms, last_ms: first_ms, from, to: from, size: 0 };
        Self { piece, file, gathered: MAGIC.to_vec(), checksum: Checksum::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.piece.size as usize + self.gathered.len()
    }

    /// Each of its frames follows with [`Self::begin_body`].
    pub(crate) fn begin_ticket(&mut self, to: Point, time_ms: i64, frames: u16) {
        (self.piece.to, self.piece.last_ms) = (to, time_ms);
        self.gathered.extend(time_ms.to_le_bytes());
        self.gathered.extend(frames.to_le_bytes());
    }

    pub(crate) fn begin_body(&mut self, len: usize) {
        self.gathered.extend((len as u64).to_le_bytes());
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<(), DiskError> {
        self.gathered.extend_from_slice(bytes);
        if self.gathered.len() >= GATHER_BYTES { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<(), DiskError> {
        self.file.write_all_at(&self.gathered, self.piece.size)?;
        self.checksum.update(&self.gathered);
        self.piece.size += self.gathered.len() as u64;
        self.gathered.clear();
        Ok(())
    }

    /// Syncs the file. Returns the piece, and the checksum of all that was written.
    pub(crate) fn finish(mut self) -> Result<(Piece, u64), DiskError> {
        let len = self.len() as u64;
        let piece = Piece { size: len + CHECKSUM_BYTES as u64, ..self.piece };
        let mut contents = self.checksum.clone();
        contents.update(&self.gathered);
        let of_name = Checksum::of(piece.name().as_bytes());
        self.gathered.extend(Checksum::combine(of_name, contents.value(), len).to_le_bytes());
        self.write()?;
        self.file.sync()?;
        Ok((piece, self.checksum.value()))
    }
}

/// The bytes for [`read_piece`]. A file whose size is wrong takes no memory.
pub fn load_piece(piece: &Piece, file: &dyn File) -> Result<Vec<u8>> {
    let damaged = |cause| BackupError::Damaged { path: file.path().to_owned(), cause };
    if file.size()? != piece.size {
        return Err(damaged("its size is not the one in its name"));
    }
    let (mut bytes, len) = (Vec::new(), piece.size as usize);
    bytes.try_reserve_exact(len).map_err(|_| damaged("it is larger than the memory"))?;
    bytes.resize(len, 0);
    file.read_at(&mut bytes, 0)?;
    Ok(bytes)
}

/// Verifies `bytes`, which were read from `path`, and returns their tickets.
pub fn read_piece<'a>(piece: &Piece, path: &Path, bytes: &'a [u8]) -> Result<Vec<Record<'a>>> {
    let damaged = |cause| BackupError::Damaged { path: path.to_owned(), cause };
    let (checked, _) = bytes
        .split_last_chunk()
        .filter(|(checked, stored)| checksum(piece, checked) == **stored)
        .ok_or_else(|| damaged("its checksum does not match"))?;
    parse(piece, checked).ok_or_else(|| damaged("it does not hold what its name says"))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn parse<'a>(piece: &Piece, bytes: &'a [u8]) -> Option<Vec<Record<'a>>> {
    let (mut rest, mut records) = (bytes.strip_prefix(MAGIC)?, Vec::new());
    for ticket in piece.from.ticket.0 + 1..=piece.to.ticket.0 {
        let (time_ms, mut bodies) = (i64::from_le_bytes(take(&mut rest)?), Vec::new());
        for _ in 0..u16::from_le_bytes(take(&mut rest)?) {
            let len = u64::from_le_bytes(take(&mut rest)?);
            bodies.push(rest.split_off(..usize::try_from(len).ok()?)?);
        }
        records.push(Record { ticket: WriteTicket(ticket), time_ms, bodies });
    }
    rest.is_empty().then_some(records)
}
