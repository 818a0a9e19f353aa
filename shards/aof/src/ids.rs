//! The numbers that name things in the log.

use std::fmt;

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, $format, self.0)
            }
        }
    };
}

number! {
    /// Counts the tickets that changed something. They are dense, so a gap is a loss.
    WriteTicket(u64), "{}"
}
number! {
    /// A shard, and the core that owns it.
    ShardId(u16), "{}"
}
number! {
    /// A set of segments that were started together, one a shard.
    Generation(u64), "{}"
}
number! {
    /// A random id that tells apart runs of the log which may use the same write tickets.
    History(u64), "{:016x}"
}

impl WriteTicket {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn previous(self) -> Self {
        Self(self.0 - 1)
    }
}

impl Generation {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl ShardId {
    /// The most shards that a server or a log can have.
    pub const MAX_COUNT: usize = 1024;

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// Each of `count` shards.
    pub fn all(count: usize) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator + Clone {
        (0..count as u16).map(Self)
    }
}
