//! Converts between a value's text and the typed field that holds it.

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use shardkeep_commands::acl::Channels;

use super::error::BadValue;
use super::settings::Config;
use super::syntax::{number, position_in, size_bytes, utf8, words};
use super::values::{
    Address, BindAddress, ClientsLimit, FileMode, OomScores, OutputBufferLimit, OutputBufferLimits,
    Password, SaveRule, ShutdownOptions,
};

/// The way to one field of [`Config`].
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub read: fn(&Config) -> &dyn Setting,
    pub write: fn(&mut Config) -> &mut dyn Setting,
}

/// A type that a field can have.
pub(super) trait Setting {
    /// The value as CONFIG GET shows it.
    fn show(&self) -> Vec<u8>;

    /// Takes a value that has passed its directive's syntax.
    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue>;
}

macro_rules! integer_settings {
    ($($type:ty),+) => {$(
        impl Setting for $type {
            fn show(&self) -> Vec<u8> {
                self.to_string().into()
            }

            fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
                *self = number(value).ok_or(BadValue::NotInteger)?;
                Ok(())
            }
        }
    )+};
}

integer_settings!(u16, u32, u64, usize, i64);

impl Setting for bool {
    fn show(&self) -> Vec<u8> {
        if *self { "yes" } else { "no" }.into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        *self = value == b"yes";
        Ok(())
    }
}

impl Setting for Channels {
    fn show(&self) -> Vec<u8> {
        if *self == Self::All { "allchannels" } else { "resetchannels" }.into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        *self = if value == b"allchannels" { Self::All } else { Self::None };
        Ok(())
    }
}

impl Setting for ClientsLimit {
    fn show(&self) -> Vec<u8> {
        match self {
            Self::Bytes(bytes) => bytes.show(),
            Self::PercentOfMaxmemory(percent) => format!("{percent}%").into(),
        }
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        let limit = match value.strip_suffix(b"%") {
            Some(percent) => number(percent).map(Self::PercentOfMaxmemory),
            None => number(value).map(Self::Bytes),
        };
        *self = limit.ok_or(BadValue::NotMemoryOrPercent)?;
        Ok(())
    }
}

impl Setting for String {
    fn show(&self) -> Vec<u8> {
        self.as_bytes().into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        *self = utf8(value)?.into();
        Ok(())
    }
}

/// `dir`. Redis changes into each one in turn, so a relative path starts at the one before.
impl Setting for PathBuf {
    fn show(&self) -> Vec<u8> {
        self.as_os_str().as_bytes().into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        if value.is_empty() {
            return Err(BadValue::Empty("dir"));
        }
        self.push(OsStr::from_bytes(value));
        Ok(())
    }
}

impl Setting for Option<PathBuf> {
    fn show(&self) -> Vec<u8> {
        self.as_ref().map(Setting::show).unwrap_or_default()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        *self = (!value.is_empty()).then(|| OsStr::from_bytes(value).into());
        Ok(())
    }
}

impl Setting for Option<Password> {
    fn show(&self) -> Vec<u8> {
        self.as_ref().map(Password::as_bytes).unwrap_or_default().into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        *self = (!value.is_empty()).then(|| Password::new(value));
        Ok(())
    }
}

impl Setting for Option<Address> {
    fn show(&self) -> Vec<u8> {
        self.as_ref().map(|it| format!("{} {}", it.host, it.port)).unwrap_or_default().into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        *self = match words(value)[..] {
            [host, port] => {
                let port = number(port).ok_or(BadValue::NotInteger)?;
                Some(Address::new(host, port).ok_or(BadValue::BindAddress)?)
            }
            _ => None,
        };
        Ok(())
    }
}

impl Setting for OomScores {
    fn show(&self) -> Vec<u8> {
        format!("{} {} {}", self.primary, self.replica, self.child).into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        let scores: Vec<_> = words(value).into_iter().filter_map(number).collect();
        let [primary, replica, child] = scores[..] else { return Err(BadValue::OomScores) };
        *self = Self { primary, replica, child };
        Ok(())
    }
}

impl Setting for FileMode {
    fn show(&self) -> Vec<u8> {
        format!("{:o}", self.0).into()
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        let bits = u32::from_str_radix(utf8(value)?, 8).or(Err(BadValue::NotOctal))?;
        if bits > 0o777 {
            return Err(BadValue::OutOfRange { min: 0, max: 777 });
        }
        self.0 = bits;
        Ok(())
    }
}

impl Setting for Vec<BindAddress> {
    fn show(&self) -> Vec<u8> {
        spaced(self.iter().map(BindAddress::to_string))
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        const MAX_ADDRESSES: usize = 16;
        let addresses = words(value);
        if addresses.len() > MAX_ADDRESSES {
            return Err(BadValue::TooManyAddresses);
        }
        *self = addresses.into_iter().map(bind_address).collect::<Result<_, _>>()?;
        Ok(())
    }
}

fn bind_address(word: &[u8]) -> Result<BindAddress, BadValue> {
    let word = utf8(word)?;
    let (host, optional) = word.strip_prefix('-').map_or((word, false), |host| (host, true));
    let without_zone = host.split_once('%').map_or(host, |(address, _)| address);
    let is_name = host.starts_with(|c: char| c.is_ascii_alphanumeric())
        && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    if !(is_name || matches!(host, "*" | "::*") || without_zone.parse::<IpAddr>().is_ok()) {
        return Err(BadValue::BindAddress);
    }
    Ok(BindAddress { host: host.into(), optional })
}

impl Setting for Vec<SaveRule> {
    fn show(&self) -> Vec<u8> {
        spaced(self.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes)))
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        let rule = |pair: &[&[u8]]| {
            let seconds = number(pair[0]).filter(|seconds| *seconds > 0)?;
            Some(SaveRule { seconds, changes: number(pair.get(1)?)? })
        };
        *self =
            words(value).chunks(2).map(rule).collect::<Option<_>>().ok_or(BadValue::SaveRules)?;
        Ok(())
    }
}

impl Setting for ShutdownOptions {
    fn show(&self) -> Vec<u8> {
        let options = [
            (*self == Self::default(), "default"),
            (self.save, "save"),
            (self.nosave, "nosave"),
            (self.now, "now"),
            (self.force, "force"),
        ];
        spaced(options.into_iter().filter(|(on, _)| *on).map(|(_, word)| word.into()))
    }

    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        const WORDS: &[&str] = &["default", "save", "nosave", "now", "force"];
        let mut given = [false; WORDS.len()];
        for word in value.split(|byte| *byte == b' ') {
            given[position_in(WORDS, word)?] = true;
        }
        let [_, save, nosave, now, force] = given;
        if save && nosave {
            return Err(BadValue::SaveAndNosave);
        }
        *self = Self { save, nosave, now, force };
        Ok(())
    }
}

impl Setting for OutputBufferLimits {
    fn show(&self) -> Vec<u8> {
        let classes = [("normal", self.normal), ("slave", self.replica), ("pubsub", self.pubsub)];
        spaced(classes.into_iter().map(|(class, limit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
        }))
    }

    /// Classes that `value` does not name keep their limits.
    fn assign(&mut self, value: &[u8]) -> Result<(), BadValue> {
        let words = words(value);
        let (rows @ [_, ..], []) = words.as_chunks() else {
            return Err(BadValue::BufferLimitCount);
        };
        for [class, hard, soft, seconds] in rows {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut self.normal,
                b"replica" | b"slave" => &mut self.replica,
                b"pubsub" => &mut self.pubsub,
                _ => return Err(BadValue::BufferLimitClass),
            };
            let (Ok(hard_bytes), Ok(soft_bytes), Some(soft_seconds)) =
                (size_bytes(hard), size_bytes(soft), number(seconds))
            else {
                return Err(BadValue::BufferLimitNumber);
            };
            *limit = OutputBufferLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(())
    }
}

fn spaced(parts: impl Iterator<Item = String>) -> Vec<u8> {
    parts.collect::<Vec<_>>().join(" ").into()
}
