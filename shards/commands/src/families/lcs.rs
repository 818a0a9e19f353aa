//! LCS: the longest common subsequence of two strings.
//!
//! The usual table of lengths is kept one row at a time. To find the way back, one bit a cell is
//! enough.

use shardkeep_store::value::Text;

use super::prelude::*;

pub(super) fn commands() -> Vec<Command> {
    let lcs = data("lcs", -3, READ, lcs).keys(Keys::span(1, 2));
    let lcs =
        lcs.syntax("first:key second:key [LEN] [IDX] [MINMATCHLEN length:int] [WITHMATCHLEN]");
    vec![lcs.doc("Gives the longest subsequence that two strings share.")]
}

/// Bytes of the subsequence that are neighbours in both strings.
struct Stretch {
    starts: [usize; 2],
    len: usize,
}

/// From the last to the first. Among equally long subsequences it chooses as Redis does.
fn common_stretches(first: &[u8], second: &[u8]) -> Vec<Stretch> {
    if first.is_empty() || second.is_empty() {
        return Vec::new();
    }
    let mut lengths = vec![0u32; second.len()];
    // For each pair of prefixes: whether shortening the first keeps more than shortening the second.
    let mut shortens_first = vec![0u64; (first.len() * second.len()).div_ceil(64)];
    let mut cell = 0;
    for byte in first {
        let (mut left, mut diagonal) = (0, 0);
        for (other, length) in second.iter().zip(&mut lengths) {
            let above = *length;
            shortens_first[cell / 64] |= u64::from(above > left) << (cell % 64);
            left = if byte == other { diagonal + 1 } else { above.max(left) };
            (*length, diagonal, cell) = (left, above, cell + 1);
        }
    }
    let (mut row, mut column, mut stretches) = (first.len(), second.len(), Vec::new());
    while row > 0 && column > 0 {
        let backwards = first[..row].iter().rev().zip(second[..column].iter().rev());
        let len = backwards.take_while(|(byte, other)| byte == other).count();
        let cell = (row - 1) * second.len() + column - 1;
        if len > 0 {
            (row, column) = (row - len, column - len);
            stretches.push(Stretch { starts: [row, column], len });
        } else if shortens_first[cell / 64] >> (cell % 64) & 1 == 1 {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    stretches
}

#[derive(Default)]
struct LcsOptions {
    length: bool,
    indexes: bool,
    with_lengths: bool,
    shortest: i64,
}

impl LcsOptions {
    fn parse(mut options: Options) -> Result<Self> {
        let mut parsed = Self::default();
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"len" => parsed.length = true,
                b"idx" => parsed.indexes = true,
                b"withmatchlen" => parsed.with_lengths = true,
                b"minmatchlen" => parsed.shortest = parse::integer(options.value()?)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        if parsed.length && parsed.indexes {
            return Err(Error::new(
                "ERR If you want both the length and indexes, please just use IDX.",
            ));
        }
        Ok(parsed)
    }
}

fn lcs(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let [Ok(first), Ok(second)] = [1, 2].map(|index| db.read::<Text>(&args[index])) else {
        return Err(Error::new("ERR The specified keys must contain string values"));
    };
    let [first, second] = [first, second].map(|text| text.map_or(&[][..], |text| text.0));
    let options = LcsOptions::parse(Options::new(args, 3))?;
    // Redis's limit, for a table of four bytes a cell. Here it mainly bounds the time.
    if (first.len() + 1).saturating_mul(second.len() + 1) > db.settings().max_string_bytes / 4 {
        return Err(Error::new(
            "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut stretches = common_stretches(first, second);
    let total = stretches.iter().map(|stretch| stretch.len).sum();
    if options.length {
        out.count(total);
    } else if options.indexes {
        stretches.retain(|stretch| stretch.len as i64 >= options.shortest);
        out.map(2);
        out.bulk("matches");
        reply_stretches(out, &stretches, options.with_lengths);
        out.bulk("len");
        out.count(total);
    } else {
        let parts = stretches.iter().rev().map(|part| &first[part.starts[0]..][..part.len]);
        out.bulk(parts.collect::<Vec<_>>().concat());
    }
    Ok(())
}

fn reply_stretches(out: &mut Reply, stretches: &[Stretch], with_lengths: bool) {
    out.array(stretches.len());
    for Stretch { starts, len } in stretches {
        out.array(2 + usize::from(with_lengths));
        for start in starts {
            out.array(2);
            out.count(*start);
            out.count(start + len - 1);
        }
        if with_lengths {
            out.count(*len);
        }
    }
}
