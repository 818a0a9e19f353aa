//! Reads the TIME of `restore --to`.

use anyhow::{Context, bail};
use jiff::civil::{DateTime, Time};
use jiff::tz::AmbiguousOffset;
use jiff::{Span, Timestamp, ZonedDateTime};

/// A time without an offset is in the zone of `now`, and one without a date is on its day.
pub fn parse_moment(text: &str, now: &ZonedDateTime) -> anyhow::Result<Timestamp> {
    if let Ok(time) = text.parse() {
        return Ok(time);
    } else if text == "now" {
        return Ok(now.timestamp());
    } else if text.ends_with(" ago")
        && let Ok(span) = text.parse::<Span>()
    {
        return Ok(now.checked_add(span)?.timestamp());
    }
    let today = || text.parse::<Time>().ok().map(|time| now.date().to_datetime(time));
    let local = text.parse::<DateTime>().ok().or_else(today).with_context(|| {
        format!(
            "\"{text}\" is no time: write 2026-03-01T11:59:30Z, \"2026-03-01 11:59\" or \
             \"15 minutes ago\""
        )
    })?;
    match now.time_zone().to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => Ok(offset.to_timestamp(local)?),
        AmbiguousOffset::Fold { before, after } => bail!(
            "{local} came twice here, since the clocks went back: add the offset {before} or {after}"
        ),
        AmbiguousOffset::Gap { .. } => bail!("{local} never came here: the clocks skipped it"),
    }
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;

    fn parse(text: &str) -> String {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now = ZonedDateTime::new("2026-12-01T12:00:00Z".parse().unwrap(), zone);
        parse_moment(text, &now).map_or_else(|error| error.to_string(), |time| time.to_string())
    }

    #[test]
    fn every_form_is_read() {
        for text in ["2026-12-01T06:45:00-05:00", "2026-12-01 12:45", "12:45", "15 minutes ago"] {
            assert_eq!(parse(text), "2026-12-01T11:45:00Z", "{text}");
        }
    }

    #[test]
    fn a_local_time_that_is_not_one_moment_is_refused_with_the_reason() {
        assert!(parse("2026-10-25 02:30").contains("came twice"));
        assert!(parse("2026-03-29 02:30").contains("skipped"));
        assert!(parse("15 minutes").contains("is no time"));
    }
}
