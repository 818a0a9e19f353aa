//! An RDB file. RESTORE decodes its value the same way. What loads must also save and load again.
#![no_main]

use shardkeep_rdb::{Header, Item, Templates, dump, read_header, skim_with};
use shardkeep_store::codec;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(header) = read_header(input) else { return };
    let (mut rest, mut templates) = (&input[Header::LENGTH..], Templates::default());
    while let Ok((item, len)) = skim_with(&header, &templates, rest) {
        if let Item::HashTemplate { id, names } = item {
            _ = templates.add(id, names);
        } else if let Item::Key { value_type, value, .. } = item
            && value_type.names_template()
        {
            _ = templates.expand(value_type, value);
        } else if let Item::Key { key, value_type, value, expiry_ms, .. } = item
            && let Ok(entry) = codec::decode(&key, value_type, value, expiry_ms)
            && !entry.is_emptied()
        {
            let payload = codec::dump(&entry, true);
            let (value_type, value) = dump::open(&payload).expect("our own payload opens");
            codec::decode(&key, value_type, value, None).expect("our own payload loads");
        }
        rest = &rest[len..];
    }
});
