//! A circle, a box or a polygon on the globe, and the members that lie in it.
//!
//! The search looks at the cell around the centre and at those of its eight neighbours that the
//! area reaches. Depth and order are chosen as in Redis, because unsorted replies show them.

use std::ops::Range;

use shardkeep_store::value::{Item, SortedSet};
use smallvec::SmallVec;

use super::grid::{Cell, EARTH_RADIUS_M, MAX_DEPTH, Point, RADIANS_PER_DEGREE};
use super::polygon::Polygon;

const HALF_EQUATOR_M: f64 = 20_037_726.37;
/// As steps east and north.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

pub(super) enum Shape {
    Circle { radius_m: f64 },
    Box { half_width_m: f64, half_height_m: f64 },
    Polygon(Polygon),
}

#[derive(Clone, Copy)]
pub(super) struct Area<'s> {
    pub(super) centre: Point,
    pub(super) shape: &'s Shape,
}

pub(super) struct Found<'a> {
    pub(super) member: Item<'a>,
    pub(super) score: f64,
    pub(super) distance_m: f64,
}

impl Area<'_> {
    pub(super) fn search(self, set: SortedSet<'_>) -> impl Iterator<Item = Found<'_>> {
        let rank = move |score| set.count_below_score(score, false);
        let scores = self.cells().into_iter().map(Cell::scores);
        let nearby =
            scores.flat_map(move |scores| set.elements_in(rank(scores.start)..rank(scores.end)));
        nearby.filter_map(move |(member, score)| {
            let distance_m = self.distance_if_inside_m(Point::of_score(score))?;
            Some(Found { member, score, distance_m })
        })
    }

    fn distance_if_inside_m(self, point: Point) -> Option<f64> {
        match *self.shape {
            Shape::Circle { radius_m } => {
                Some(self.centre.distance_m(point)).filter(|distance_m| *distance_m <= radius_m)
            }
            Shape::Box { half_width_m, half_height_m } => {
                let abreast = Point { latitude: point.latitude, ..self.centre };
                let is_inside = point.meridian_distance_m(self.centre) <= half_height_m
                    && point.distance_m(abreast) <= half_width_m;
                is_inside.then(|| self.centre.distance_m(point))
            }
            Shape::Polygon(ref polygon) => {
                polygon.contains(point).then(|| self.centre.distance_m(point))
            }
        }
    }

    /// The longitudes and the latitudes that the area spans.
    fn extent(self) -> [Range<f64>; 2] {
        let (across_m, along_m) = match *self.shape {
            Shape::Circle { radius_m } => (radius_m, radius_m),
            Shape::Box { half_width_m, half_height_m } => (half_width_m, half_height_m),
            Shape::Polygon(ref polygon) => return polygon.extent(),
        };
        let Point { longitude, latitude } = self.centre;
        let along = along_m / EARTH_RADIUS_M / RADIANS_PER_DEGREE;
        // It spans the most longitude on the side that faces the pole.
        let poleward = (latitude.abs() + along) * RADIANS_PER_DEGREE;
        let across = across_m / EARTH_RADIUS_M / poleward.cos() / RADIANS_PER_DEGREE;
        [longitude - across..longitude + across, latitude - along..latitude + along]
    }

    /// A depth whose cells are about as large as the area.
    fn likely_depth(self) -> u32 {
        let radius_m = match *self.shape {
            Shape::Circle { radius_m } => radius_m,
            Shape::Box { half_width_m, half_height_m } => half_width_m.hypot(half_height_m),
            Shape::Polygon(ref polygon) => {
                let [across, along] = polygon.extent().map(|span| [span.start, span.end]);
                let corners =
                    across.map(|longitude| along.map(|latitude| Point { longitude, latitude }));
                corners
                    .as_flattened()
                    .iter()
                    .map(|it| self.centre.distance_m(*it))
                    .fold(0.0, f64::max)
            }
        };
        if radius_m == 0.0 {
            return MAX_DEPTH;
        }
        let doubled = std::iter::successors(Some(radius_m), |length_m| Some(length_m * 2.0));
        let doublings = doubled.take_while(|length_m| *length_m < HALF_EQUATOR_M).count() as u32;
        // Cells narrow towards the poles.
        let latitude = self.centre.latitude.abs();
        let slack = 1 + u32::from(latitude > 66.0) + u32::from(latitude > 80.0);
        doublings.saturating_sub(slack).clamp(1, MAX_DEPTH)
    }

    fn cells(self) -> SmallVec<[Cell; 9]> {
        let [Range { start: west, end: east }, Range { start: south, end: north }] = self.extent();
        let is_polygon = matches!(self.shape, Shape::Polygon(_));
        let centre = if is_polygon { self.centre.within_grid() } else { self.centre };

        let mut depth = self.likely_depth();
        let middle = centre.cell(depth);
        let falls_short = middle.moved(0, 1).latitudes().end < north
            || middle.moved(0, -1).latitudes().start > south
            || middle.moved(1, 0).longitudes().end < east
            || middle.moved(-1, 0).longitudes().start > west;
        depth -= u32::from(falls_short && depth > 1);
        // A wide polygon's corners can be nearer to its centre on the globe than they are on the map.
        let reaches = |cell: Range<f64>, low, high| {
            let width = cell.end - cell.start;
            cell.start - width <= low && high <= cell.end + width
        };
        let covers = |middle: Cell| {
            reaches(middle.longitudes(), west, east) && reaches(middle.latitudes(), south, north)
        };
        while is_polygon && depth > 1 && !covers(centre.cell(depth)) {
            depth -= 1;
        }

        let middle = centre.cell(depth);
        let (longitudes, latitudes) = (middle.longitudes(), middle.latitudes());
        let mut cells = SmallVec::new();
        for (eastward, northward) in NEIGHBOURHOOD {
            let is_beyond = (northward < 0 && latitudes.start < south)
                || (northward > 0 && latitudes.end > north)
                || (eastward < 0 && longitudes.start < west)
                || (eastward > 0 && longitudes.end > east);
            // At depth 1 a neighbour lies on both sides at once.
            let cell = middle.moved(eastward, northward);
            if (depth == 1 || !is_beyond) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }
}
