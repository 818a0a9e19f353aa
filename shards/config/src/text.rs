//! Turns a file's bytes into lines and words, however an editor saved it.
//!
//! Text stays bytes throughout, so a comment or a password may be in any ASCII-based encoding.

use std::io::{self, Read};

use shardkeep_resp::take_word;

use super::directive::{Class, Directive, Statement};
use super::error::Problem;
use super::{table, users};

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Far above any real file. It keeps a dump that was named by mistake out of memory.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Reads a whole file, turning UTF-16 into UTF-8 and lone carriage returns into line feeds.
pub(super) fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is too large to be a config file"));
    }
    let mut text = match &bytes[..] {
        [0xff, 0xfe, units @ ..] => from_utf16(units, u16::from_le_bytes)?,
        [0xfe, 0xff, units @ ..] => from_utf16(units, u16::from_be_bytes)?,
        _ => bytes,
    };
    if text.contains(&0) {
        return Err(io::Error::other("it has NUL bytes; if it is a config file, save it as UTF-8"));
    }
    // Left alone, a lone carriage return would hide the next line inside a comment.
    for at in 0..text.len() {
        if text[at] == b'\r' && !matches!(text.get(at + 1), Some(b'\n' | b'\r')) {
            text[at] = b'\n';
        }
    }
    Ok(text)
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Vec<u8>> {
    let damaged = || io::Error::other("it is marked as UTF-16, but is not; save it as UTF-8");
    let (pairs, []) = bytes.as_chunks() else { return Err(damaged()) };
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units).map(String::into_bytes).map_err(|_| damaged())
}

/// The lines of `text`, each with its ending.
pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|byte| *byte == b'\n')
}

/// A line that holds a directive.
pub(super) struct Line<'a> {
    /// What stands before the name.
    pub indent: &'a [u8],
    pub directive: &'static Directive,
    pub words: Vec<Vec<u8>>,
    /// The comment after the value, with the space before it; empty if there is none.
    pub comment: &'a [u8],
}

/// Returns `None` for a blank line or a comment.
pub(super) fn parse_line(line: &[u8]) -> Result<Option<Line<'_>>, Problem> {
    // Files that were joined have a byte-order mark in the middle.
    let start = line.strip_prefix(UTF8_BOM).unwrap_or(line).trim_ascii_start();
    if matches!(start.first(), None | Some(b'#')) {
        return Ok(None);
    }
    let indent = &line[..line.len() - start.len()];
    let (name, mut rest) = take_word(start.trim_ascii_end()).or(Err(Problem::UnbalancedQuotes))?;
    let directive = directive_named(&name)?;
    let mut words = Vec::new();
    while !rest.is_empty() && !is_comment(rest.trim_ascii_start(), directive, words.len()) {
        let (word, after) =
            take_word(rest.trim_ascii_start()).or(Err(Problem::UnbalancedQuotes))?;
        words.push(word);
        rest = after;
    }
    Ok(Some(Line { indent, directive, words, comment: rest }))
}

/// A `#` starts a comment only where Redis would not take it for a value, so `requirepass #x`
/// means the same to both.
fn is_comment(rest: &[u8], directive: &Directive, words_before: usize) -> bool {
    rest.starts_with(b"#")
        && match directive.class {
            Class::Statement(Statement::RenameCommand) => words_before >= 2,
            Class::Statement(Statement::User) => !users::starts_with_hash(rest),
            _ => words_before >= 1,
        }
}

/// Looks `name` up, or says what is wrong with it without repeating a password that is glued on.
pub(super) fn directive_named(name: &[u8]) -> Result<&'static Directive, Problem> {
    if let Some((_, directive)) = table::find(name) {
        return Ok(directive);
    }
    let name = String::from_utf8_lossy(name).to_ascii_lowercase();
    if let Some(stray) = name.chars().find(|c| !c.is_ascii_alphanumeric() && !"-_.".contains(*c)) {
        let found = match stray {
            '!'..='~' => format!("'{stray}'"),
            char::REPLACEMENT_CHARACTER => "a byte that is not ASCII".into(),
            _ => format!("the character U+{:04X}", u32::from(stray)),
        };
        return Err(Problem::StrayCharacter { found });
    }
    let glued =
        table::names().find(|(known, directive)| directive.secret && name.starts_with(known));
    Err(match glued {
        Some((known, _)) => {
            Problem::UnknownDirective { name: format!("{known}..."), nearest: Some(known) }
        }
        None => {
            let name: String = name.chars().take(64).collect();
            Problem::UnknownDirective { nearest: nearest_name(&name), name }
        }
    })
}

fn nearest_name(name: &str) -> Option<&'static str> {
    const MIN_SIMILARITY: f64 = 0.5;
    table::names()
        .map(|(known, _)| (known, strsim::normalized_damerau_levenshtein(name, known)))
        .filter(|(_, similarity)| *similarity >= MIN_SIMILARITY)
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .map(|(known, _)| known)
}

/// Spells `word` so that [`parse_line`], and Redis, read it back unchanged.
pub(super) fn quote(word: &[u8]) -> String {
    let plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\#".contains(byte);
    let escaped = word.escape_ascii();
    if !word.is_empty() && word.iter().all(plain) {
        escaped.to_string()
    } else {
        format!("\"{escaped}\"")
    }
}
