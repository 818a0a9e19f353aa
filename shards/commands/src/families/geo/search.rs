//! GEOSEARCH and the older GEORADIUS commands, which differ only in how they are spelled.

use std::ops::Range;

use shardkeep_store::value::SortedSet;

use super::area::{Area, Found, Shape};
use super::grid::Point;
use super::polygon::Polygon;
use super::{parse_point, parse_unit_m, reply_distance, reply_point};
use crate::families::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Spelling {
    Radius { by_member: bool, may_store: bool },
    Search,
    SearchStore,
}

/// The source of a GEORADIUS command, and the last destination that it names.
pub(super) fn radius_keys(args: Args) -> (Option<usize>, Range<usize>) {
    let (mut destination, mut at) = (0..0, 5);
    while at + 1 < args.len() {
        if matches!(Keyword::of(&args[at]).get(), b"store" | b"storedist") {
            at += 1;
            destination = at..at + 1;
        }
        at += 1;
    }
    (Some(1), destination)
}

#[derive(Default)]
struct Query<'a> {
    centre: Option<Point>,
    is_from_member: bool,
    shape: Option<Shape>,
    unit_m: f64,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    is_nearest_first: Option<bool>,
    count: Option<usize>,
    takes_any: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

fn parse_length(arg: &[u8], name: &str) -> Result<f64> {
    parse::double(arg).ok_or_else(|| format!("ERR need numeric {name}").into())
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, spelling: Spelling, set: Option<SortedSet>) -> Result<Self> {
        let mut query = Self::default();
        let first_option = match spelling {
            Spelling::Radius { by_member: false, .. } => {
                query.centre = Some(parse_point(&args[2], &args[3])?);
                query.set_circle(&args[4], &args[5])?;
                6
            }
            Spelling::Radius { by_member: true, .. } => {
                query.centre_on_member(set, &args[2])?;
                if set.is_some() {
                    query.set_circle(&args[3], &args[4])?;
                }
                5
            }
            Spelling::Search => 2,
            Spelling::SearchStore => {
                query.destination = Some(args.at(1));
                3
            }
        };
        query.parse_options(Options::new(args, first_option), spelling, set)?;
        query.check(&args[0], spelling)?;
        Ok(query)
    }

    fn parse_options(
        &mut self,
        mut options: Options<'a>,
        spelling: Spelling,
        set: Option<SortedSet>,
    ) -> Result {
        let is_search = !matches!(spelling, Spelling::Radius { .. });
        let may_store = matches!(spelling, Spelling::Radius { may_store: true, .. });
        while let Some(keyword) = options.next_keyword() {
            // A polygon needs no centre, and takes none.
            let takes_centre = is_search && !self.is_polygon();
            match keyword.get() {
                b"withdist" => self.with_distance = true,
                b"withhash" => self.with_hash = true,
                b"withcoord" => self.with_point = true,
                b"any" => self.takes_any = true,
                b"asc" => self.is_nearest_first = Some(true),
                b"desc" => self.is_nearest_first = Some(false),
                b"count" => match parse::integer(options.value()?)? {
                    ..=0 => return Err(Error::new("ERR COUNT must be > 0")),
                    count => self.count = Some(count as usize),
                },
                name @ (b"store" | b"storedist") if may_store => {
                    self.destination = Some(options.value()?);
                    self.stores_distance = name == b"storedist";
                }
                b"storedist" if spelling == Spelling::SearchStore => self.stores_distance = true,
                b"frommember" if takes_centre && (self.centre.is_none() || self.is_from_member) => {
                    self.centre_on_member(set, options.value()?)?;
                }
                b"fromlonlat" if takes_centre && !self.is_from_member => {
                    self.centre = Some(parse_point(options.value()?, options.value()?)?);
                }
                b"byradius" if takes_centre && !matches!(self.shape, Some(Shape::Box { .. })) => {
                    self.set_circle(options.value()?, options.value()?)?;
                }
                b"bybox" if takes_centre && !matches!(self.shape, Some(Shape::Circle { .. })) => {
                    self.set_box(options.value()?, options.value()?, options.value()?)?;
                }
                b"bypolygon"
                    if is_search
                        && (self.is_polygon()
                            || (self.centre.is_none() && self.shape.is_none())) =>
                {
                    self.set_polygon(&mut options)?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    /// Without a set there is nothing to find, so any member will do.
    fn centre_on_member(&mut self, set: Option<SortedSet>, member: &[u8]) -> Result {
        let score = set.map_or(Some(0.0), |set| set.score(member));
        let score = score.ok_or(Error::new("ERR could not decode requested zset member"))?;
        (self.centre, self.is_from_member) = (Some(Point::of_score(score)), true);
        Ok(())
    }

    fn set_circle(&mut self, radius: &[u8], unit: &[u8]) -> Result {
        let radius = parse_length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::new("ERR radius cannot be negative"));
        }
        self.unit_m = parse_unit_m(unit)?;
        self.shape = Some(Shape::Circle { radius_m: radius * self.unit_m });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit: &[u8]) -> Result {
        let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::new("ERR height or width cannot be negative"));
        }
        self.unit_m = parse_unit_m(unit)?;
        let [half_width_m, half_height_m] = [width, height].map(|side| side * self.unit_m / 2.0);
        self.shape = Some(Shape::Box { half_width_m, half_height_m });
        Ok(())
    }

    fn set_polygon(&mut self, options: &mut Options) -> Result {
        const TOO_FEW: Error = Error::new("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices");
        let count = parse::integer_in(options.value()?, i32::MIN.into()..=i32::MAX.into());
        let count = count.map_err(|_| Error::new("ERR invalid number of vertices"))?;
        if count < 3 || count as usize > options.remaining() / 2 {
            return Err(TOO_FEW);
        }
        let vertices = (0..count).map(|_| parse_point(options.value()?, options.value()?));
        let polygon = Polygon(vertices.collect::<Result<_>>()?);
        (self.centre, self.unit_m) = (Some(polygon.centre()), 1.0);
        self.shape = Some(Shape::Polygon(polygon));
        Ok(())
    }

    fn is_polygon(&self) -> bool {
        matches!(self.shape, Some(Shape::Polygon(_)))
    }

    /// How many details follow each member in the reply.
    fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].map(usize::from).iter().sum()
    }

    fn check(&self, name: &[u8], spelling: Spelling) -> Result {
        let name = parse::quoted(name);
        Err(Error::from(if self.destination.is_some() && self.details() > 0 {
            let subject = match spelling {
                Spelling::SearchStore => "GEOSEARCHSTORE",
                _ => "STORE option in GEORADIUS",
            };
            format!("ERR {subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")
        } else if self.centre.is_none() {
            format!("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")
        } else if self.shape.is_none() && !matches!(spelling, Spelling::Radius { .. }) {
            format!("ERR exactly one of BYRADIUS and BYBOX can be specified for {name}")
        } else if self.takes_any && self.count.is_none() {
            "ERR the ANY argument requires COUNT argument".to_owned()
        } else {
            return Ok(());
        }))
    }

    fn find<'s>(&self, set: SortedSet<'s>) -> Vec<Found<'s>> {
        let Some((centre, shape)) = self.centre.zip(self.shape.as_ref()) else { return Vec::new() };
        let count = self.count.unwrap_or(usize::MAX);
        let most = if self.takes_any { count } else { usize::MAX };
        let mut found: Vec<_> = Area { centre, shape }.search(set).take(most).collect();
        let wants_nearest = self.count.is_some() && !self.takes_any;
        if let Some(is_nearest_first) = self.is_nearest_first.or(wants_nearest.then_some(true)) {
            let order = |a: &Found, b: &Found| {
                let by_distance = a.distance_m.total_cmp(&b.distance_m);
                let by_distance =
                    if is_nearest_first { by_distance } else { by_distance.reverse() };
                by_distance
                    .then_with(|| a.score.total_cmp(&b.score).then_with(|| a.member.cmp(&b.member)))
            };
            if count < found.len() {
                found.select_nth_unstable_by(count, order);
                found.truncate(count);
            }
            found.sort_unstable_by(order);
        }
        found
    }

    fn reply(&self, out: &mut Reply, found: &Found) {
        if self.details() > 0 {
            out.array(1 + self.details());
        }
        out.bulk(found.member);
        if self.with_distance {
            reply_distance(out, found.distance_m / self.unit_m);
        }
        if self.with_hash {
            out.integer(found.score as i64);
        }
        if self.with_point {
            reply_point(out, Point::of_score(found.score));
        }
    }
}

pub(super) fn search(db: &mut Db, args: Args, out: &mut Reply, spelling: Spelling) -> Result {
    let set = db.read::<SortedSet>(&args[if spelling == Spelling::SearchStore { 2 } else { 1 }])?;
    let query = Query::parse(args, spelling, set)?;
    let found = query.find(set.unwrap_or_default());
    let Some(destination) = query.destination else {
        out.array(found.len());
        found.iter().for_each(|found| query.reply(out, found));
        return Ok(());
    };
    let count = found.len();
    out.count(count);
    let elements = found.into_iter().map(|Found { member, score, distance_m }| {
        (member, if query.stores_distance { distance_m / query.unit_m } else { score })
    });
    let result = Entry::sorted_set_of_items(destination, elements);
    let event = if spelling == Spelling::SearchStore { "geosearchstore" } else { "georadiusstore" };
    db.store(result, Class::SORTED_SET, event);
    // A replica may break ties, and round distances, in another way. Only Valkey knows polygons.
    if query.is_polygon() || (count > 0 && (query.count.is_some() || query.stores_distance)) {
        db.log_result(destination);
    }
    Ok(())
}
