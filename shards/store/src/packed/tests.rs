use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;

const STEMS: [&[u8]; 5] = [b"", b"user:", b"user", b"-", b"a stem of the greatest length: "];

fn any_number(random: &mut Rng) -> i64 {
    let power = 10i64.pow(random.u32(..19));
    match random.u8(..8) {
        0 => random.choice([i64::MIN, i64::MAX, 0]).unwrap(),
        1 => power - random.i64(0..2),
        _ => random.i64(..) >> random.u32(..64),
    }
}

/// Texts of every code, and those that nearly have another.
pub(crate) fn any_text(random: &mut Rng) -> Vec<u8> {
    let stem = random.choice(STEMS).unwrap();
    let rest: Vec<u8> = match (random.u8(..12), random.usize(..45)) {
        (0..4, _) => any_number(random).to_string().into(),
        (4, len) => format!("{:0len$}", any_number(random)).into(),
        (5..8, len) => (0..len).map(|_| random.alphanumeric() as u8).collect(),
        (8, len) => (0..len).map(|_| random.choice(*b"0-_\0").unwrap()).collect(),
        (9, len) => vec![random.u8(..); 230 + len],
        (_, len) => (0..len).map(|_| random.u8(..)).collect(),
    };
    [stem, &rest].concat()
}

#[test]
fn every_text_comes_back_from_its_code() {
    let random = &mut Rng::with_seed(1);
    for _ in 0..100_000 {
        let (text, stem) = (any_text(random), random.choice(STEMS).unwrap());
        let mut stored = Vec::new();
        Code::of(&text, stem).cell().put(&mut stored);
        assert!(stored.len() <= text.len() + 1 || text.len() > 40);
        let mut rest = &stored[..];
        assert_eq!(Cell::take(&mut rest).unwrap().text(stem), text);
        assert!(rest.is_empty());
    }
}

#[test]
fn common_texts_take_few_bytes() {
    for (text, bytes) in
        [("7", 1), ("4000", 2), ("1234567890", 5), ("user:1234567", 4), ("abcdefgh", 7)]
    {
        assert_eq!(Code::of(text.as_bytes(), b"user:").cell().stored_bytes() + 1, bytes, "{text}");
    }
}

#[test]
fn every_score_comes_back_from_its_code() {
    let random = &mut Rng::with_seed(1);
    let edges = [f64::INFINITY, f64::NEG_INFINITY, 5e-324, 2f64.powi(63), -(2f64.powi(63)), 0.5];
    let others =
        (0..50_000).flat_map(|_| [any_number(random) as f64, f64::from_bits(random.u64(..))]);
    for score in others.chain(edges).filter(|score| !score.is_nan()) {
        assert_eq!(Code::score(score).cell().score(), score);
    }
}

#[test]
fn a_sheet_and_a_block_agree_with_a_plain_list() {
    let random = &mut Rng::with_seed(1);
    for _ in 0..60 {
        let (mut buffer, mut block, mut model) = (Vec::new(), Block::default(), Vec::new());
        for _ in 0..200 {
            let start = random.usize(..=model.len());
            let old = start..model.len().min(start + random.usize(..2));
            let new: Vec<_> = (0..random.usize(..3)).map(|_| any_text(random)).collect();
            new.iter().for_each(|text| fit_stems(&mut buffer, 0, 1, &[text]));

            let Sheet { stems: [stem, _], run } = Sheet::of(&buffer, 0);
            let codes: Vec<_> = new.iter().map(|text| Code::of(text, stem)).collect();
            let span = run.slice(old.clone()).span();
            splice(&mut buffer, span, &codes.iter().map(Code::cell).collect::<Vec<_>>());
            let mut codes: Vec<_> = new.iter().map(|text| Code::of(text, b"")).collect();
            codes.iter_mut().for_each(Code::share_if_long);
            let span = block.run().slice(old.clone()).span();
            block.splice(span, &codes.iter().map(Code::cell).collect::<Vec<_>>());
            model.splice(old, new);

            let Sheet { stems: [stem, _], run } = Sheet::of(&buffer, 0);
            let wanted = random.choice(&model).cloned().unwrap_or_default();
            for (run, stem) in [(run, stem), (block.run(), &[])] {
                assert!(run.map(|cell| cell.text(stem)).eq(&model));
                assert!(run.rev().map(|cell| cell.text(stem)).eq(model.iter().rev()));
                let found = run.find_row::<1>(Code::of(&wanted, stem).cell());
                assert_eq!(found.is_some(), !model.is_empty());
                assert!(found.is_none_or(|mut row| row.take_cell().text(stem) == wanted));
            }
        }
    }
}

#[test]
fn numbers_agree_with_a_plain_set_and_stay_small() {
    let random = &mut Rng::with_seed(1);
    for round in 0..120 {
        let (mut bytes, mut model) = (Numbers::encode(&[]), BTreeSet::new());
        let (base, spread) = (any_number(random), 1 << random.u32(4..63));
        for step in 0..400 {
            let number = match round % 4 {
                0 => any_number(random),
                1 => base.wrapping_sub(step * 3),
                _ => base.wrapping_add(random.i64(0..spread)),
            };
            let numbers = Numbers::of(&bytes);
            let rank = model.range(..number).count();
            assert_eq!(
                numbers.search(number),
                if model.contains(&number) { Ok(rank) } else { Err(rank) }
            );
            if !model.is_empty() && random.i64(0..400) < step {
                let index = random.usize(..model.len());
                assert!(model.remove(&numbers.get(index)));
                bytes = numbers.without(index);
            } else if model.insert(number) {
                bytes = numbers.with(rank, number);
            }
            assert!(Numbers::of(&bytes).iter().eq(model.iter().copied()));
            assert!(bytes.len() <= 50 + 9 * model.len());
        }
    }
    assert!(Numbers::encode(&Vec::from_iter((0..400).map(|it| it * 80))).len() < 480);
}
