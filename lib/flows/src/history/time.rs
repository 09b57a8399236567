//! Times as programs and spreadsheets write them.

use std::time::Duration;

const NANOS: u64 = 1_000_000_000;

/// The time since the Unix epoch. `text` is a count of seconds, or of their thousandths, millionths or
/// billionths; or a date that begins with its year or has dots, and perhaps a time of day and a zone.
/// Without a zone it is UTC. `05/06/2026` is refused, since it is May in some countries only.
pub fn parse_time(text: &str) -> Option<Duration> {
    let mut rest = text.as_bytes();
    let (first, digits) = number(&mut rest)?;
    if rest.iter().skip(1).all(u8::is_ascii_digit) && rest.first().is_none_or(|&it| it == b'.') {
        // A count of seconds has ten digits until the year 2286.
        let per_second = 1000u64.pow(digits.saturating_sub(9) as u32 / 3);
        let nanos = first % per_second * (NANOS / per_second) + fraction(&mut rest) / per_second;
        // Eight digits are more likely a date than a day in the 1970s.
        return (digits != 8).then(|| Duration::new(first / per_second, nanos as u32));
    }
    let separator = *rest.first().filter(|it| b"-/.".contains(it))?;
    let (month, last) = (after(separator, &mut rest)?, after(separator, &mut rest)?);
    let (year, day) = match (digits, separator) {
        (4, _) => (first, last),
        (_, b'.') => (last, first),
        _ => return None,
    };
    let mut seconds = days_since_epoch(year, month, day)? * 86_400;
    let mut nanos = 0;
    if let Some(hour) = after(b'T', &mut rest).or_else(|| after(b' ', &mut rest)) {
        let (minute, second) = (after(b':', &mut rest)?, after(b':', &mut rest).unwrap_or(0));
        nanos = fraction(&mut rest);
        seconds += (hour < 24 && minute < 60 && second <= 60)
            .then(|| hour * 3600 + minute * 60 + second)?;
    }
    let seconds = seconds.checked_add_signed(-zone(rest.trim_ascii())?)?;
    Some(Duration::new(seconds, nanos as u32))
}

/// With how many digits it has.
fn number(rest: &mut &[u8]) -> Option<(u64, usize)> {
    let digits = rest.iter().take_while(|it| it.is_ascii_digit()).count();
    let taken = rest
        .split_off(..digits)
        .filter(|_| (1..=19).contains(&digits))?;
    Some((
        taken
            .iter()
            .fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')),
        digits,
    ))
}

fn after(separator: u8, rest: &mut &[u8]) -> Option<u64> {
    let mut ahead = rest.strip_prefix(&[separator])?;
    let (value, _) = number(&mut ahead)?;
    *rest = ahead;
    Some(value)
}

/// In nanoseconds.
fn fraction(rest: &mut &[u8]) -> u64 {
    let before = rest.len();
    let Some(value) = after(b'.', rest) else {
        return 0;
    };
    (u128::from(value) * u128::from(NANOS) / 10u128.pow((before - rest.len() - 1) as u32)) as u64
}

/// In seconds east of Greenwich.
fn zone(text: &[u8]) -> Option<i64> {
    let (sign, mut rest) = match text {
        b"" | b"Z" | b"UTC" => return Some(0),
        [b'+', rest @ ..] => (1, rest),
        [b'-', rest @ ..] => (-1, rest),
        _ => return None,
    };
    let (hours, minutes) = match number(&mut rest)? {
        (both, 4) => (both / 100, both % 100),
        (hours, _) => (hours, after(b':', &mut rest).unwrap_or(0)),
    };
    (hours < 24 && minutes < 60 && rest.is_empty())
        .then(|| sign * (hours * 3600 + minutes * 60) as i64)
}

fn days_since_epoch(year: u64, month: u64, day: u64) -> Option<u64> {
    let leap_days_through = |year: u64| year / 4 - year / 100 + year / 400;
    let year = Some(year).filter(|year| (1970..=9999).contains(year))?;
    let february = 28 + leap_days_through(year) - leap_days_through(year - 1);
    let lengths = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let month = usize::try_from(month.checked_sub(1)?).ok()?;
    lengths
        .get(month)
        .filter(|&&length| (1..=length).contains(&day))?;
    let years = (year - 1970) * 365 + leap_days_through(year - 1) - leap_days_through(1969);
    Some(years + lengths[..month].iter().sum::<u64>() + day - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_time_has_many_spellings_and_an_ambiguous_one_has_none() {
        for text in [
            "1709251199.25",
            "1709251199250",
            "1709251199250000",
            "1709251199250000000",
            "2024-02-29T23:59:59.250",
            "2024/03/01 01:29:59.25 +0130",
            "29.02.2024 23:59:59.25 UTC",
        ] {
            assert_eq!(
                parse_time(text),
                Some(Duration::from_millis(1_709_251_199_250)),
                "{text}"
            );
        }
        for text in [
            "05/06/2026",
            "2023-02-29",
            "2026-05-18 24:00",
            "20260518",
            "2026-05-18 2:00 PM",
            "99999999999999999999",
            "",
        ] {
            assert_eq!(parse_time(text), None, "{text}");
        }
    }
}
