//! Ways to drop from a reply what two correct servers may differ in. Errors pass unchanged, but
//! for [`any_error`].

use shardkeep_testkit::Value;

pub type Normalise = fn(Value) -> Value;

/// Relative TTLs are multiples of this, which is far longer than a test.
pub const TTL_GRAIN_MS: i64 = 10_000_000;

/// For a peer whose errors have other words than those of Redis 8.6, or come in another order.
pub fn any_error(reply: Value) -> Value {
    match reply {
        Value::Array(items) => Value::Array(items.into_iter().map(any_error).collect()),
        other if other.error_code().is_some() => Value::simple("some error"),
        other => other,
    }
}

/// For a reply whose elements come in any order.
pub fn unordered(reply: Value) -> Value {
    reply.sorted()
}

/// For a cursor and a page of elements in any order.
pub fn scan_page(reply: Value) -> Value {
    match reply {
        Value::Array(parts) => Value::Array(parts.into_iter().map(Value::sorted).collect()),
        other => other,
    }
}

/// For a random choice: keeps the types and the count, and blanks the strings.
pub fn shape(reply: Value) -> Value {
    let each = |items: Vec<Value>| items.into_iter().map(shape).collect();
    match reply {
        Value::Bulk(_) => Value::bulk("?"),
        Value::Array(items) => Value::Array(each(items)),
        Value::Set(items) => Value::Set(each(items)),
        other => other,
    }
}

/// For a time left, in milliseconds: the nearest grain, with all far-off moments alike.
pub fn rough_ms(reply: Value) -> Value {
    match reply {
        Value::Int(ms @ 0..) => Value::Int(((ms + TTL_GRAIN_MS / 2) / TTL_GRAIN_MS).min(100)),
        other => other,
    }
}

pub fn rough_seconds(reply: Value) -> Value {
    match reply {
        Value::Int(seconds @ 0..) => rough_ms(Value::Int(seconds * 1000)),
        other => other,
    }
}
