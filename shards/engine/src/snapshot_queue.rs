//! Carries a snapshot's pieces from the shards to the keeper, in bounded memory.
//!
//! A part never waits for room here, since a lent shard could then deadlock. Instead the cursors
//! pause while the queue is long, and if writes alone fill it, writers wait before their ticket.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use shardkeep_aof::ShardId;
use shardkeep_store::Piece;

use crate::{Environment, Listener};

const CURSOR_LIMIT_BYTES: usize = 4 << 20;
const OVERFLOW_BYTES: usize = 8 << 20;
const WRITER_LIMIT_BYTES: usize = 24 << 20;

pub struct SnapshotQueue {
    shard_count: usize,
    environment: Arc<dyn Environment>,
    /// The pieces, and how many shards have given their last.
    state: Mutex<(VecDeque<Piece>, usize)>,
    waiting_bytes: AtomicUsize,
}

impl SnapshotQueue {
    pub(crate) fn new(shard_count: usize, environment: Arc<dyn Environment>) -> Self {
        Self {
            shard_count,
            environment,
            state: Mutex::default(),
            waiting_bytes: AtomicUsize::new(0),
        }
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes.load(SeqCst)
    }

    pub(crate) fn cursors_may_advance(&self) -> bool {
        self.waiting_bytes() < CURSOR_LIMIT_BYTES
    }

    #[inline]
    pub fn writers_must_wait(&self) -> bool {
        self.waiting_bytes() >= WRITER_LIMIT_BYTES
    }

    pub(crate) fn push(&self, pieces: Vec<Piece>, is_last: bool) {
        if pieces.is_empty() && !is_last {
            return;
        }
        self.waiting_bytes.fetch_add(pieces.iter().map(Piece::weight_bytes).sum(), SeqCst);
        let mut state = self.state.lock();
        state.0.extend(pieces);
        state.1 += usize::from(is_last);
        drop(state);
        self.environment.ring(Listener::Keeper);
    }

    pub fn pop(&self) -> Option<Piece> {
        let piece = self.state.lock().0.pop_front();
        piece.map(|piece| self.count_taken(piece))
    }

    /// While one piece takes long to write: another that does not, if writers would soon have to wait.
    /// The cursors stay paused.
    pub fn pop_overflow(&self) -> Option<Piece> {
        if self.waiting_bytes() < OVERFLOW_BYTES {
            return None;
        }
        let mut state = self.state.lock();
        let piece = state.0.iter().position(Piece::is_quick).and_then(|at| state.0.remove(at));
        drop(state);
        piece.map(|piece| self.count_taken(piece))
    }

    fn count_taken(&self, piece: Piece) -> Piece {
        let before = self.waiting_bytes.fetch_sub(piece.weight_bytes(), SeqCst);
        let crossed = before - piece.weight_bytes() + 1..=before;
        if crossed.contains(&CURSOR_LIMIT_BYTES) || crossed.contains(&WRITER_LIMIT_BYTES) {
            ShardId::all(self.shard_count)
                .for_each(|shard| self.environment.ring(Listener::Core(shard)));
        }
        piece
    }

    /// True once, when every shard is done and every piece was taken. The next snapshot may begin.
    pub fn finish(&self) -> bool {
        let mut state = self.state.lock();
        let is_done = state.0.is_empty() && state.1 == self.shard_count;
        if is_done {
            state.1 = 0;
        }
        is_done
    }
}
