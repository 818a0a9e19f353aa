//! `math.random` on POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.

use std::sync::atomic::Ordering::Relaxed;

use crate::lua::{Native, Outcome, Raise, Stack};

pub(super) const FUNCTIONS: &[(&str, Native)] = &[("random", random), ("randomseed", randomseed)];

pub(crate) const START: u64 = state_of(0x1234_ABCD);

const fn state_of(seed: u32) -> u64 {
    (seed as u64) << 16 | 0x330E
}

fn randomseed(stack: &mut Stack) -> Outcome<i32> {
    stack.session().commons.random.store(state_of(stack.int_argument(1)? as u32), Relaxed);
    Ok(0)
}

fn random(stack: &mut Stack) -> Outcome<i32> {
    let next = |state: u64| state.wrapping_mul(0x5_DEEC_E66D).wrapping_add(11) % (1 << 48);
    let random = &stack.session().commons.random;
    let (Ok(before) | Err(before)) = random.fetch_update(Relaxed, Relaxed, |it| Some(next(it)));
    let state = next(before);
    let fraction = f64::from((state >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
    let (low, high) = match stack.height() {
        0 => {
            stack.push_number(fraction);
            return Ok(1);
        }
        1 => (1.0, f64::from(stack.int_argument(1)?)),
        2 => (f64::from(stack.int_argument(1)?), f64::from(stack.int_argument(2)?)),
        _ => return Err(Raise::message("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::Argument(stack.height(), "interval is empty".to_owned()));
    }
    stack.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}
