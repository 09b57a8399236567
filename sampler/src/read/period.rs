//! The part of the captures that `--from` and `--to` select.

use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Result, ensure};
use pbgp_flows::parse_time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    SinceEpoch(Duration),
    AfterFirstPacket(Duration),
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let moment = match text.strip_prefix('+') {
            Some(delay) => seconds(delay)
                .or_else(|| humantime::parse_duration(delay).ok())
                .map(Self::AfterFirstPacket),
            None => seconds(text)
                .or_else(|| parse_time(text))
                .map(Self::SinceEpoch),
        };
        moment.ok_or(
            "expected a time such as 2014-12-10T14:00:00+09:00 (UTC if it has no zone), \
             Unix seconds, or a delay after the first packet such as +5m",
        )
    }
}

/// Not through a float, which would lose the microseconds of a present-day time.
fn seconds(text: &str) -> Option<Duration> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanos = format!("{fraction:0<9}").get(..9)?.parse().ok()?;
    Some(Duration::new(whole.parse().ok()?, nanos))
}

/// The times from `from` up to `to`, in captures that start at `first_packet`.
pub fn resolve(
    from: Option<Moment>,
    to: Option<Moment>,
    first_packet: Duration,
) -> Result<Range<Duration>> {
    let time = |moment| match moment {
        Moment::SinceEpoch(time) => time,
        Moment::AfterFirstPacket(delay) => first_packet.saturating_add(delay),
    };
    let period = from.map_or(Duration::ZERO, time)..to.map_or(Duration::MAX, time);
    ensure!(!period.is_empty(), "--from must be earlier than --to");
    Ok(period)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_time_has_many_spellings() {
        for text in [
            "1418187600",
            "1418187600.0",
            "2014-12-10T05:00:00Z",
            "2014-12-10 05:00",
            "2014-12-10T14:00:00+09:00",
            "2014-12-10 14:00:00 +0900",
            "2014-12-10T14:00+09",
            "2014-12-10-05:00",
        ] {
            let expected = Moment::SinceEpoch(Duration::from_secs(1_418_187_600));
            assert_eq!(text.parse(), Ok(expected), "{text}");
        }
        let delay = Moment::AfterFirstPacket(Duration::from_millis(90_500));
        assert_eq!(["+90.5".parse(), "+1m 30s 500ms".parse()], [Ok(delay); 2]);
        for text in [
            "",
            "+",
            "noon",
            "2014-13-01",
            "2014-12-10T05:00+25:00",
            "2014-12-1é",
            "1.é",
        ] {
            assert!(text.parse::<Moment>().is_err(), "{text}");
        }
    }
}
