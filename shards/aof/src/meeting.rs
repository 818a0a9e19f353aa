//! The line ahead of a frame's body that says where its replay meets other shards'.
//!
//! A command that moves a large value across shards is logged once, in the frame of the first of its
//! shards. The others' frames only say at which point of their bodies it ran. The bodies stay plain
//! commands, so a merge, and all that is made from one, need know nothing of this.

use shardkeep_resp::parse_i64;

use crate::{Damage, ShardId};

pub(crate) const MEETINGS_MARK: &[u8] = b"#meet";

/// One command that needs several shards.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Meeting {
    /// Where it ran in this frame's body. In the first shard's, the command starts here.
    pub offset: usize,
    /// In rising order.
    pub shards: Vec<ShardId>,
}

/// Adds a meeting to `line`, which is empty or was made here.
pub(crate) fn add_meeting(line: &mut Vec<u8>, offset: usize, shards: &[ShardId]) {
    match line.len() {
        0 => line.extend_from_slice(MEETINGS_MARK),
        len => line.truncate(len - 2),
    }
    let mut digits = itoa::Buffer::new();
    line.push(b' ');
    line.extend_from_slice(digits.format(offset).as_bytes());
    for (place, shard) in shards.iter().enumerate() {
        line.push(if place == 0 { b':' } else { b',' });
        line.extend_from_slice(digits.format(shard.0).as_bytes());
    }
    line.extend_from_slice(b"\r\n");
}

/// Reads the line of a frame whose body has `body_len` bytes. An empty one has no meetings.
pub(crate) fn parse_meetings(line: &[u8], body_len: usize) -> Result<Vec<Meeting>, Damage> {
    let number = |text: &[u8]| usize::try_from(parse_i64(text)?).ok();
    let meeting = |word: &[u8]| {
        let mut numbers = word.split(|byte| matches!(byte, b':' | b',')).map(number);
        let offset = numbers.next()?.filter(|offset| *offset <= body_len)?;
        let shard = |number: Option<usize>| u16::try_from(number?).ok().map(ShardId);
        let shards: Vec<_> = numbers.map(shard).collect::<Option<_>>()?;
        (shards.len() > 1 && shards.is_sorted_by(|a, b| a < b))
            .then_some(Meeting { offset, shards })
    };
    let words = line.trim_ascii_end().split(|byte| *byte == b' ').skip(1);
    let meetings: Option<Vec<_>> = words.map(meeting).collect();
    meetings.filter(|it| it.is_sorted_by_key(|meeting| meeting.offset)).ok_or(Damage::FrameBody)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_reads_back_and_nonsense_is_damage() {
        let meetings = [(0, vec![0, 3]), (57, vec![1, 2, 300])].map(|(offset, ids)| Meeting {
            offset,
            shards: ids.into_iter().map(ShardId).collect(),
        });
        let mut line = Vec::new();
        assert_eq!(parse_meetings(&line, 0), Ok(Vec::new()));
        meetings.iter().for_each(|it| add_meeting(&mut line, it.offset, &it.shards));
        assert_eq!(line, b"#meet 0:0,3 57:1,2,300\r\n");
        assert_eq!(parse_meetings(&line, 57).unwrap(), meetings);
        for words in ["58:0,1", "0:1", "0:1,1", "0:0,70000", "5:0,1 4:0,1", "x", "0:0,1  1:0,1"] {
            let line = format!("#meet {words}\r\n");
            assert_eq!(parse_meetings(line.as_bytes(), 57), Err(Damage::FrameBody), "{words}");
        }
    }
}
