//! Where the data of a dump or a base stands to the log. It is an auxiliary field at the start of the
//! RDB file, which other servers pass over.
//!
//! Clocks cannot tell which of a dump and a log is the newer, or whether each has writes that the
//! other lacks. Only the server that saved the dump knows.

use std::fmt::Write;

use shardkeep_disk::{DiskError, File};
use shardkeep_rdb::{self as rdb, Header, Item};

use crate::{GenerationReader, History, LogDir, LogError, Manifest, WriteTicket};

/// The number is the version. A field of a later one is passed over like any unknown field.
const FIELD: &[u8] = b"shardkeep-provenance-1";
/// Its length is fixed, since it is written last.
const VALUE_BYTES: usize = 160;
const MOST_OUTLIVED: usize = 4;
const HEADER_BYTES: u64 = 4096;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Provenance {
    /// The time of the snapshot's cut.
    pub time_ms: i64,
    pub empty_start: Option<EmptyStart>,
    pub relation: Relation,
}

/// The start without any data from which the data has grown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EmptyStart {
    pub time_ms: i64,
    pub has_writes: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Relation {
    /// It has no write that a log beside it lacks.
    #[default]
    None,
    /// The log was on, and this is its state after that ticket.
    At(History, WriteTicket),
    /// These logs had ended, and it has all their writes.
    After(Vec<History>),
    /// This log and it each have writes that the other may lack.
    Apart(History),
}

/// What the start of an RDB file says.
#[derive(Debug, Clone, Default)]
pub struct DumpHeader {
    pub provenance: Option<Provenance>,
    /// The start of the second in which it was made.
    pub made_ms: Option<i64>,
    pub is_from_shardkeep: bool,
    /// It ends without a key or a function.
    pub is_empty: bool,
}

impl Provenance {
    /// Whether nothing was ever written since a start without data.
    pub fn is_blank(&self) -> bool {
        self.empty_start.is_some_and(|start| !start.has_writes)
    }

    /// Appends the field, which always has the same length.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut text = self.time_ms.to_string();
        _ = match self.empty_start {
            None => write!(text, " loaded 0"),
            Some(EmptyStart { time_ms, has_writes: false }) => write!(text, " blank {time_ms}"),
            Some(EmptyStart { time_ms, has_writes: true }) => write!(text, " grown {time_ms}"),
        };
        _ = match &self.relation {
            Relation::None => write!(text, " none"),
            Relation::At(history, ticket) => write!(text, " at {history} {ticket}"),
            Relation::Apart(history) => write!(text, " apart {history}"),
            Relation::After(all) => {
                text += " after";
                all.iter().rev().take(MOST_OUTLIVED).rev().try_for_each(|it| write!(text, " {it}"))
            }
        };
        assert!(text.len() <= VALUE_BYTES);
        rdb::write::aux(out, FIELD, format!("{text:VALUE_BYTES$}").as_bytes());
    }

    fn parse(value: &[u8]) -> Option<Self> {
        let words: Vec<_> = str::from_utf8(value).ok()?.split_whitespace().collect();
        let [time, origin, start, relation @ ..] = &words[..] else { return None };
        let history = |word: &&str| u64::from_str_radix(word, 16).ok().map(History);
        let time_ms = |word: &str| word.parse::<i64>().ok().filter(|ms| (0..1 << 62).contains(ms));
        let start = EmptyStart { time_ms: time_ms(start)?, has_writes: *origin != "blank" };
        let relation = match relation {
            ["none"] => Relation::None,
            ["at", id, ticket] => Relation::At(history(id)?, WriteTicket(ticket.parse().ok()?)),
            ["apart", id] => Relation::Apart(history(id)?),
            ["after", ids @ ..] => Relation::After(ids.iter().map(history).collect::<Option<_>>()?),
            _ => return None,
        };
        let empty_start = (*origin != "loaded").then_some(start);
        Some(Self { time_ms: time_ms(time)?, empty_start, relation })
    }
}

impl DumpHeader {
    /// `None` if it is no RDB file. Damage is left for the load to find.
    pub fn read(file: &dyn File) -> Result<Option<Self>, DiskError> {
        let mut bytes = vec![0; file.size()?.min(HEADER_BYTES) as usize];
        file.read_at(&mut bytes, 0)?;
        let Ok(format) = rdb::read_header(&bytes) else { return Ok(None) };
        let (mut rest, mut header) = (&bytes[Header::LENGTH..], Self::default());
        while let Ok((item, len)) = rdb::skim(&format, rest) {
            match item {
                Item::Aux { key, value } => match &*key {
                    FIELD => header.provenance = Provenance::parse(&value),
                    b"shardkeep-ver" => header.is_from_shardkeep = true,
                    b"ctime" => {
                        let seconds = shardkeep_resp::parse_i64(&value);
                        header.made_ms = seconds.and_then(|it| it.checked_mul(1000));
                    }
                    _ => {}
                },
                Item::SelectDb(_) | Item::Hint { .. } => {}
                other => {
                    header.is_empty = matches!(other, Item::End { .. });
                    break;
                }
            }
            rest = &rest[len..];
        }
        Ok(Some(header))
    }

    pub fn is_blank(&self) -> bool {
        self.is_empty && self.provenance.as_ref().is_some_and(Provenance::is_blank)
    }
}

impl LogDir {
    pub fn base_header(&self, manifest: &Manifest) -> Result<DumpHeader, LogError> {
        let base = self.open(self.base_path(manifest.base.generation))?;
        Ok(DumpHeader::read(&*base)?.unwrap_or_default())
    }

    /// The start without data from which the log has grown, if there was one.
    pub fn empty_start(&self, manifest: &Manifest) -> Result<Option<EmptyStart>, LogError> {
        let base = self.base_header(manifest)?;
        let has_writes = !base.is_blank() || self.has_writes(manifest)?;
        Ok(base.provenance.and_then(|it| it.empty_start).map(|it| EmptyStart { has_writes, ..it }))
    }

    fn has_writes(&self, manifest: &Manifest) -> Result<bool, LogError> {
        let mut last = manifest.base.ticket;
        for entry in &manifest.generations {
            let mut reader = GenerationReader::open(self, entry, last)?;
            while let Some(header) = reader.ticket() {
                if reader.frames().any(|(.., body)| !body.is_empty()) {
                    return Ok(true);
                }
                last = header.ticket;
                reader.advance()?;
            }
            // Whatever else is there may be writes that a damaged frame hides.
            let is_open = entry.last.is_none();
            if is_open && reader.into_segments().iter().any(|it| it.offset() < it.size()) {
                return Ok(true);
            }
        }
        Ok(last < manifest.synced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_reads_back_and_has_one_length() {
        let (history, ticket) = (History(u64::MAX), WriteTicket(u64::MAX));
        let start = |has_writes| Some(EmptyStart { time_ms: (1 << 62) - 1, has_writes });
        let mut lengths = Vec::new();
        for (empty_start, relation) in [
            (None, Relation::None),
            (start(false), Relation::At(history, ticket)),
            (start(true), Relation::After(vec![history; MOST_OUTLIVED])),
            (None, Relation::Apart(History(1))),
        ] {
            let provenance = Provenance { time_ms: (1 << 62) - 1, empty_start, relation };
            let mut field = Vec::new();
            provenance.encode(&mut field);
            assert_eq!(Provenance::parse(&field[field.len() - VALUE_BYTES..]), Some(provenance));
            lengths.push(field.len());
        }
        assert!(lengths.iter().all(|length| *length == lengths[0]));
    }
}
