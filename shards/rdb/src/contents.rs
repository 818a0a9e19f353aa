//! The contents of a hash or a stream, for those who must see all of one before they write.

use crate::error::Result;
use crate::stream::{Group, Idempotency, Metadata, Stream, StreamId};
use crate::{ValueType, Visitor, decode};

#[derive(Default)]
pub struct Contents {
    /// A hash's names, values and expiry times.
    pub fields: Vec<(Vec<u8>, Vec<u8>, Option<i64>)>,
    pub entries: Vec<(StreamId, Vec<Vec<u8>>)>,
    pub stream: Stream,
}

impl Contents {
    pub fn of(value_type: ValueType, raw: &[u8]) -> Result<Self> {
        let mut contents = Self::default();
        decode(value_type, raw, &mut contents).map(|()| contents)
    }

    pub fn drop_fields_expired_before(&mut self, horizon_ms: i64) {
        self.fields.retain(|(.., expiry_ms)| expiry_ms.is_none_or(|ms| ms >= horizon_ms));
    }
}

impl Visitor for Contents {
    fn hash_field(&mut self, name: &[u8], value: &[u8], expiry_ms: Option<i64>) -> Result<()> {
        self.fields.push((name.to_vec(), value.to_vec(), expiry_ms));
        Ok(())
    }

    fn stream_entry(&mut self, id: StreamId, fields: &[&[u8]]) -> Result<()> {
        self.entries.push((id, fields.iter().map(|field| field.to_vec()).collect()));
        Ok(())
    }

    fn stream_metadata(&mut self, metadata: Metadata) -> Result<()> {
        self.stream.metadata = metadata;
        Ok(())
    }

    fn stream_group(&mut self, group: Group) -> Result<()> {
        self.stream.groups.push(group);
        Ok(())
    }

    fn stream_idempotency(&mut self, idempotency: Idempotency) -> Result<()> {
        self.stream.idempotency = idempotency;
        Ok(())
    }
}
