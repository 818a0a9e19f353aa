//! A config file.
#![no_main]

use std::sync::LazyLock;

use shardkeep::config::Config;
use tempfile::NamedTempFile;

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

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
    std::fs::write(FILE.path(), input).unwrap();
    match Config::from_command_line(["shardkeep".into(), FILE.path().into()]) {
        Ok(loaded) => _ = loaded.config.get(&[b"*"]),
        Err(error) => assert_eq!(error.to_string().lines().count(), 1),
    }
});
