//! A count as programs and spreadsheets write it.

use crate::Fault;
use crate::error::quoted;

/// Parses a count; an empty cell has none. Thousands separators, `1200.00` and `9.14E+07` are
/// understood. `1.200` is refused, since it is 1200 in some countries only.
pub fn parse_count(text: &str, column: &'static str) -> Result<Option<u64>, Fault> {
    if let Ok(count) = text.parse() {
        return Ok(Some(count));
    }
    if ["", "-", "n/a", "na", "nan", "null"]
        .iter()
        .any(|blank| text.eq_ignore_ascii_case(blank))
    {
        return Ok(None);
    }
    if text.matches('.').count() == 1 && !text.contains(',') && grouped(text).is_some() {
        return Err(Fault::AmbiguousCount {
            column,
            text: quoted(text),
        });
    }
    let count = grouped(text)
        .or_else(|| grouped(without_zero_fraction(text)?))
        .or_else(|| scientific(text));
    count.map(Some).ok_or_else(|| Fault::Count {
        column,
        text: quoted(text),
    })
}

fn without_zero_fraction(text: &str) -> Option<&str> {
    text.trim_end_matches('0').strip_suffix(['.', ','])
}

/// Digits, alone or in groups of three with one kind of separator.
fn grouped(text: &str) -> Option<u64> {
    let Some(separator) = text.chars().find(|c| !c.is_ascii_digit()) else {
        return text.parse().ok();
    };
    let mut groups = text.split(separator);
    let well_formed = matches!(
        separator,
        ',' | '.' | ' ' | '_' | '\'' | '’' | '\u{a0}' | '\u{202f}'
    ) && groups
        .next()
        .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3);
    well_formed.then(|| text.replace(separator, "").parse().ok())?
}

fn scientific(text: &str) -> Option<u64> {
    let value: f64 = text.replace(',', ".").parse().ok()?;
    let whole = text.contains(['e', 'E'])
        && value.fract() == 0.0
        && (0.0..u64::MAX as f64).contains(&value);
    whole.then_some(value as u64)
}
