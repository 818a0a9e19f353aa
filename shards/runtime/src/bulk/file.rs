//! A file that is written or read from front to back, with a few blocks in flight.
//!
//! Whatever is not a whole block, or fails as direct I/O, goes through the plain file. So that is
//! where errors come from, and a small file never needs the direct way at all.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use parking_lot::Mutex;
use shardkeep_disk::{DiskError, File, Result};

use super::BLOCK_BYTES;
use super::direct::{Block, Channel, DirectIo, Direction, Outcome};

const BLOCK: u64 = BLOCK_BYTES as u64;
const WRITES_IN_FLIGHT: usize = 4;
const BLOCKS_READ_AHEAD: u64 = 6;
/// Reads through the cache drop what lies behind them in steps of this size.
const FORGET_BYTES: u64 = 8 << 20;

pub(super) struct BulkFile {
    plain: Arc<dyn File>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` once direct I/O has failed.
    channel: Option<Channel>,
    /// The block that is being filled.
    open: Option<Block>,
    writes: VecDeque<Receiver<Outcome>>,
    /// A write that was reported as done has failed since. Nothing succeeds after that.
    lost: Option<io::Error>,
    /// Neighbouring blocks, from `first_read` on: those that have come, then those in flight.
    read: VecDeque<Vec<u8>>,
    reads: VecDeque<Receiver<Outcome>>,
    first_read: u64,
    forgotten_size: u64,
    spare: Vec<u8>,
}

fn wait_for(outcome: &Receiver<Outcome>) -> Outcome {
    outcome.recv().expect("each job is answered")
}

impl BulkFile {
    pub(super) fn new(plain: Arc<dyn File>, direct: Option<&DirectIo>) -> Self {
        let channel = direct.map(|direct| direct.channel(plain.clone()));
        Self { plain, state: Mutex::new(State { channel, ..State::default() }) }
    }

    fn give_up_direct_io(&self, state: &mut State, error: &io::Error) {
        if state.channel.take().is_some() {
            tracing::info!("Using buffered I/O for {}: {error}", self.path().display());
        }
    }

    /// Drops the clean pages before `end` from the cache, or all of them if it is 0.
    fn forget(&self, end: u64) {
        if let Some(file) = self.plain.descriptor() {
            _ = posix_fadvise(file, 0, end as libc::off_t, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }

    fn write_plainly(&self, state: &mut State, block: &Block) {
        if let Err(error) = self.plain.write_all_at(&block.bytes, block.offset) {
            state.lost.get_or_insert(error.source);
        }
    }

    fn finish_writes(&self, state: &mut State, left_in_flight: usize) -> Result<()> {
        while state.writes.len() > left_in_flight {
            let (block, result) = wait_for(&state.writes.pop_front().expect("it is not empty"));
            if let Err(error) = result {
                self.give_up_direct_io(state, &error);
                self.write_plainly(state, &block);
            }
            state.spare = block.bytes;
        }
        let Some(error) = &state.lost else { return Ok(()) };
        let copy = error.raw_os_error().map_or(error.kind().into(), io::Error::from_raw_os_error);
        Err(DiskError::new("write", self.path(), copy))
    }

    /// After this the plain file has all that was written.
    fn flush(&self, state: &mut State) -> Result<()> {
        self.finish_writes(state, 0)?;
        if let Some(block) = state.open.take() {
            self.write_plainly(state, &block);
        }
        self.finish_writes(state, 0)
    }

    /// The block at `offset`, which is short at the end of the file. `None` without direct I/O.
    fn block_at<'a>(&self, state: &'a mut State, offset: u64, size: u64) -> Option<&'a [u8]> {
        let asked_end =
            |it: &State| it.first_read + (it.read.len() + it.reads.len()) as u64 * BLOCK;
        if !(state.first_read..asked_end(state)).contains(&offset) {
            state.forget_reads(offset);
        }
        while asked_end(state) < size.min(offset + BLOCKS_READ_AHEAD * BLOCK) {
            let block = Block { offset: asked_end(state), bytes: state.take_spare() };
            state.reads.push_back(state.channel.as_ref()?.start(Direction::Read, block));
        }
        while state.first_read + state.read.len() as u64 * BLOCK <= offset {
            match wait_for(&state.reads.pop_front()?) {
                (block, Ok(())) => state.read.push_back(block.bytes),
                (_, Err(error)) => {
                    self.give_up_direct_io(state, &error);
                    state.forget_reads(0);
                    return None;
                }
            }
        }
        // One block stays, since a reader goes back to the start of a record that was cut off.
        while state.first_read + BLOCK < offset {
            state.spare = state.read.pop_front()?;
            state.first_read += BLOCK;
        }
        Some(&state.read[((offset - state.first_read) / BLOCK) as usize])
    }
}

impl State {
    fn take_spare(&mut self) -> Vec<u8> {
        self.spare.clear();
        self.spare.reserve_exact(BLOCK_BYTES);
        std::mem::take(&mut self.spare)
    }

    fn forget_reads(&mut self, next_offset: u64) {
        self.read.clear();
        self.reads.clear();
        self.first_read = next_offset;
    }
}

impl File for BulkFile {
    fn path(&self) -> &Path {
        self.plain.path()
    }

    fn size(&self) -> Result<u64> {
        self.flush(&mut self.state.lock())?;
        self.plain.size()
    }

    fn read_at(&self, mut buffer: &mut [u8], mut offset: u64) -> Result<()> {
        let size = self.size()?;
        let state = &mut *self.state.lock();
        while !buffer.is_empty() && size > BLOCK && state.channel.is_some() {
            let skipped = (offset % BLOCK) as usize;
            let block = self.block_at(state, offset - skipped as u64, size);
            let Some(bytes @ [_, ..]) = block.and_then(|it| it.get(skipped..)) else { break };
            let len = bytes.len().min(buffer.len());
            buffer[..len].copy_from_slice(&bytes[..len]);
            (buffer, offset) = (&mut buffer[len..], offset + len as u64);
        }
        self.plain.read_at(buffer, offset)?;
        if !buffer.is_empty() && offset.abs_diff(state.forgotten_size) >= FORGET_BYTES {
            state.forgotten_size = offset;
            self.forget(offset);
        }
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> Result<usize> {
        let state = &mut *self.state.lock();
        state.forget_reads(0);
        let follows = |block: &Block| block.offset + block.bytes.len() as u64 == offset;
        if !state.open.as_ref().is_some_and(follows) || state.channel.is_none() {
            self.flush(state)?;
            if state.channel.is_none() {
                return self.plain.write_at(bytes, offset);
            }
            if offset == 0 || !offset.is_multiple_of(BLOCK) {
                let room = BLOCK_BYTES - (offset % BLOCK) as usize;
                return self.plain.write_at(&bytes[..bytes.len().min(room)], offset);
            }
            state.open = Some(Block { offset, bytes: state.take_spare() });
        }
        let open = state.open.as_mut().expect("it was just opened");
        let len = bytes.len().min(BLOCK_BYTES - open.bytes.len());
        open.bytes.extend_from_slice(&bytes[..len]);
        if let Some(full) = state.open.take_if(|block| block.bytes.len() == BLOCK_BYTES) {
            let channel = state.channel.as_ref().expect("a block is filled only for a channel");
            state.writes.push_back(channel.start(Direction::Write, full));
            self.finish_writes(state, WRITES_IN_FLIGHT - 1)?;
            state.open = Some(Block { offset: offset + len as u64, bytes: state.take_spare() });
        }
        Ok(len)
    }

    fn truncate(&self, size: u64) -> Result<()> {
        let state = &mut *self.state.lock();
        state.forget_reads(0);
        self.flush(state)?;
        self.plain.truncate(size)
    }

    fn sync(&self) -> Result<()> {
        self.flush(&mut self.state.lock())?;
        self.plain.sync().inspect(|()| self.forget(0))
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        if self.state.lock().channel.is_none() {
            self.plain.start_writeback(offset, len);
            self.forget(offset.max(1));
        }
    }

    fn identity(&self) -> Option<(u64, u64)> {
        self.plain.identity()
    }
}

impl Drop for BulkFile {
    fn drop(&mut self) {
        // The kernel's own reading ahead has left the end of the file in the cache.
        if self.state.get_mut().forgotten_size > 0 {
            self.forget(0);
        }
    }
}
