use std::sync::Arc;

use super::*;

#[test]
fn an_entry_agrees_with_a_plain_model() {
    let mut random = fastrand::Rng::with_seed(1);
    let bytes = |random: &mut fastrand::Rng, most| -> Vec<u8> {
        (0..random.usize(..most)).map(|_| random.u8(..)).collect()
    };
    let (mut key, mut payload, mut expiry_ms) = (Vec::new(), Vec::new(), None);
    let mut entry = Entry::packed(&key, Kind::Set, &payload, expiry_ms);
    entry.set_mark(true);
    for _ in 0..5_000 {
        match random.u8(..4) {
            0 => {
                expiry_ms = random.bool().then(|| random.i64(..));
                entry.set_expiry(expiry_ms);
            }
            1 => {
                key = bytes(&mut random, 400);
                entry = entry.clone().renamed(&key);
            }
            _ => {
                let start = random.usize(..=payload.len());
                let range = start..random.usize(start..=payload.len());
                let new = bytes(&mut random, 60);
                entry.splice(range.clone(), &new);
                payload.splice(range, new);
            }
        }
        assert_eq!((entry.key(), entry.payload()), (&key[..], &payload[..]));
        assert_eq!((entry.expiry_ms(), entry.kind(), entry.mark()), (expiry_ms, Kind::Set, true));
    }
}

#[test]
fn a_large_value_has_one_owner() {
    let shared = Arc::new(vec![1]);
    let entry =
        Entry::large(b"a", Large::String(crate::value::LongText::Own(shared.clone())), None);
    let (frozen, renamed) = (entry.clone(), entry.renamed(b"b").with_expiry(Some(5)));
    assert_eq!(Arc::strong_count(&shared), 3);
    drop((frozen, renamed));
    assert_eq!(Arc::strong_count(&shared), 1);
}
