//! The first line of a script or a library, such as `#!lua flags=no-writes`.

use shardkeep_resp::split_words;

use crate::Result;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// The flags as scripts spell them.
    pub fn words(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }

    /// Those of a script's first line. `None` if that is no valid shebang.
    pub fn of_script(source: &[u8]) -> Option<Self> {
        of_script(source).ok()?.0
    }

    pub(crate) fn of_word(word: &str) -> Option<Self> {
        Self::all().iter().find(|flag| flag.words().any(|own| own == word))
    }
}

/// The words of the first line, and the code from that line's end on, so that line numbers hold.
fn split(source: &[u8]) -> Option<(Option<Vec<String>>, &[u8])> {
    let (line, code) = source.split_at(memchr::memchr(b'\n', source)?);
    let spell = |word: &Vec<u8>| String::from_utf8_lossy(word).into_owned();
    Some((split_words(line).ok().map(|words| words.iter().map(spell).collect()), code))
}

/// A script's flags, if it has a shebang, and its code.
pub(crate) fn of_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (words, code) = split(source).ok_or("ERR Invalid script shebang")?;
    let (engine, options) = words
        .as_deref()
        .and_then(<[_]>::split_first)
        .ok_or("ERR Invalid engine in script shebang")?;
    if engine != "#!lua" {
        return Err(format!("ERR Unexpected engine in script shebang: {engine}"));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let list = option
            .strip_prefix("flags=")
            .ok_or_else(|| format!("ERR Unknown lua shebang option: {option}"))?;
        for word in list.split(',').filter(|_| !list.is_empty()) {
            flags |= ScriptFlags::of_word(word)
                .ok_or_else(|| format!("ERR Unexpected flag in script shebang: {word}"))?;
        }
    }
    Ok((Some(flags), code))
}

/// A library's name and code.
pub(crate) fn of_library(source: &[u8]) -> Result<(String, &[u8])> {
    const INVALID: &str = "ERR Invalid library metadata";
    if !source.starts_with(b"#!") {
        return Err("ERR Missing library metadata".into());
    }
    let (words, code) = split(source).ok_or(INVALID)?;
    let (engine, options) = words.as_deref().and_then(<[_]>::split_first).ok_or(INVALID)?;
    let mut name = None;
    for option in options {
        let (_, value) = (option.split_once('='))
            .filter(|(key, _)| key.eq_ignore_ascii_case("name"))
            .ok_or_else(|| format!("ERR Invalid metadata value given: {option}"))?;
        if name.replace(value).is_some() {
            return Err("ERR Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = checked_name(name.ok_or("ERR Library name was not given")?.as_bytes())?;
    match engine.trim_start_matches("#!") {
        engine if engine.eq_ignore_ascii_case("lua") => Ok((name, code)),
        engine => Err(format!("ERR Engine '{engine}' not found")),
    }
}

/// The name of a library or a function.
pub(crate) fn checked_name(name: &[u8]) -> Result<String> {
    if name.is_empty() || !name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_') {
        return Err("ERR Library names can only contain letters, numbers, or underscores(_) and \
                    must be at least one character long"
            .into());
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}
