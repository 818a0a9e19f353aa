//! A polygon whose edges are straight on a map of longitude and latitude. So none crosses the date line.

use std::ops::Range;

use super::grid::{Point, RADIANS_PER_DEGREE};

/// It has at least three vertices.
pub(super) struct Polygon(pub(super) Vec<Point>);

impl Polygon {
    /// The mean direction of the vertices, from the middle of the globe. Distances count from there.
    pub(super) fn centre(&self) -> Point {
        let [mut x, mut y, mut z] = [0.0; 3];
        for vertex in &self.0 {
            let [longitude, latitude] =
                [vertex.longitude, vertex.latitude].map(|degrees| degrees * RADIANS_PER_DEGREE);
            x += latitude.cos() * longitude.cos();
            y += latitude.cos() * longitude.sin();
            z += latitude.sin();
        }
        Point {
            longitude: y.atan2(x) / RADIANS_PER_DEGREE,
            latitude: z.atan2((x * x + y * y).sqrt()) / RADIANS_PER_DEGREE,
        }
    }

    /// The longitudes and the latitudes that it spans.
    pub(super) fn extent(&self) -> [Range<f64>; 2] {
        let span = |degrees: fn(&Point) -> f64| {
            let all = self.0.iter().map(degrees);
            all.clone().fold(f64::MAX, f64::min)..all.fold(f64::MIN, f64::max)
        };
        [span(|vertex| vertex.longitude), span(|vertex| vertex.latitude)]
    }

    /// Whether a ray from `point` to the east crosses an odd number of edges.
    pub(super) fn contains(&self, point: Point) -> bool {
        let is_crossed = |(from, to): &(&Point, &Point)| {
            let spans_it = (from.latitude > point.latitude) != (to.latitude > point.latitude);
            spans_it && {
                let (run, rise) = (to.longitude - from.longitude, to.latitude - from.latitude);
                point.longitude < from.longitude + run * (point.latitude - from.latitude) / rise
            }
        };
        let previous = self.0.last().into_iter().chain(&self.0);
        self.0.iter().zip(previous).filter(is_crossed).count() % 2 == 1
    }
}
