//! Positions, the grid of cells that turns them into scores, and distances on a sphere.
//!
//! The constants and the order of the arithmetic are Redis's: stored scores and the last digits of
//! replies depend on them.

use std::f64::consts::PI;
use std::ops::Range;

pub(super) const EARTH_RADIUS_M: f64 = 6_372_797.560_856;
pub(super) const RADIANS_PER_DEGREE: f64 = PI / 180.0;
/// How often each axis is halved in a score.
pub(super) const MAX_DEPTH: u32 = 26;

/// An axis runs from minus this many degrees to plus this many.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// As far as the Web Mercator square reaches.
const LATITUDE: Axis = Axis(85.051_128_78);
const STANDARD_LATITUDE: Axis = Axis(90.0);

impl Axis {
    fn index(self, degrees: f64, depth: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << depth)) as u32
    }

    fn extent(self, index: u32, depth: u32) -> Range<f64> {
        let edge = |index| f64::from(index) / f64::from(1 << depth) * (2.0 * self.0) - self.0;
        edge(index)..edge(index.wrapping_add(1))
    }

    fn middle(self, index: u32) -> f64 {
        let Range { start, end } = self.extent(index, MAX_DEPTH);
        ((start + end) / 2.0).clamp(-self.0, self.0)
    }
}

/// `MASKS[n]` keeps the lower `2^n` of every `2^(n + 1)` bits.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

fn to_even_bits(number: u32) -> u64 {
    (0..5).rev().fold(number.into(), |bits: u64, n| (bits | bits << (1 << n)) & MASKS[n])
}

fn from_even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, n| (bits | bits >> (1 << n)) & MASKS[n + 1]) as u32
}

/// In degrees.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Point {
    pub(super) longitude: f64,
    pub(super) latitude: f64,
}

impl Point {
    pub(super) fn is_on_grid(self) -> bool {
        self.longitude.abs() <= LONGITUDE.0 && self.latitude.abs() <= LATITUDE.0
    }

    /// The nearest point that is clear of the grid's edges, and so has a cell at every depth.
    pub(super) fn within_grid(self) -> Self {
        let within = |degrees: f64, axis: Axis| degrees.clamp(1e-9 - axis.0, axis.0 - 1e-9);
        Self {
            longitude: within(self.longitude, LONGITUDE),
            latitude: within(self.latitude, LATITUDE),
        }
    }

    /// The middle of the score's cell. Any score gives some point on the grid.
    pub(super) fn of_score(score: f64) -> Self {
        let bits = score as i64 as u64;
        Self {
            longitude: LONGITUDE.middle(from_even_bits(bits >> 1)),
            latitude: LATITUDE.middle(from_even_bits(bits)),
        }
    }

    pub(super) fn score(self) -> f64 {
        self.cell(MAX_DEPTH).bits() as f64
    }

    pub(super) fn cell(self, depth: u32) -> Cell {
        let column = LONGITUDE.index(self.longitude, depth);
        Cell { column, row: LATITUDE.index(self.latitude, depth), depth }
    }

    /// The standard geohash. Redis gives ten letters of it, and then a zero.
    pub(super) fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = STANDARD_LATITUDE.index(self.latitude, MAX_DEPTH);
        let bits = Cell { row, ..self.cell(MAX_DEPTH) }.bits();
        std::array::from_fn(|at| match at {
            0..10 => LETTERS[(bits >> (47 - 5 * at)) as usize % 32],
            _ => b'0',
        })
    }

    /// The distance north or south alone.
    pub(super) fn meridian_distance_m(self, other: Self) -> f64 {
        EARTH_RADIUS_M
            * (other.latitude * RADIANS_PER_DEGREE - self.latitude * RADIANS_PER_DEGREE).abs()
    }

    /// By the haversine formula.
    pub(super) fn distance_m(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| {
            ((to * RADIANS_PER_DEGREE - from * RADIANS_PER_DEGREE) / 2.0).sin()
        };
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meridian_distance_m(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let cosine = |point: Self| (point.latitude * RADIANS_PER_DEGREE).cos();
        let haversine = along * along + cosine(self) * cosine(other) * across * across;
        // Rounding can take it past 1 between antipodes.
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }
}

/// One of the `4^depth` cells of the grid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cell {
    column: u32,
    row: u32,
    depth: u32,
}

impl Cell {
    fn bits(self) -> u64 {
        to_even_bits(self.column) << 1 | to_even_bits(self.row)
    }

    pub(super) fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (MAX_DEPTH - self.depth))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    pub(super) fn longitudes(self) -> Range<f64> {
        LONGITUDE.extent(self.column, self.depth)
    }

    pub(super) fn latitudes(self) -> Range<f64> {
        LATITUDE.extent(self.row, self.depth)
    }

    /// Both axes wrap around.
    pub(super) fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.depth),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_keeps_a_position_to_within_half_a_metre() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let (longitude, latitude) = (random.f64() * 360.0 - 180.0, random.f64() * 170.0 - 85.0);
            let point = Point { longitude, latitude };
            assert!(point.distance_m(Point::of_score(point.score())) < 0.5, "{point:?}");
            assert!(point.cell(random.u32(1..=MAX_DEPTH)).scores().contains(&point.score()));
        }
    }
}
