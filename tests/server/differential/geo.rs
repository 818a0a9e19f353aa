//! Geo commands.

use shardkeep_testkit::{Command, Peer, Value, cmd};

use super::generator::{Generator, Step};
use super::sorted_sets::map_texts;

pub fn generate(g: &mut Generator) -> Vec<Step> {
    // Scores of other families would put members on one spot, and Redis breaks ties as it likes.
    let key = match g.one_in(15) {
        true => "no-such-place".to_owned(),
        false => format!("geo{}", g.between(0, 3)),
    };
    let command = match g.between(0, 15) {
        0..=3 => {
            let add = cmd!["GEOADD", key].args(g.options(&["NX", "XX", "CH"], 5));
            (0..g.between(1, 8)).fold(add, |add, _| add.args(any_position(g)).arg(member(g)))
        }
        // Enough to outgrow a packed encoding.
        4 => {
            (0..g.between(50, 160)).fold(cmd!["GEOADD", key], |add, n| add.args(position(g)).arg(n))
        }
        5 | 6 => cmd![g.pick(&["GEOPOS", "GEOHASH"]), key].args(g.several(3, member)),
        7 => cmd!["GEODIST", key, member(g), member(g)].args(g.one_in(2).then(|| unit(g))),
        8..=11 => radius(g, &key),
        _ => search(g, &key),
    };
    vec![Step::new(command, with_17_decimals)]
}

/// Redis 8 gives the shortest digits of a coordinate, where Redis 7 and we give 17 decimals.
fn with_17_decimals(reply: Value) -> Value {
    map_texts(reply, |text| {
        let text = str::from_utf8(text).ok()?;
        let is_coordinate = text.contains('e') || text.split_once('.')?.1.len() > 4;
        Some(format!("{:.17}", text.parse::<f64>().ok().filter(|_| is_coordinate)?))
    })
}

fn member(g: &mut Generator) -> i64 {
    g.between(0, 12)
}

fn unit(g: &mut Generator) -> &'static str {
    if g.one_in(25) { "yd" } else { g.pick(&["m", "km", "KM", "ft", "mi"]) }
}

fn length(g: &mut Generator) -> String {
    match g.one_in(20) {
        true => g.pick(&["0", "-1", "far", "inf"]).into(),
        false => format!("{}e{}", g.between(1, 99), g.between(-1, 4)),
    }
}

/// Near a town, near the date line, far north, or anywhere.
fn position(g: &mut Generator) -> [f64; 2] {
    let (centre, spread) = g.pick(&[
        ([13.4, 38.1], 0.5),
        ([179.0, -20.0], 1.0),
        ([-179.0, -20.0], 1.0),
        ([0.0, 82.0], 3.0),
        ([0.0, 0.0], 85.0),
    ]);
    centre
        .map(|degrees| degrees + spread * g.between(-1 << 30, 1 << 30) as f64 / f64::from(1 << 30))
}

fn any_position(g: &mut Generator) -> [f64; 2] {
    let [longitude, latitude] = position(g);
    match g.between(0, 40) {
        0 => [g.pick(&[180.0, -180.0, 180.5]), latitude],
        1 => [longitude, g.pick(&[85.051_128_78, -85.051_128_78, 86.0])],
        _ => [longitude, latitude],
    }
}

fn with_options(g: &mut Generator, command: Command, stores: bool) -> Command {
    let details = g.options(&["WITHDIST", "WITHHASH", "WITHCOORD"], if stores { 20 } else { 3 });
    let command = command.args(details).args(g.options(&["ASC", "DESC"], 3));
    match g.one_in(3) {
        true => command.arg("COUNT").arg(g.between(0, 9)).args(g.options(&["ANY"], 3)),
        false => command.args(g.options(&["ANY"], 30)),
    }
}

fn radius(g: &mut Generator, key: &str) -> Command {
    let suffix = g.pick(&["", "", "_RO"]);
    let mut command = match g.one_in(2) {
        true => cmd![format!("GEORADIUS{suffix}"), key].args(any_position(g)),
        false => cmd![format!("GEORADIUSBYMEMBER{suffix}"), key, member(g)],
    };
    command = command.arg(length(g)).arg(unit(g));
    let stores = g.options(&["STORE", "STOREDIST"], 5);
    for keyword in &stores {
        command = command.arg(keyword).arg(g.key("zset"));
    }
    with_options(g, command, !stores.is_empty())
}

fn search(g: &mut Generator, key: &str) -> Command {
    let stores = g.one_in(3);
    let mut command = match stores {
        true => cmd!["GEOSEARCHSTORE", g.key("zset"), key].args(g.options(&["STOREDIST"], 2)),
        false => cmd!["GEOSEARCH", key],
    };
    if g.peer() == Peer::Valkey9 && g.one_in(2) {
        let ([longitude, latitude], count) =
            (g.pick(&[[13.4, 38.1], [0.0, 82.0]]), g.between(2, 7));
        let vertices = (0..count).flat_map(|_| {
            [longitude, latitude].map(|degrees| degrees + g.between(-999, 999) as f64 / 1000.0)
        });
        let command = command.arg("BYPOLYGON").arg(count).args(vertices.collect::<Vec<_>>());
        return with_options(g, command, stores);
    }
    // Now and then a part is missing or comes twice.
    let times = |g: &mut Generator| if g.one_in(12) { g.pick(&[0, 2]) } else { 1 };
    for _ in 0..times(g) {
        command = match g.one_in(2) {
            true => command.arg("FROMMEMBER").arg(member(g)),
            false => command.arg("FROMLONLAT").args(any_position(g)),
        };
    }
    for _ in 0..times(g) {
        command = match g.one_in(2) {
            true => command.arg("BYRADIUS").arg(length(g)).arg(unit(g)),
            false => command.arg("BYBOX").arg(length(g)).arg(length(g)).arg(unit(g)),
        };
    }
    with_options(g, command, stores)
}
