//! Comparisons with a stored string or its digest, and the deletions that depend on one.

use shardkeep_store::value::Text;
use twox_hash::XxHash3_64;

use crate::families::prelude::*;

const DIGEST_DIGITS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Comparison {
    by_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    pub(super) fn of_option(keyword: &[u8]) -> Option<Self> {
        let (by_digest, wants_equal) = match keyword {
            b"ifeq" => (false, true),
            b"ifne" => (false, false),
            b"ifdeq" => (true, true),
            b"ifdne" => (true, false),
            _ => return None,
        };
        Some(Self { by_digest, wants_equal })
    }

    /// A missing key equals nothing.
    pub(super) fn holds(self, stored: Option<Text>, operand: &[u8]) -> Result<bool> {
        let is_equal = match stored {
            None => false,
            Some(text) if !self.by_digest => text.0 == operand,
            Some(_) if operand.len() != DIGEST_DIGITS => {
                return Err(Error::new("ERR must be exactly 16 hexadecimal characters"));
            }
            Some(text) => digest_of(text).as_bytes().eq_ignore_ascii_case(operand),
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn digest_of(text: Text) -> String {
    format!("{:0DIGEST_DIGITS$x}", XxHash3_64::oneshot(text.0))
}

pub(super) fn digest(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    out.bulk_or_null(db.read::<Text>(&args[1])?.map(digest_of));
    Ok(())
}

pub(super) fn delex(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    const NO_STRING: Error =
        Error::new("ERR Key should be of string type if conditions are specified");
    const NO_CONDITION: Error =
        Error::new("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
    let applies = match args.len() {
        2 => true,
        4 => match db.read::<Text>(&args[1]).map_err(|_| NO_STRING)? {
            None => false,
            stored => Comparison::of_option(Keyword::of(&args[2]).get())
                .ok_or(NO_CONDITION)?
                .holds(stored, &args[3])?,
        },
        _ => return Err(Error::arity("delex")),
    };
    out.flag(applies && delete(db, &args[1]));
    Ok(())
}

pub(super) fn delifeq(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let is_equal = db.read::<Text>(&args[1])?.is_some_and(|text| text.0 == &args[2]);
    out.flag(is_equal && delete(db, &args[1]));
    Ok(())
}

fn delete(db: &mut Db, key: &[u8]) -> bool {
    let existed = db.delete(key);
    if existed {
        db.log(key, &[b"DEL", key]);
    }
    existed
}
