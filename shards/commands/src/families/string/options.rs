//! The options of SET, GETEX and MSETEX.

use super::compare::Comparison;
use crate::families::expiry::Unit;
use crate::families::prelude::*;

/// Which command's options they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Set,
    GetEx,
    MSetEx,
}

#[derive(Clone, Copy)]
pub(super) enum Condition<'a> {
    Exists(bool),
    Compares(Comparison, &'a [u8]),
}

#[derive(Clone, Copy)]
pub(super) enum Ttl<'a> {
    Keep,
    Persist,
    Set(Unit, &'a [u8]),
}

#[derive(Default)]
pub(super) struct SetOptions<'a> {
    pub(super) condition: Option<Condition<'a>>,
    pub(super) get: bool,
    pub(super) ttl: Option<Ttl<'a>>,
}

impl<'a> SetOptions<'a> {
    /// An option may be repeated, but not contradicted.
    pub(super) fn parse(db: &Db, mut options: Options<'a>, form: Form) -> Result<Self> {
        let (mut parsed, stores) = (Self::default(), form != Form::GetEx);
        while let Some(keyword) = options.next_keyword() {
            match keyword.get() {
                b"nx" if stores => parsed.require(Condition::Exists(false))?,
                b"xx" if stores => parsed.require(Condition::Exists(true))?,
                b"get" if form == Form::Set => parsed.get = true,
                b"keepttl" if stores => parsed.choose(Ttl::Keep)?,
                b"persist" if !stores => parsed.choose(Ttl::Persist)?,
                other if let Some(unit) = Unit::of_option(other) => {
                    // Of two EX options, a primary turns only the last into PXAT.
                    parsed.ttl.take_if(|_| db.is_repeating());
                    parsed.choose(Ttl::Set(unit, options.value()?))?;
                }
                other => {
                    let comparison = Comparison::of_option(other).filter(|_| form == Form::Set);
                    let comparison = comparison.ok_or(Error::SYNTAX)?;
                    parsed.require(Condition::Compares(comparison, options.value()?))?;
                }
            }
        }
        Ok(parsed)
    }

    fn require(&mut self, condition: Condition<'a>) -> Result {
        use Condition::{Compares, Exists};
        match (self.condition.replace(condition), condition) {
            (None, _) => Ok(()),
            (Some(Exists(earlier)), Exists(wanted)) if earlier == wanted => Ok(()),
            (Some(Compares(earlier, _)), Compares(comparison, _)) if earlier == comparison => {
                Ok(())
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn choose(&mut self, ttl: Ttl<'a>) -> Result {
        match (self.ttl.replace(ttl), ttl) {
            (None, _) | (Some(Ttl::Keep), Ttl::Keep) | (Some(Ttl::Persist), Ttl::Persist) => Ok(()),
            (Some(Ttl::Set(earlier, _)), Ttl::Set(unit, _)) if earlier == unit => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }

    pub(super) fn new_expiry_ms(&self, db: &Db, command: &str) -> Result<Option<i64>> {
        match self.ttl {
            Some(Ttl::Set(unit, time)) => unit.positive_expiry(db, time, command).map(Some),
            _ => Ok(None),
        }
    }

    pub(super) fn kept_expiry_ms(&self, db: &Db, key: &[u8]) -> Option<i64> {
        matches!(self.ttl, Some(Ttl::Keep)).then(|| db.peek(key)?.expiry_ms()).flatten()
    }
}
