//! Sequential reading of files whose records have any size.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::{DiskError, File, Result};

/// Reads a file front to back through a buffer that grows to hold the largest record.
pub struct Window {
    file: Arc<dyn File>,
    size: u64,
    buffer: Vec<u8>,
    /// The file offset of `buffer[0]`.
    buffer_offset: u64,
    consumed: usize,
    block_bytes: usize,
}

impl Window {
    pub fn new(file: Arc<dyn File>, block_bytes: usize) -> Result<Self> {
        let size = file.size()?;
        Ok(Self { file, size, buffer: Vec::new(), buffer_offset: 0, consumed: 0, block_bytes })
    }

    /// Before any read: takes the file to end at `size`.
    pub fn ending_at(self, size: u64) -> Self {
        Self { size, ..self }
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The file offset of the first unconsumed byte.
    pub fn offset(&self) -> u64 {
        self.buffer_offset + self.consumed as u64
    }

    /// The bytes that are read and not yet consumed.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.consumed..]
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        assert!(count <= self.bytes().len());
        self.consumed += count;
    }

    /// Gives `visit` a range of the unconsumed bytes that starts among those at hand. What follows
    /// those is read a block at a time, and not kept.
    #[inline]
    pub fn peek<E: From<DiskError>>(
        &self,
        range: Range<usize>,
        mut visit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (held_end, mut block) = (range.end.min(self.bytes().len()), Vec::new());
        visit(&self.bytes()[range.start..held_end])?;
        for start in (held_end..range.end).step_by(self.block_bytes) {
            block.resize(self.block_bytes.min(range.end - start), 0);
            self.file.read_at(&mut block, self.offset() + start as u64)?;
            visit(&block)?;
        }
        Ok(())
    }

    /// Goes on from `offset`, or from the end if that is nearer.
    pub fn seek(&mut self, offset: u64) {
        self.buffer.clear();
        self.buffer.shrink_to(self.block_bytes);
        (self.buffer_offset, self.consumed) = (offset.min(self.size), 0);
    }

    /// Reads until `wanted` bytes are at hand or the file ends.
    pub fn fill(&mut self, wanted: usize) -> Result<()> {
        let held = self.bytes().len();
        let unread = self.size - self.offset() - held as u64;
        if held >= wanted || unread == 0 {
            return Ok(());
        }
        self.buffer.copy_within(self.consumed.., 0);
        (self.buffer_offset, self.consumed) = (self.offset(), 0);
        let more = unread.min((wanted.max(self.block_bytes) - held) as u64);
        self.buffer.resize(held + more as usize, 0);
        self.file.read_at(&mut self.buffer[held..], self.buffer_offset + held as u64)
    }

    /// Reads more, doubling what is at hand. False if the file has no more.
    pub fn grow(&mut self) -> Result<bool> {
        let held = self.bytes().len();
        self.fill(held * 2 + 1)?;
        Ok(self.bytes().len() > held)
    }
}
