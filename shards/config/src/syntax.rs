//! The forms that values take, and the one spelling in which CONFIG GET shows each.

use std::str::{self, FromStr};

use super::error::BadValue;

/// The form of a directive's value. Ranges include both ends.
#[derive(Clone, Copy)]
pub(super) enum Syntax {
    Bool,
    Int(i64, i64),
    /// A size in bytes, with an optional unit.
    Bytes(u64, u64),
    OneOf(&'static [&'static str]),
    /// One word, which the field's type checks, if anything does.
    Text,
    /// A name within `dir`.
    FileName,
    /// One word with a rule of its own.
    Word(Rule),
    /// Several words with a rule of their own.
    Words(Rule),
    /// Several words, which the field's type checks, if anything does.
    List,
    /// A `List` that a file spreads over lines of this many words.
    Rows(usize),
}

/// Checks a value and returns its canonical spelling.
type Rule = fn(&[u8]) -> Result<Vec<u8>, BadValue>;

impl Syntax {
    pub fn takes_several_words(self) -> bool {
        matches!(self, Self::Words(_) | Self::List | Self::Rows(_))
    }

    /// Checks the `value` of directive `name` and returns its canonical spelling.
    pub fn canonical(self, name: &'static str, value: &[u8]) -> Result<Vec<u8>, BadValue> {
        match self {
            Self::Bool => {
                Self::OneOf(&["yes", "no"]).canonical(name, value).or(Err(BadValue::NotYesOrNo))
            }
            Self::Int(min, max) => within(integer(value)?, min, max),
            Self::Bytes(min, max) => within(size_bytes(value)?, min, max),
            Self::OneOf(choices) => Ok(choices[position_in(choices, value)?].into()),
            Self::Text => Ok(value.into()),
            Self::FileName => file_name(name, value),
            Self::Word(rule) | Self::Words(rule) => rule(value),
            Self::List | Self::Rows(_) => Ok(words(value).join(&b' ')),
        }
    }
}

pub(super) fn words(value: &[u8]) -> Vec<&[u8]> {
    value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

pub(super) fn utf8(value: &[u8]) -> Result<&str, BadValue> {
    str::from_utf8(value).or(Err(BadValue::NotUtf8))
}

pub(super) fn number<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

pub(super) fn position_in(choices: &'static [&str], word: &[u8]) -> Result<usize, BadValue> {
    let found = choices.iter().position(|choice| word.eq_ignore_ascii_case(choice.as_bytes()));
    found.ok_or(BadValue::NotOneOf(choices))
}

/// Like Redis, refuses a plus sign and leading zeros.
fn integer(word: &[u8]) -> Result<i64, BadValue> {
    number(word).filter(|n: &i64| n.to_string().as_bytes() == word).ok_or(BadValue::NotInteger)
}

pub(super) fn size_bytes(word: &[u8]) -> Result<u64, BadValue> {
    // Redis reads an empty size as 0, and scripts with an unset variable rely on it.
    if word.is_empty() {
        return Ok(0);
    }
    let (digits, unit) = word.split_at(word.iter().take_while(|b| b.is_ascii_digit()).count());
    let factor: u64 = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" => 1 << 10,
        b"mb" => 1 << 20,
        b"gb" => 1 << 30,
        _ => return Err(BadValue::NotMemory),
    };
    number(digits).and_then(|count| factor.checked_mul(count)).ok_or(BadValue::NotMemory)
}

fn within<T: Into<i128>>(value: T, min: T, max: T) -> Result<Vec<u8>, BadValue> {
    let (value, min, max) = (value.into(), min.into(), max.into());
    if !(min..=max).contains(&value) {
        return Err(BadValue::OutOfRange { min, max });
    }
    Ok(value.to_string().into())
}

fn file_name(name: &'static str, value: &[u8]) -> Result<Vec<u8>, BadValue> {
    if value.is_empty() {
        return Err(BadValue::Empty(name));
    }
    if matches!(value, b"." | b"..") || value.iter().any(|byte| b"/\\\0".contains(byte)) {
        return Err(BadValue::NotFileName(name));
    }
    Ok(value.into())
}

pub(super) fn size_or_percent(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    match value.strip_suffix(b"%").and_then(number::<u64>) {
        Some(0) => Ok(b"0".into()),
        Some(percent @ ..=100) => Ok(format!("{percent}%").into()),
        Some(_) => Err(BadValue::PercentTooLarge),
        None => Ok(size_bytes(value).or(Err(BadValue::NotMemoryOrPercent))?.to_string().into()),
    }
}

pub(super) fn event_classes(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    const WITHIN_A: &[u8] = b"g$lshzxetd";
    const OTHERS: &[u8] = b"nocKEm";
    const FOR_FIELDS: &[u8] = b"STIV";
    if !value.iter().all(|c| [b"Aa", WITHIN_A, OTHERS, FOR_FIELDS].iter().any(|it| it.contains(c)))
    {
        return Err(BadValue::EventClass);
    } else if value.iter().any(|class| FOR_FIELDS.contains(class)) {
        return Err(BadValue::FieldEvents);
    }
    let given = |class: &&u8| value.contains(class);
    let all = value.contains(&b'A') || WITHIN_A.iter().all(|class| value.contains(class));
    let mut classes =
        if all { vec![b'A'] } else { WITHIN_A.iter().filter(given).copied().collect() };
    // There are no arrays, so nobody misses an event of theirs.
    classes.extend((!all && value.contains(&b'a')).then_some(b'a'));
    classes.extend(OTHERS.iter().filter(given));
    Ok(classes)
}

/// `host port`, or `no one`, which is shown as nothing.
pub(super) fn primary(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    match words(&value.to_ascii_lowercase())[..] {
        [] | [b"no", b"one"] => Ok(Vec::new()),
        [host, port] => Ok([host, &within(integer(port)?, 0, 65535)?].join(&b' ')),
        _ => Err(BadValue::WrongCount),
    }
}

pub(super) fn tls_versions(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    some_of(&["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"], value)
}

pub(super) fn slot_statistics(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    some_of(&["no", "yes", "cpu", "net", "mem"], value)
}

fn some_of(choices: &'static [&'static str], value: &[u8]) -> Result<Vec<u8>, BadValue> {
    let named = words(value).into_iter().map(|word| Ok(choices[position_in(choices, word)?]));
    Ok(named.collect::<Result<Vec<_>, _>>()?.join(" ").into())
}

pub(super) fn oom_scores(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    let scores = words(value);
    if scores.len() != 3 {
        return Err(BadValue::WrongCount);
    }
    if !scores.iter().all(|score| matches!(number(score), Some(-2000..=2000))) {
        return Err(BadValue::OomScores);
    }
    Ok(scores.join(&b' '))
}

pub(super) fn percentiles(value: &[u8]) -> Result<Vec<u8>, BadValue> {
    let shown = words(value).into_iter().map(|word| match number::<f64>(word) {
        Some(percentile @ 0.0..=100.0) => Ok(percentile.to_string()),
        Some(_) => Err(BadValue::PercentileOutOfRange),
        None => Err(BadValue::NotPercentiles),
    });
    Ok(shown.collect::<Result<Vec<_>, _>>()?.join(" ").into())
}
