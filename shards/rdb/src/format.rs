//! The format's numbers: value types, opcodes and the tags of lengths and strings.

/// Whose numbering a file follows. The two agree up to type 21 and part after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    /// Every Redis, and Valkey before 9.
    Redis,
    /// Valkey 9 and later.
    Valkey,
}

impl Flavour {
    const FIRST_VALKEY_VERSION: u16 = 80;

    /// Valkey leaves the versions below 80 to Redis, so a version alone tells them apart.
    pub fn of_version(version: u16) -> Flavour {
        if version < Self::FIRST_VALKEY_VERSION { Flavour::Redis } else { Flavour::Valkey }
    }

    /// The newest version of which every type and opcode is known here.
    pub fn newest_known_version(self) -> u16 {
        match self {
            Flavour::Redis => 15,
            Flavour::Valkey => Self::FIRST_VALKEY_VERSION,
        }
    }

    pub(crate) fn magic(self) -> &'static [u8] {
        match self {
            Flavour::Redis => b"REDIS",
            Flavour::Valkey => b"VALKEY",
        }
    }
}

/// A family of value types: what a client would call the key's type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
    /// Also any other type that cannot be decoded here.
    Module,
}

macro_rules! value_types {
    ($($(#[$doc:meta])* $name:ident = $byte:literal in $flavour:pat, $kind:ident, $since:literal;)*) => {
        /// A value's kind and encoding.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum ValueType {
            $($(#[$doc])* $name,)*
        }

        impl ValueType {
            pub const ALL: &[ValueType] = &[$(ValueType::$name),*];

            #[inline]
            pub fn from_byte(byte: u8, flavour: Flavour) -> Option<ValueType> {
                match (byte, flavour) {
                    $(($byte, $flavour) => Some(ValueType::$name),)*
                    _ => None,
                }
            }

            #[inline]
            pub fn byte(self) -> u8 {
                match self {
                    $(ValueType::$name => $byte,)*
                }
            }

            #[inline]
            pub fn kind(self) -> Kind {
                match self {
                    $(ValueType::$name => Kind::$kind,)*
                }
            }

            /// The oldest RDB version that may hold this type.
            #[inline]
            pub fn oldest_version(self) -> u16 {
                match self {
                    $(ValueType::$name => $since,)*
                }
            }
        }
    };
}

value_types! {
    // name = type byte in flavour, kind, oldest version
    String = 0 in _, String, 1;
    List = 1 in _, List, 1;
    Set = 2 in _, Set, 1;
    /// Scores as decimal text.
    SortedSetText = 3 in _, SortedSet, 1;
    Hash = 4 in _, Hash, 1;
    /// Scores as binary doubles.
    SortedSet = 5 in _, SortedSet, 8;
    /// From Redis 4.0's release candidates. Only the module can tell where it ends.
    ModulePreRelease = 6 in _, Module, 8;
    Module = 7 in _, Module, 8;
    HashZipmap = 9 in _, Hash, 2;
    ListZiplist = 10 in _, List, 2;
    SetIntset = 11 in _, Set, 2;
    SortedSetZiplist = 12 in _, SortedSet, 2;
    HashZiplist = 13 in _, Hash, 4;
    /// A run of ziplists.
    ListQuicklist = 14 in _, List, 7;
    Stream = 15 in _, Stream, 9;
    HashListpack = 16 in _, Hash, 10;
    SortedSetListpack = 17 in _, SortedSet, 10;
    /// A run of listpacks and large single elements.
    ListQuicklist2 = 18 in _, List, 10;
    /// Adds the counters from which a group's lag follows.
    Stream2 = 19 in _, Stream, 10;
    SetListpack = 20 in _, Set, 11;
    /// Adds when each consumer last got an entry.
    Stream3 = 21 in _, Stream, 11;
    /// From Redis 7.4's release candidates.
    HashExpiringPreRelease = 22 in Flavour::Redis, Hash, 12;
    /// From Redis 7.4's release candidates.
    HashExpiringListpackPreRelease = 23 in Flavour::Redis, Hash, 12;
    HashExpiring = 24 in Flavour::Redis, Hash, 12;
    HashExpiringListpack = 25 in Flavour::Redis, Hash, 12;
    HashExpiringValkey = 22 in Flavour::Valkey, Hash, 80;
    /// Adds the ids that idempotent producers have used.
    Stream4 = 26 in Flavour::Redis, Stream, 13;
    /// Adds the pending entries that no consumer owns.
    Stream5 = 27 in Flavour::Redis, Stream, 14;
    Array = 28 in Flavour::Redis, Module, 14;
    /// The names of the fields, and then their values.
    HashWithTemplateListpack = 29 in Flavour::Redis, Hash, 15;
    /// The id of one of the file's [`Templates`](crate::Templates), and then the values.
    HashByTemplateListpack = 30 in Flavour::Redis, Hash, 15;
    HashWithTemplate = 31 in Flavour::Redis, Hash, 15;
    HashByTemplate = 32 in Flavour::Redis, Hash, 15;
}

impl ValueType {
    /// Such a value can be decoded only once [`Templates`](crate::Templates) has expanded it.
    #[inline]
    pub fn names_template(self) -> bool {
        matches!(self, Self::HashByTemplate | Self::HashByTemplateListpack)
    }
}

pub(crate) mod opcode {
    /// Types count up from 0 and opcodes down from 255; an unknown byte is named for its half.
    pub const LOWEST: u8 = 128;
    pub const REDIS_HASH_TEMPLATE: u8 = 242;
    pub const REDIS_KEY_METADATA: u8 = 243;
    pub const VALKEY_SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRE_RELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a length or a string. Below `LENGTH_14` it is the length itself.
pub(crate) mod tag {
    pub const LENGTH_14: u8 = 0x40;
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_is_found_by_its_byte_in_its_oldest_version() {
        for &value_type in ValueType::ALL {
            let flavour = Flavour::of_version(value_type.oldest_version());
            assert_eq!(ValueType::from_byte(value_type.byte(), flavour), Some(value_type));
        }
    }

    #[test]
    fn redis_types_after_the_fork_are_unknown_in_a_valkey_file() {
        for byte in 23..=32 {
            assert_eq!(ValueType::from_byte(byte, Flavour::Valkey), None);
        }
    }
}
