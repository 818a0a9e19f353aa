//! Reads the commands of an AOF that Redis or Valkey wrote.

use std::sync::Arc;

use shardkeep_disk::{DiskError, File, Window};
use shardkeep_resp::{Args, Limits, RequestParser, parse_i64};

use crate::{Damage, LogError, Unit};

const BLOCK_BYTES: usize = 256 * 1024;

/// Where a file stops being whole commands and transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Break {
    /// All before this is good.
    pub offset: u64,
    pub damage: Damage,
}

impl Break {
    /// Whether a crash while appending explains it.
    pub fn is_torn(&self) -> bool {
        matches!(self.damage, Damage::CommandCutShort | Damage::TransactionOpen)
    }
}

pub struct CommandFile {
    window: Window,
    /// The size without the zeros that a power cut may leave at the end.
    end: u64,
    parser: RequestParser,
    state: State,
}

#[derive(Default)]
struct State {
    db: u32,
    unit: Unit,
}

enum Step {
    More,
    UnitEnded,
    Ended,
    Bad(Damage),
}

impl CommandFile {
    /// The commands start at `offset`: after the RDB preamble, if there is one.
    pub fn open(file: Arc<dyn File>, offset: u64) -> Result<Self, DiskError> {
        let end = file.end_without(0, offset)?;
        let mut window = Window::new(file, BLOCK_BYTES)?;
        window.seek(offset);
        Ok(Self { window, end, parser: RequestParser::default(), state: State::default() })
    }

    /// Gives `visit` each whole unit with its offset, up to the end or to the first break.
    pub fn for_each<E: From<LogError>>(
        &mut self,
        mut visit: impl FnMut(u64, &Unit) -> Result<(), E>,
    ) -> Result<Option<Break>, E> {
        let mut offset = self.window.offset();
        loop {
            match self.step().map_err(LogError::from)? {
                Step::More => {}
                Step::UnitEnded => {
                    visit(offset, &self.state.unit)?;
                    self.state.unit.clear();
                }
                Step::Ended => return Ok(None),
                Step::Bad(damage) => return Ok(Some(Break { offset, damage })),
            }
            if !self.state.unit.is_transaction {
                offset = self.window.offset();
            }
        }
    }

    /// Reads on to the end, over any damage. It tells `note` how many commands it finds, and when.
    pub fn count_rest(mut self, mut note: impl FnMut(u64, Option<i64>)) -> Result<(), DiskError> {
        loop {
            let step = self.step()?;
            let unit = &mut self.state.unit;
            if unit.len() > 0 {
                note(unit.len() as u64, unit.time_ms);
            }
            unit.clear();
            if self.window.offset() >= self.end {
                return Ok(());
            } else if let Step::Bad(_) = step {
                self.parser = RequestParser::default();
                self.window.consume(1);
                self.window.fill(1)?;
                let bytes = self.window.bytes();
                self.window.consume(memchr::memchr2(b'*', b'#', bytes).unwrap_or(bytes.len()));
            }
        }
    }

    fn step(&mut self) -> Result<Step, DiskError> {
        let left = self.end.saturating_sub(self.window.offset());
        if left == 0 {
            return Ok(if self.state.unit.is_transaction {
                Step::Bad(Damage::TransactionOpen)
            } else if self.window.offset() < self.window.size() {
                Step::Bad(Damage::CommandCutShort)
            } else {
                Step::Ended
            });
        }
        self.window.fill(1)?;
        loop {
            let bytes = self.window.bytes();
            let bytes = &bytes[..bytes.len().min(left as usize)];
            let found = match bytes[0] {
                b'*' => match self.parser.parse(bytes, Limits::NONE) {
                    Ok(request) => request.map(|it| (it.consumed, self.state.take(it.args))),
                    Err(_) => return Ok(Step::Bad(Damage::NoCommand)),
                },
                // An editor may leave a blank line where a command was deleted.
                b'#' | b'\r' | b'\n' => memchr::memchr(b'\n', bytes)
                    .map(|end| (end + 1, self.state.annotate(bytes[..end].trim_ascii()))),
                _ => return Ok(Step::Bad(Damage::NoCommand)),
            };
            match found {
                Some((_, bad @ Step::Bad(_))) => return Ok(bad),
                Some((consumed, step)) => {
                    self.window.consume(consumed);
                    return Ok(step);
                }
                None if bytes.len() as u64 == left => return Ok(Step::Bad(unfinished(bytes))),
                None => _ = self.window.grow()?,
            }
        }
    }
}

impl State {
    fn annotate(&mut self, line: &[u8]) -> Step {
        if let Some(seconds) = line.strip_prefix(b"#TS:").and_then(parse_i64) {
            self.unit.time_ms = Some(seconds.saturating_mul(1000));
        }
        if matches!(line, [] | [b'#', ..]) { Step::More } else { Step::Bad(Damage::NoCommand) }
    }

    fn take(&mut self, args: Args<'_>) -> Step {
        let Some(name) = args.get(0) else { return Step::Bad(Damage::NoCommand) };
        if name.eq_ignore_ascii_case(b"select") {
            match args.get(1).and_then(parse_i64).and_then(|db| db.try_into().ok()) {
                Some(db) => self.db = db,
                None => return Step::Bad(Damage::NoCommand),
            }
        } else if name.eq_ignore_ascii_case(b"multi") {
            self.unit.is_transaction = true;
        } else if name.eq_ignore_ascii_case(b"exec") {
            return Step::UnitEnded;
        } else {
            self.unit.push(self.db, args);
            return if self.unit.is_transaction { Step::More } else { Step::UnitEnded };
        }
        Step::More
    }
}

/// Why the last `bytes` of a file are no whole command. If whole ones follow, a length is wrong, and
/// taking that for a torn tail would drop them all.
fn unfinished(bytes: &[u8]) -> Damage {
    const TRIES: usize = 16;
    let is_command = |at: usize| {
        let mut parser = RequestParser::default();
        matches!(parser.parse(&bytes[at + 2..], Limits::NONE), Ok(Some(it)) if !it.args.is_empty())
    };
    let has_more = memchr::memmem::find_iter(bytes, b"\r\n*").take(TRIES).any(is_command);
    if has_more { Damage::NoCommand } else { Damage::CommandCutShort }
}

#[cfg(test)]
mod tests {
    use shardkeep_disk::{Disk, OsDisk};

    use super::*;

    const SET: &str = "*3\r\n$3\r\nset\r\n$1\r\nk\r\n$1\r\nv\r\n";
    const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
    const EXEC: &str = "*1\r\n$4\r\nEXEC\r\n";

    fn open(bytes: &[u8]) -> CommandFile {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        CommandFile::open(OsDisk.open(file.path()).unwrap().unwrap(), 0).unwrap()
    }

    fn read(bytes: &[u8]) -> (usize, Option<Break>) {
        let mut count = 0;
        let found = open(bytes).for_each(|_, unit| {
            count += unit.len();
            Ok::<_, LogError>(())
        });
        (count, found.unwrap())
    }

    #[test]
    fn a_file_cut_anywhere_in_a_transaction_is_torn_at_its_start() {
        let whole = format!("{SET}{MULTI}{SET}#TS:5\r\n{SET}{EXEC}").into_bytes();
        assert_eq!(read(&whole), (3, None));
        for (len, zeros) in (SET.len() + 1..whole.len()).flat_map(|len| [(len, 0), (len, 5000)]) {
            let (count, found) = read(&[&whole[..len], &vec![0; zeros]].concat());
            let found = found.unwrap();
            assert_eq!((count, found.offset, found.is_torn()), (1, SET.len() as u64, true));
        }
    }

    #[test]
    fn counting_passes_over_any_changed_byte() {
        let whole = format!("{SET}{MULTI}{SET}{EXEC}#TS:5\r\n{SET}").into_bytes();
        for (index, byte) in (0..whole.len()).flat_map(|at| b"\0*#\n9".map(|byte| (at, byte))) {
            let (mut changed, mut count) = (whole.clone(), 0);
            changed[index] = byte;
            open(&changed).count_rest(|commands, _| count += commands).unwrap();
            assert!(count >= read(&changed).0.max(1) as u64, "byte {index}");
        }
    }
}
