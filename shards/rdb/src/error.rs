use crate::{ModuleName, Unheld};

pub(crate) type Result<T> = std::result::Result<T, Error>;

/// Why bytes could not be read. It has no offset: only the caller knows where its slice began.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The slice ends inside the header or the item. Read more and call again.
    #[error("the data ends in the middle of an item")]
    Incomplete,
    #[error("not an RDB file: it does not start with REDIS or VALKEY and a version number")]
    NotRdb,
    #[error("unknown value type {0}")]
    UnknownType(u8),
    #[error("unknown opcode {0}")]
    UnknownOpcode(u8),
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    #[error("data of the module type {0} cannot be read without that module")]
    Module(ModuleName),
    #[error("shardkeep cannot hold {0}")]
    Unheld(Unheld),
    #[error("damaged data: {0}")]
    Corrupt(&'static str),
    /// For a [`Visitor`](crate::Visitor) to return: only a value's builder sees this cheaply.
    #[error("damaged data: a member or field appears twice")]
    Duplicate,
    #[error("the checksum is {stored:016x}, but the data gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("key \"{key}\": {cause}")]
    InKey { key: Box<str>, cause: Box<Error> },
}

impl Error {
    /// Names the key, in printable form, in whose value this happened. `Incomplete` stays as it is.
    #[cold]
    pub fn in_key(self, key: &[u8]) -> Error {
        const SHOWN_BYTES: usize = 128;
        if self == Error::Incomplete {
            return self;
        }
        let mut shown = key[..key.len().min(SHOWN_BYTES)].escape_ascii().to_string();
        if key.len() > SHOWN_BYTES {
            shown.push_str("...");
        }
        Error::InKey { key: shown.into(), cause: Box::new(self) }
    }

    /// The cause, without the key in whose value it lies.
    pub fn without_key(&self) -> &Error {
        if let Error::InKey { cause, .. } = self { cause } else { self }
    }

    /// For input that is known to be whole, where running out of bytes is damage.
    pub(crate) fn incomplete_means(self, damage: &'static str) -> Error {
        if self == Error::Incomplete { Error::Corrupt(damage) } else { self }
    }
}

/// Fails with `damage` unless `holds`.
#[inline]
pub(crate) fn ensure(holds: bool, damage: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Corrupt(damage)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_shown_escaped_and_shortened() {
        let error = Error::UnknownType(99).in_key(b"a\n\xff");
        assert_eq!(error.to_string(), r#"key "a\n\xff": unknown value type 99"#);
        assert!(Error::Duplicate.in_key(&[b'k'; 10_000]).to_string().len() < 200);
    }
}
