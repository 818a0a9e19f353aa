//! A config file.
#![no_main]

use std::sync::LazyLock;

use shardkeep_config::Config;
use tempfile::TempDir;

static FOLDER: LazyLock<TempDir> = LazyLock::new(|| TempDir::new().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // An include would read other files of this machine.
    let letters: Vec<u8> = input
        .iter()
        .filter(|byte| byte.is_ascii_alphabetic())
        .map(u8::to_ascii_lowercase)
        .collect();
    if letters.windows(7).any(|word| word == b"include") {
        return;
    }
    let path = FOLDER.path().join("fuzz.conf");
    std::fs::write(&path, input).unwrap();
    match Config::from_command_line(["shardkeep".into(), path.clone().into()]) {
        Ok(loaded) => _ = loaded.config.get(&[b"*"]),
        Err(error) => assert_eq!(error.to_string().lines().count(), 1),
    }
    // ext4 would flush a file that is written over, which is slow.
    std::fs::remove_file(path).unwrap();
});
