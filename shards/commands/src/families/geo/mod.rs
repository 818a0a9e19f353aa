//! Geo commands. A geo index is a sorted set whose scores are cells of a grid on the globe.

mod area;
mod grid;
mod polygon;
mod search;

use self::grid::Point;
use self::search::{Spelling, radius_keys, search};
use super::prelude::*;
use super::sorted_set::{AddOptions, add, read};

const RADIUS: Spelling = Spelling::Radius { by_member: false, may_store: true };
const RADIUS_READ: Spelling = Spelling::Radius { by_member: false, may_store: false };
const BY_MEMBER: Spelling = Spelling::Radius { by_member: true, may_store: true };
const BY_MEMBER_READ: Spelling = Spelling::Radius { by_member: true, may_store: false };

#[rustfmt::skip]
pub(super) fn commands() -> Vec<Command> {
    vec![
        data("geoadd", -5, GROW, geoadd).doc("Adds members at positions on the globe, or moves them.")
            .syntax("key [NX | XX] [CH] <longitude:float latitude:float member>..."),
        data("geopos", -2, READ, geopos).doc("Gives the longitudes and latitudes of members.")
            .syntax("key [member...]"),
        data("geohash", -2, READ, geohash).doc("Gives the positions of members as standard geohashes.")
            .syntax("key [member...]"),
        data("geodist", -4, READ, geodist).doc("Gives the distance between two members.")
            .syntax("key from-member to-member [M | KM | FT | MI]"),
        data("geosearch", -7, READ, |db, args, out| search(db, args, out, Spelling::Search))
            .doc("Gives the members in a circle, a box or a polygon.")
            .syntax("key <<FROMMEMBER member | FROMLONLAT longitude:float latitude:float> <BYRADIUS radius:float <M \
                | KM | FT | MI> | BYBOX width:float height:float <M | KM | FT | MI>> | BYPOLYGON vertices:int \
                <longitude:float latitude:float>...> [ASC | DESC] [COUNT count:int [ANY]] [WITHCOORD] \
                [WITHDIST] [WITHHASH]"),
        data("geosearchstore", -8, GROW, |db, args, out| search(db, args, out, Spelling::SearchStore))
            .keys(Keys::span(1, 2)).grows_freely()
            .doc("Stores the result of GEOSEARCH.")
            .syntax("destination:key source:key <<FROMMEMBER member | FROMLONLAT longitude:float latitude:float> \
                <BYRADIUS radius:float <M | KM | FT | MI> | BYBOX width:float height:float <M | KM | FT | MI>> \
                | BYPOLYGON vertices:int <longitude:float latitude:float>...> [ASC | DESC] [COUNT count:int \
                [ANY]] [STOREDIST]"),
        data("georadius", -6, GROW, |db, args, out| search(db, args, out, RADIUS))
            .keys(Keys::Found(radius_keys)).grows_freely_with_target()
            .doc("Gives or stores the members near a position.")
            .syntax("key longitude:float latitude:float radius:float <M | KM | FT | MI> [WITHCOORD] [WITHDIST] \
                [WITHHASH] [ASC | DESC] [COUNT count:int [ANY]] [STORE destination:key | STOREDIST \
                destination:key]"),
        data("georadius_ro", -6, READ, |db, args, out| search(db, args, out, RADIUS_READ))
            .doc("Gives the members near a position.")
            .syntax("key longitude:float latitude:float radius:float <M | KM | FT | MI> [WITHCOORD] [WITHDIST] \
                [WITHHASH] [ASC | DESC] [COUNT count:int [ANY]]"),
        data("georadiusbymember", -5, GROW, |db, args, out| search(db, args, out, BY_MEMBER))
            .keys(Keys::Found(radius_keys)).grows_freely_with_target()
            .doc("Gives or stores the members near a member.")
            .syntax("key member radius:float <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [ASC | DESC] \
                [COUNT count:int [ANY]] [STORE destination:key | STOREDIST destination:key]"),
        data("georadiusbymember_ro", -5, READ, |db, args, out| search(db, args, out, BY_MEMBER_READ))
            .doc("Gives the members near a member.")
            .syntax("key member radius:float <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] [ASC | DESC] \
                [COUNT count:int [ANY]]"),
    ]
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let degrees = parse::double(longitude).zip(parse::double(latitude));
    let (longitude, latitude) = degrees.ok_or(Error::NOT_FLOAT)?;
    Some(Point { longitude, latitude }).filter(|point| point.is_on_grid()).ok_or_else(|| {
        format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into()
    })
}

fn parse_unit_m(arg: &[u8]) -> Result<f64> {
    match Keyword::of(arg).get() {
        b"m" => Ok(1.0),
        b"km" => Ok(1000.0),
        b"ft" => Ok(0.3048),
        b"mi" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

/// With four decimals, as a bulk string in both protocols.
fn reply_distance(out: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    out.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}

/// With up to 17 decimals, as Redis 7 gives them.
fn reply_point(out: &mut Reply, point: Point) {
    out.array(2);
    for degrees in [point.longitude, point.latitude] {
        out.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn geoadd(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let (mut options, mut first) = (AddOptions::default(), 2);
    for arg in args.from(2) {
        match Keyword::of(arg).get() {
            b"nx" => options.only_new = true,
            b"xx" => options.only_existing = true,
            b"ch" => options.count_changed = true,
            _ => break,
        }
        first += 1;
    }
    let words = args.len() - first;
    if words == 0 || !words.is_multiple_of(3) || (options.only_new && options.only_existing) {
        return Err(Error::SYNTAX);
    }
    let element = |at| Ok((args.at(at + 2), parse_point(&args[at], &args[at + 1])?.score()));
    let elements = (first..args.len()).step_by(3).map(element).collect::<Result<Vec<_>>>()?;
    add(db, &args[1], &elements, options, out)
}

fn geopos(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let set = read(db, &args[1])?;
    out.array(args.len() - 2);
    for member in args.from(2) {
        match set.score(member) {
            Some(score) => reply_point(out, Point::of_score(score)),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn geohash(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    let set = read(db, &args[1])?;
    out.array(args.len() - 2);
    for member in args.from(2) {
        out.bulk_or_null(set.score(member).map(|score| Point::of_score(score).geohash()));
    }
    Ok(())
}

fn geodist(db: &mut Db, args: Args, out: &mut Reply) -> Result {
    if args.len() > 5 {
        return Err(Error::SYNTAX);
    }
    let unit_m = args.get(4).map_or(Ok(1.0), parse_unit_m)?;
    let set = read(db, &args[1])?;
    let point = |member| set.score(member).map(Point::of_score);
    match point(&args[2]).zip(point(&args[3])) {
        Some((from, to)) => reply_distance(out, from.distance_m(to) / unit_m),
        None => out.null(),
    }
    Ok(())
}
