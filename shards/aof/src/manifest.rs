//! The manifest: which base and which segments make up the log.

use std::fmt::Write;
use std::path::Path;

use crate::{Damage, FORMAT_VERSION, Generation, History, LogError, ShardId, WriteTicket};

/// Redis rejects a manifest that starts with this, which keeps it from starting empty here.
const MAGIC: &str = "shardkeep-aof ";

/// The snapshot that the segments build on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Base {
    pub generation: Generation,
    /// It holds every write up to this one.
    pub ticket: WriteTicket,
    pub size: u64,
    /// The checksum that the RDB file ends with.
    pub checksum: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GenerationEntry {
    pub generation: Generation,
    pub shards: usize,
    pub history: History,
    /// Set once recovery has closed the generation. Whatever follows this ticket in it is void.
    pub last: Option<WriteTicket>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Manifest {
    pub history: History,
    /// The history that this one branched from, and the last ticket that they share.
    pub parent: Option<(History, WriteTicket)>,
    pub base: Base,
    /// Oldest first.
    pub generations: Vec<GenerationEntry>,
    /// Every ticket up to this one was synced.
    pub synced: WriteTicket,
    /// The server's clock when it was written, or when the log was closed.
    pub clock_ms: i64,
    /// The log was closed in order: no ticket after `synced` was ever handed out.
    pub clean: bool,
}

/// What the manifest file can say.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum StoredManifest {
    Live(Manifest),
    /// There is no log. Files of generations before `next` belong in the directory `aside`.
    Superseded {
        next: Generation,
        aside: String,
    },
    /// Some other server wrote it.
    Foreign,
}

impl Manifest {
    pub fn next_generation(&self) -> Generation {
        let numbers = self.generations.iter().map(|entry| entry.generation);
        numbers.fold(self.base.generation, Generation::max).next()
    }

    pub(crate) fn encode(&self) -> String {
        let mut text = format!("history {}\n", self.history);
        if let Some((history, ticket)) = self.parent {
            _ = writeln!(text, "parent {history} ticket {ticket}");
        }
        let Base { generation, ticket, size, checksum } = self.base;
        _ = writeln!(text, "base {generation} ticket {ticket} size {size} crc {checksum:016x}");
        for GenerationEntry { generation, shards, history, last } in &self.generations {
            let last = last.map_or("open".to_owned(), |ticket| ticket.to_string());
            _ = writeln!(
                text,
                "generation {generation} shards {shards} history {history} last {last}"
            );
        }
        let state = if self.clean { "clean" } else { "open" };
        _ = writeln!(text, "synced {} clock {} state {state}", self.synced, self.clock_ms);
        wrap(&text)
    }
}

pub(crate) fn encode_superseded(next: Generation, aside: &str) -> String {
    wrap(&format!("superseded next {next} aside {aside}\n"))
}

fn wrap(lines: &str) -> String {
    let text = format!("{MAGIC}{FORMAT_VERSION}\n{lines}");
    let checksum_line = checksum_line(text.as_bytes());
    text + &checksum_line
}

fn checksum_line(bytes: &[u8]) -> String {
    let mut digest = crc64fast::Digest::new();
    digest.write(bytes);
    format!("crc {:016x}\n", digest.sum64())
}

pub(crate) fn version_of(bytes: &[u8]) -> Option<u64> {
    String::from_utf8_lossy(bytes).strip_prefix(MAGIC)?.lines().next()?.parse().ok()
}

impl StoredManifest {
    pub(crate) fn parse(path: &Path, bytes: &[u8]) -> Result<Self, LogError> {
        let damaged = |offset: usize, damage| LogError::damaged(path, offset as u64, damage);
        let text = String::from_utf8_lossy(bytes);
        if !text.starts_with(MAGIC) {
            let is_foreign = text.lines().any(|line| line.starts_with("file "));
            return if is_foreign {
                Ok(Self::Foreign)
            } else {
                Err(damaged(0, Damage::ManifestLine))
            };
        }
        if let Some(version) = version_of(bytes).filter(|version| *version > FORMAT_VERSION) {
            return Err(LogError::NewerFormat { path: path.to_owned(), version });
        }
        let checked_len = bytes.len().saturating_sub(checksum_line(b"").len());
        let (checked, checksum) = bytes.split_at(checked_len);
        if checksum != checksum_line(checked).as_bytes() {
            return Err(damaged(checked_len, Damage::ManifestChecksum));
        }
        let checked = String::from_utf8_lossy(checked);
        let words: Vec<Vec<&str>> = checked.lines().map(|line| line.split(' ').collect()).collect();
        let lines: Vec<&[&str]> = words.iter().skip(1).map(Vec::as_slice).collect();
        parse_lines(&lines).ok_or_else(|| damaged(0, Damage::ManifestLine))
    }
}

/// A decimal number that is small enough to count on from.
fn decimal(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number| *number < 1 << 62)
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

fn parse_lines(lines: &[&[&str]]) -> Option<StoredManifest> {
    if let [["superseded", "next", next, "aside", aside]] = lines {
        let (next, aside) = (Generation(decimal(next)?), (*aside).to_owned());
        return (!aside.contains('/')).then_some(StoredManifest::Superseded { next, aside });
    }
    let [["history", history], middle @ .., ["synced", synced, "clock", clock, "state", state]] =
        lines
    else {
        return None;
    };
    let (parent, middle) = match middle {
        [["parent", history, "ticket", ticket], rest @ ..] => {
            (Some((History(hex(history)?), WriteTicket(decimal(ticket)?))), rest)
        }
        _ => (None, middle),
    };
    let [["base", generation, "ticket", ticket, "size", size, "crc", crc], generations @ ..] =
        middle
    else {
        return None;
    };
    Some(StoredManifest::Live(Manifest {
        history: History(hex(history)?),
        parent,
        base: Base {
            generation: Generation(decimal(generation)?),
            ticket: WriteTicket(decimal(ticket)?),
            size: decimal(size)?,
            checksum: hex(crc)?,
        },
        generations: generations
            .iter()
            .map(|line| parse_generation(line))
            .collect::<Option<_>>()?,
        synced: WriteTicket(decimal(synced)?),
        clock_ms: decimal(clock)? as i64,
        clean: *state == "clean",
    }))
}

fn parse_generation(line: &[&str]) -> Option<GenerationEntry> {
    let ["generation", generation, "shards", shards, "history", history, "last", last] = line
    else {
        return None;
    };
    Some(GenerationEntry {
        generation: Generation(decimal(generation)?),
        shards: shards.parse().ok().filter(|count| (1..=ShardId::MAX_COUNT).contains(count))?,
        history: History(hex(history)?),
        last: if *last == "open" { None } else { Some(WriteTicket(decimal(last)?)) },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Manifest {
        let entry = |generation, last| GenerationEntry {
            generation: Generation(generation),
            shards: 4,
            history: History(generation),
            last,
        };
        Manifest {
            history: History(4),
            parent: Some((History(3), WriteTicket(20))),
            base: Base { generation: Generation(3), ticket: WriteTicket(9), size: 88, checksum: 7 },
            generations: vec![entry(3, Some(WriteTicket(20))), entry(4, None)],
            synced: WriteTicket(20),
            clock_ms: 1_700_000_000_000,
            clean: false,
        }
    }

    fn parse(bytes: &[u8]) -> Result<StoredManifest, LogError> {
        StoredManifest::parse(Path::new("m"), bytes)
    }

    #[test]
    fn a_manifest_reads_back() {
        assert_eq!(parse(sample().encode().as_bytes()).unwrap(), StoredManifest::Live(sample()));
    }

    #[test]
    fn any_changed_or_missing_byte_is_refused() {
        let bytes = sample().encode().into_bytes();
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 1;
            assert!(parse(&changed).is_err() && parse(&bytes[..index]).is_err(), "byte {index}");
        }
    }

    #[test]
    fn a_newer_version_is_refused_by_number() {
        let error = parse(b"shardkeep-aof 4\nanything\n").unwrap_err();
        assert!(matches!(error, LogError::NewerFormat { version: 4, .. }));
    }

    #[test]
    fn a_redis_manifest_is_foreign() {
        let text = b"file appendonly.aof.1.base.rdb seq 1 type b\n";
        assert_eq!(parse(text).unwrap(), StoredManifest::Foreign);
    }
}
