use crate::{Encoder, Flavour, ValueType, write};

/// Writes a hash in which some fields expire, a field at a time. Redis and Valkey each have their
/// own type for it, and neither reads the other's.
#[derive(Debug, Clone, Copy)]
pub struct ExpiringHash {
    flavour: Flavour,
    earliest_ms: i64,
}

impl ExpiringHash {
    /// Redis keeps a field's expiry in 48 bits and refuses a file with a later one, which Valkey
    /// allows. Such an expiry, past the year 10000, is written for Redis as this.
    pub const LATEST_REDIS_EXPIRY_MS: i64 = (1 << 48) - 1;

    pub fn value_type(flavour: Flavour) -> ValueType {
        match flavour {
            Flavour::Redis => ValueType::HashExpiring,
            Flavour::Valkey => ValueType::HashExpiringValkey,
        }
    }

    /// Starts the value, after its type and key. Exactly `fields` fields must follow, and none may
    /// expire before `earliest_ms`; any lower bound will do.
    pub fn begin(out: &mut Vec<u8>, flavour: Flavour, fields: u64, earliest_ms: i64) -> Self {
        let earliest_ms = within_redis_range(earliest_ms);
        if flavour == Flavour::Redis {
            write::millis(out, earliest_ms);
        }
        write::length(out, fields);
        ExpiringHash { flavour, earliest_ms }
    }

    pub fn field(
        &self,
        encoder: &mut Encoder,
        out: &mut Vec<u8>,
        field: &[u8],
        value: &[u8],
        expiry_ms: Option<i64>,
    ) {
        if self.flavour == Flavour::Redis {
            write::length(out, expiry_ms.map_or(0, |ms| self.distance(ms)));
        }
        encoder.string(out, field);
        encoder.string(out, value);
        if self.flavour == Flavour::Valkey {
            write::millis(out, expiry_ms.map_or(-1, |ms| ms.max(0)));
        }
    }

    /// Counted from one, because zero means no expiry.
    fn distance(&self, expiry_ms: i64) -> u64 {
        let after_ms = within_redis_range(expiry_ms) - self.earliest_ms;
        u64::try_from(after_ms).expect("no field expires before the earliest expiry") + 1
    }
}

/// Redis takes a time of zero for no expiry.
fn within_redis_range(expiry_ms: i64) -> i64 {
    expiry_ms.clamp(1, ExpiringHash::LATEST_REDIS_EXPIRY_MS)
}
