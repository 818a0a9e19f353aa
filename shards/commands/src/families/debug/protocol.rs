//! DEBUG PROTOCOL: a sample of each type of reply. Clients' tests expect the values that Redis gives.

use super::only_argument;
use crate::families::prelude::*;

const BIG_NUMBER: &str = "1234567999999999999999999999999999999";

pub(super) fn sample(_: &mut Db, args: Args, out: &mut Reply) -> Result {
    match Keyword::of(only_argument(args)?).get() {
        b"string" => out.bulk("Hello World"),
        b"integer" => out.integer(12_345),
        b"double" => out.double_text("3.141"),
        b"bignum" if out.is_resp3() => out.raw(format!("({BIG_NUMBER}\r\n").as_bytes()),
        b"bignum" => out.bulk(BIG_NUMBER),
        b"null" => out.null(),
        b"true" => boolean(out, true),
        b"false" => boolean(out, false),
        b"verbatim" => out.verbatim("This is a verbatim\nstring"),
        kind @ (b"array" | b"set") => {
            if kind == b"set" {
                out.set(3)
            } else {
                out.array(3)
            }
            (0..3).for_each(|number| out.integer(number));
        }
        b"map" => {
            out.map(3);
            for number in 0..3 {
                out.integer(number);
                boolean(out, number == 1);
            }
        }
        b"attrib" => {
            if out.is_resp3() {
                out.raw(b"|1\r\n");
                out.bulk("key-popularity");
                out.array(2);
                out.bulk("key:123");
                out.integer(90);
            }
            out.bulk("Some real reply following the attribute");
        }
        _ => {
            return Err(Error::new(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}

fn boolean(out: &mut Reply, value: bool) {
    match (out.is_resp3(), value) {
        (true, true) => out.raw(b"#t\r\n"),
        (true, false) => out.raw(b"#f\r\n"),
        (false, _) => out.flag(value),
    }
}
