//! `oom-score-adj`: how readily the kernel kills this process when the machine is out of memory.

use std::{fs, io};

use parking_lot::Mutex;
use shardkeep_config::{Config, OomScoreAdj};

const SETTING: &str = "/proc/self/oom_score_adj";

/// While the score is ours: what it was before, and what it is.
static SCORES: Mutex<Option<(i32, i32)>> = Mutex::new(None);

/// Sets the score for the role in `config`, or puts the original one back.
pub fn follow(config: &Config) -> io::Result<()> {
    let mut scores = SCORES.lock();
    let (original, current) = match *scores {
        Some(scores) => scores,
        None if config.oom_score_adj == OomScoreAdj::No => return Ok(()),
        None => {
            let score = fs::read_to_string(SETTING)?.trim().parse().map_err(io::Error::other)?;
            (score, score)
        }
    };
    let values = config.oom_score_adj_values;
    let value = if config.replicaof.is_some() { values.replica } else { values.primary };
    let wanted = match config.oom_score_adj {
        OomScoreAdj::No => original,
        OomScoreAdj::Yes | OomScoreAdj::Relative => original + value,
        OomScoreAdj::Absolute => value,
    };
    let wanted = wanted.clamp(-1000, 1000);
    if wanted != current {
        fs::write(SETTING, wanted.to_string())?;
    }
    *scores = (config.oom_score_adj != OomScoreAdj::No).then_some((original, wanted));
    Ok(())
}
