//! The sessions that clients may resume. rustls's own cache has no time limit, and allocates all
//! its room at once.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustls::server::StoresServerSessions;

pub struct Sessions {
    /// 0 is no limit.
    max_len: usize,
    lifetime: Duration,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    by_id: HashMap<Vec<u8>, Vec<u8>>,
    /// The oldest first, with some that were taken since.
    ids: VecDeque<(Instant, Vec<u8>)>,
}

impl Sessions {
    pub fn new(max_len: usize, lifetime: Duration) -> Self {
        Self { max_len, lifetime, kept: Mutex::default() }
    }

    fn current(&self) -> MutexGuard<'_, Kept> {
        let mut kept = self.kept.lock();
        loop {
            let is_over = self.max_len > 0 && kept.ids.len() > self.max_len;
            match kept.ids.pop_front_if(|(made, _)| is_over || made.elapsed() >= self.lifetime) {
                Some((_, id)) => kept.by_id.remove(&id),
                None => return kept,
            };
        }
    }
}

impl fmt::Debug for Sessions {
    // The sessions are secrets.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let mut kept = self.current();
        kept.ids.push_back((Instant::now(), id.clone()));
        kept.by_id.insert(id, session);
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.current().by_id.get(id).cloned()
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.current().by_id.remove(id)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_sessions_go_when_there_are_too_many_or_their_time_is_up() {
        for (max_len, seconds, left) in [(2, 3600, "bc"), (0, 3600, "abc"), (2, 0, "")] {
            let sessions = Sessions::new(max_len, Duration::from_secs(seconds));
            "abc".bytes().for_each(|id| _ = sessions.put(vec![id], vec![id]));
            let found: Vec<_> = "abc".bytes().filter_map(|id| sessions.get(&[id])).collect();
            assert_eq!(found.concat(), left.as_bytes());
        }
    }
}
