use std::path::Path;

use super::call;
use crate::rewrite::rewritten;
use crate::{Config, text};

const SAMPLE: &[u8] = br##"# a comment
bind 127.0.0.1 -::1
maxmemory 100mb # note
requirepass "#a\x41'"
save 900 1
save 60 5
rename-command config 'b c'
client-output-buffer-limit pubsub 1mb 2 3
user default on nopass ~* +@all
notify-keyspace-events Ex
unixsocketperm 700
slaveof no one
latency-tracking-info-percentiles 50 99.9
"##;

fn mutated(seed: u64) -> Vec<u8> {
    const TROUBLE: &[u8] = b"\"'\\# \t\r\n\0-%9\xff\xfe\xef";
    let mut random = fastrand::Rng::with_seed(seed);
    let mut bytes = SAMPLE.to_vec();
    for _ in 0..random.usize(1..=2) {
        let at = random.usize(..bytes.len());
        let end = (at + random.usize(1..20)).min(bytes.len());
        match random.u8(..5) {
            0 => bytes[at] = random.u8(..),
            1 => drop(bytes.drain(at..end)),
            2 => bytes.extend_from_within(at..end),
            _ => bytes.insert(at, TROUBLE[random.usize(..TROUBLE.len())]),
        }
    }
    bytes
}

#[test]
fn a_mutated_file_gives_a_one_line_error_or_settings_that_can_be_written_back() {
    let mut accepted = 0;
    for seed in 0..1500 {
        let bytes = mutated(seed);
        match call(&["-"], &bytes) {
            Err(error) => assert!(!error.to_string().contains(['\r', '\n']), "seed {seed}"),
            Ok(loaded) => {
                accepted += 1;
                let text = text::read(&bytes[..]).unwrap();
                for (config, old) in [(&loaded.config, SAMPLE), (&Config::default(), &text)] {
                    let outcome = rewritten(config, Path::new("sample.conf"), old);
                    assert!(outcome.is_ok(), "seed {seed}: {outcome:?}");
                }
            }
        }
    }
    assert!(accepted >= 50, "only {accepted} files reached the rewrite");
}
