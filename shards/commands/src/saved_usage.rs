//! What a snapshot says about the use of each key. As in Redis, that is the figure by which the policy
//! evicts, and nothing under a policy that needs none.

use std::sync::Arc;

use shardkeep_rdb::write;
use shardkeep_store::codec::UsageWriter;

use crate::{Ranking, Settings, usage};

impl Settings {
    pub fn usage_writer(&self, now_ms: i64) -> Option<UsageWriter> {
        match self.eviction?.ranking {
            Ranking::LeastRecent | Ranking::LeastRecentlyModified => {
                Some(Arc::new(move |used, out| {
                    write::idle_seconds(out, usage::idle_seconds(used, now_ms).into())
                }))
            }
            Ranking::LeastFrequent => {
                let settings = self.clone();
                Some(Arc::new(move |used, out| {
                    write::frequency(out, usage::frequency(used, &settings, now_ms))
                }))
            }
            Ranking::Random | Ranking::SoonestExpiry => None,
        }
    }
}
