//! Strings as numbers.

use shardkeep_resp::parse_i64;
use shardkeep_store::value::{Text, TextMut};

use super::log_set;
use super::options::Ttl;
use crate::decimal::Decimal;
use crate::families::expiry::Unit;
use crate::families::prelude::*;

pub(super) fn add(db: &mut Db, key: &[u8], step: i64, out: &mut Reply) -> Result {
    let mut digits = itoa::Buffer::new();
    let value = if let Some(mut text) = db.edit::<TextMut>(key)? {
        let value = parse::integer(&text)?.checked_add(step).ok_or(Error::OVERFLOW)?;
        text.set(digits.format(value).as_bytes());
        value
    } else {
        db.set_string(key, digits.format(step).as_bytes(), None);
        step
    };
    db.changed(key, Class::STRING, "incrby");
    out.integer(value);
    Ok(())
}

pub(super) fn incrby(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    add(db, &args[1], parse::integer(&args[2])?, out)
}

pub(super) fn decrby(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let step = parse::integer(&args[2])?.checked_neg();
    add(db, &args[1], step.ok_or(Error::new("ERR decrement would overflow"))?, out)
}

fn stored_decimal(db: &Db, key: &[u8]) -> Result<Decimal> {
    let stored = db.read::<Text>(key)?;
    stored.map_or(Some(Decimal::ZERO), |text| Decimal::parse(&text)).ok_or(Error::NOT_FLOAT)
}

pub(super) fn incrbyfloat(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let key = &args[1];
    let sum =
        stored_decimal(db, key)?.sum_text(Decimal::parse(&args[2]).ok_or(Error::NOT_FLOAT)?)?;
    db.edit_or_create::<TextMut>(key)?.set(sum.as_bytes());
    db.changed(key, Class::STRING, "incrbyfloat");
    db.log(key, &[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    out.bulk(sum);
    Ok(())
}

#[derive(Clone, Copy)]
enum Step {
    Integer(i64),
    Decimal(Decimal),
}

/// The options of INCREX. What kind of number the bounds are is known only after the last.
#[derive(Default)]
struct Increment<'a> {
    step: Option<Step>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    ttl: Option<Ttl<'a>>,
    /// ENX: a key that has an expiry keeps it.
    spares_expiry: bool,
}

/// What INCREX does with the key's expiry.
#[derive(Clone, Copy)]
enum Expiry {
    Keep,
    Remove,
    At(i64),
}

/// A kind of number, as INCREX needs it.
struct Numbers<N> {
    parse: fn(&[u8]) -> Option<N>,
    widest: [N; 2],
    /// Ends the error for what `parse` refuses.
    complaint: &'static str,
}

const INTEGERS: Numbers<i64> = Numbers {
    parse: parse_i64,
    widest: [i64::MIN, i64::MAX],
    complaint: "is not an integer or out of range",
};

fn decimals() -> Numbers<Decimal> {
    Numbers {
        parse: Decimal::parse,
        widest: Decimal::extremes(),
        complaint: "is not a valid float",
    }
}

impl<N> Numbers<N> {
    fn read(&self, arg: &[u8], name: &str) -> Result<N> {
        (self.parse)(arg).ok_or_else(|| format!("ERR {name} {}", self.complaint).into())
    }
}

impl<'a> Increment<'a> {
    /// No option may come twice.
    fn parse(mut options: Options<'a>) -> Result<Self> {
        let mut parsed = Self::default();
        while let Some(keyword) = options.next_keyword() {
            let persists = matches!(parsed.ttl, Some(Ttl::Persist));
            match keyword.get() {
                b"byint" if parsed.step.is_none() => {
                    parsed.step =
                        Some(Step::Integer(INTEGERS.read(options.value()?, "Increment")?));
                }
                b"byfloat" if parsed.step.is_none() => {
                    let step = decimals().read(options.value()?, "Increment")?;
                    if !step.is_finite() {
                        return Err(Error::new("ERR BYFLOAT increment cannot be Infinity"));
                    }
                    parsed.step = Some(Step::Decimal(step));
                }
                b"lbound" if parsed.lower.is_none() => parsed.lower = Some(options.value()?),
                b"ubound" if parsed.upper.is_none() => parsed.upper = Some(options.value()?),
                b"saturate" if !parsed.saturates => parsed.saturates = true,
                b"enx" if !parsed.spares_expiry && !persists => parsed.spares_expiry = true,
                b"persist" if parsed.ttl.is_none() && !parsed.spares_expiry => {
                    parsed.ttl = Some(Ttl::Persist);
                }
                other => {
                    let unit = Unit::of_option(other).filter(|_| parsed.ttl.is_none());
                    parsed.ttl = Some(Ttl::Set(unit.ok_or(Error::SYNTAX)?, options.value()?));
                }
            }
        }
        Ok(parsed)
    }

    fn bounds<N: Copy + PartialOrd>(&self, numbers: &Numbers<N>) -> Result<[N; 2]> {
        let lower = self.lower.map_or(Ok(numbers.widest[0]), |arg| numbers.read(arg, "LBOUND"))?;
        let upper = self.upper.map_or(Ok(numbers.widest[1]), |arg| numbers.read(arg, "UBOUND"))?;
        if lower > upper {
            return Err(Error::new("ERR LBOUND can't be greater than UBOUND"));
        }
        Ok([lower, upper])
    }

    fn expiry(&self, db: &Db, key: &[u8]) -> Result<Expiry> {
        let has_expiry = || db.peek(key).and_then(Entry::expiry_ms).is_some();
        Ok(match self.ttl {
            Some(Ttl::Set(unit, time)) => {
                let at_ms = unit.positive_expiry(db, time, "increx")?;
                if self.spares_expiry && has_expiry() { Expiry::Keep } else { Expiry::At(at_ms) }
            }
            _ if self.spares_expiry => {
                return Err(Error::new("ERR ENX flag requires an expiration"));
            }
            Some(Ttl::Persist) if has_expiry() => Expiry::Remove,
            _ => Expiry::Keep,
        })
    }

    /// The number to store. `None` if `sum` is out of bounds, and may not be moved into them.
    fn bounded<N: PartialOrd>(&self, sum: N, [lower, upper]: [N; 2]) -> Option<N> {
        if sum < lower {
            self.saturates.then_some(lower)
        } else if sum > upper {
            self.saturates.then_some(upper)
        } else {
            Some(sum)
        }
    }

    fn add_integer(&self, db: &mut Db, key: &[u8], step: i64, out: &mut Reply) -> Result {
        let (bounds, expiry) = (self.bounds(&INTEGERS)?, self.expiry(db, key)?);
        let old = db.read::<Text>(key)?.map_or(Ok(0), |text| parse::integer(&text))?;
        let new = self.bounded(i128::from(old) + i128::from(step), bounds.map(i128::from));
        let applied = i64::try_from(new.map_or(0, |new| new - i128::from(old)));
        let applied = applied.map_err(|_| Error::new("ERR applied increment would overflow"))?;
        if new.is_some() {
            store(db, key, itoa::Buffer::new().format(old + applied), expiry, "incrby")?;
        }
        out.array(2);
        out.integer(old + applied);
        out.integer(applied);
        Ok(())
    }

    fn add_decimal(&self, db: &mut Db, key: &[u8], step: Decimal, out: &mut Reply) -> Result {
        let (bounds, expiry) = (self.bounds(&decimals())?, self.expiry(db, key)?);
        let old = stored_decimal(db, key)?;
        if !old.is_finite() {
            return Err(Error::new("ERR value cannot be Infinity"));
        }
        let new = self.bounded(old + step, bounds);
        let applied = (new.unwrap_or(old) - old).text();
        let texts = new.unwrap_or(old).text().zip(applied);
        let (value, applied) =
            texts.ok_or(Error::new("ERR applied increment would be Infinity"))?;
        if new.is_some() {
            store(db, key, &value, expiry, "incrbyfloat")?;
        }
        out.array(2);
        out.double_text(&value);
        out.double_text(&applied);
        Ok(())
    }
}

fn store(db: &mut Db, key: &[u8], number: &str, expiry: Expiry, event: &str) -> Result {
    if matches!(expiry, Expiry::At(at_ms) if db.is_past(at_ms)) {
        if db.delete(key) {
            db.log(key, &[b"DEL", key]);
        }
        return Ok(());
    }
    db.edit_or_create::<TextMut>(key)?.set(number.as_bytes());
    db.changed(key, Class::STRING, event);
    let (expiry_ms, event) = match expiry {
        Expiry::Keep => {
            db.log(key, &[b"SET", key, number.as_bytes(), b"KEEPTTL"]);
            return Ok(());
        }
        Expiry::Remove => (None, "persist"),
        Expiry::At(at_ms) => (Some(at_ms), "expire"),
    };
    db.set_expiry(key, expiry_ms);
    db.notify(key, Class::GENERIC, event);
    log_set(db, key, number.as_bytes(), expiry_ms);
    Ok(())
}

pub(super) fn increx(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let increment = Increment::parse(Options::new(args, 2))?;
    match increment.step.unwrap_or(Step::Integer(1)) {
        Step::Integer(step) => increment.add_integer(db, &args[1], step, out),
        Step::Decimal(step) => increment.add_decimal(db, &args[1], step, out),
    }
}
