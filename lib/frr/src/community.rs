//! Communities and regular expressions on them, in the words of pbgpd's policies.

use pbgp_policy::WELL_KNOWN_COMMUNITIES;

use crate::pattern::{ANY_DIGIT, Item, Span, joined, numbers, span_text, spell};
use crate::remarks::{Converted, Line};
use crate::source::ListKind;

const MOST_PATTERNS: usize = 1024;
pub const BLACKHOLE: &str = "blackhole";
pub const NO_EXPORT: &str = "no-export";

/// pbgpd's name and the numbers of a well-known community, as FRR, IOS or bgpdump write it.
pub fn well_known_community(word: &str) -> Option<(&'static str, &'static str)> {
    let word = if word.eq_ignore_ascii_case("local-AS") {
        "no-export-subconfed"
    } else {
        word
    };
    (WELL_KNOWN_COMMUNITIES.into_iter())
        .find(|&(name, numbers)| name.eq_ignore_ascii_case(word) || numbers == word)
}

/// The communities that `words` name, for a list or a `set` of this kind.
pub fn literals(kind: ListKind, words: &[&str], line: &Line) -> Converted<Vec<String>> {
    let (mut communities, mut subtype) = (Vec::new(), None);
    for &word in words {
        let fields: Vec<_> = word.split(':').collect();
        let known = well_known_community(word);
        let are = |fits: fn(&&str) -> bool| fields.iter().all(fits);
        communities.push(match (kind, known, fields.len(), subtype) {
            (ListKind::Community, Some((name, _)), ..) => name.into(),
            (ListKind::Community, _, 2, _) if are(|it| it.parse::<u16>().is_ok()) => word.into(),
            (ListKind::Community, ..) if word == "internet" => "0:0".into(),
            (ListKind::Community, _, 1, _) => line
                .parse(word, "a community")
                .map(|bits: u32| format!("{}:{}", bits >> 16, bits & 0xffff))?,
            (ListKind::LargeCommunity, _, 3, _) if are(|it| it.parse::<u32>().is_ok()) => {
                word.into()
            }
            (ListKind::ExtendedCommunity, ..) if word == "rt" || word == "soo" => {
                subtype = Some(if word == "rt" { "rt" } else { "ro" });
                continue;
            }
            (ListKind::ExtendedCommunity, _, 2, Some(subtype)) => format!("{subtype}:{word}"),
            _ => return Err(line.fault("expected a community of this kind")),
        });
    }
    if communities.is_empty() {
        Err(line.fault("it names no community"))
    } else {
        Ok(communities)
    }
}

/// The numbers that each field of a pattern admits. One that is no number has none.
fn fields(pattern: &str) -> Vec<Option<Span>> {
    let text = well_known_community(pattern).map_or(pattern, |(_, numbers)| numbers);
    let largest = if text.matches(':').count() == 1 {
        u16::MAX.into()
    } else {
        u32::MAX
    };
    let span = |field: &str| {
        let (first, last) = field.split_once('-').unwrap_or((field, field));
        first
            .parse()
            .ok()
            .zip(last.parse().ok())
            .or((field == "*").then_some((0, largest)))
    };
    text.split(':').map(span).collect()
}

/// Whether some community matches both patterns. Either may be several, joined by spaces.
pub fn overlap(first: &str, second: &str) -> bool {
    let meet = |(a, b): (&Option<Span>, &Option<Span>)| {
        a.zip(*b).map_or(a == b, |(a, b)| a.0 <= b.1 && b.0 <= a.1)
    };
    let mut pairs = first
        .split(' ')
        .flat_map(|a| second.split(' ').map(move |b| [a, b].map(fields)));
    pairs.any(|[a, b]| a.len() == b.len() && a.iter().zip(&b).all(meet))
}

/// Patterns for the standard or large communities that match `pattern` and not `spared`.
pub fn without(pattern: &str, spared: &str) -> Vec<String> {
    if !overlap(pattern, spared) {
        return vec![pattern.into()];
    }
    let [mut rest, spared] =
        [pattern, spared].map(|it| Vec::from_iter(fields(it).into_iter().flatten()));
    let mut parts = Vec::new();
    for (place, (first, last)) in spared.into_iter().enumerate() {
        let own = rest[place];
        let sides = [
            (own.0 < first).then(|| (own.0, first - 1)),
            (last < own.1).then(|| (last + 1, own.1)),
        ];
        for side in sides.into_iter().flatten() {
            rest[place] = side;
            parts.push(Vec::from_iter(rest.iter().copied().map(span_text)).join(":"));
        }
        rest[place] = (own.0.max(first), own.1.min(last));
    }
    parts
}

/// The patterns of which a community must match one; an empty one stands for every route. FRR
/// matches all of a route's communities as one text, but with `is_single` each on its own.
pub fn patterns(regex: &str, kind: ListKind, is_single: bool) -> Result<Vec<String>, String> {
    let (count, largest) = match kind {
        ListKind::Community => (2, u16::MAX.into()),
        ListKind::LargeCommunity => (3, u32::MAX),
        _ => return Err("only a standard list of extended communities can be converted".into()),
    };
    let mut patterns = Vec::new();
    for spelling in spell(regex)? {
        let anchors = spelling
            .iter()
            .filter(|item| matches!(item, Item::Start | Item::End))
            .count();
        let is_edge =
            |item: Option<&Item>| matches!(item, Some(Item::Start | Item::End | Item::Gap));
        let open = [!is_edge(spelling.first()), !is_edge(spelling.last())];
        let inner = &spelling[usize::from(!open[0])..];
        let inner = &inner[..inner.len().saturating_sub(usize::from(!open[1]))];
        let fields: Vec<_> = inner.split(|item| *item == Item::Colon).collect();
        let everything = vec!["*"; count].join(":");
        let found = match inner {
            [] if anchors == 2 && is_single => Vec::new(),
            [] if anchors < 2 => vec![if is_single { everything } else { String::new() }],
            [Item::Characters] => vec![everything],
            _ if anchors > 0 && !is_single => {
                return Err(
                    "^ and $ ask where a community stands among the others; write _ in their place"
                        .into(),
                );
            }
            _ if fields.len() > count
                || fields.len() < count && (fields.len() < 2 || !open[1] || open[0]) =>
            {
                return Err(format!(
                    "it must spell out the {count} numbers of a community, or begin with _"
                ));
            }
            _ => spelled_out(&fields, count, open, largest)?,
        };
        patterns.extend(found);
    }
    patterns.sort();
    patterns.dedup();
    Ok(patterns)
}

fn spelled_out(
    fields: &[&[Item]],
    count: usize,
    open: [bool; 2],
    largest: u32,
) -> Result<Vec<String>, String> {
    let mut patterns = vec![Vec::new()];
    for place in 0..count {
        let spans = match fields.get(place) {
            Some(items) => field(
                items,
                [open[0] && place == 0, open[1] && place + 1 == fields.len()],
                largest,
            )?,
            None => vec![(0, largest)],
        };
        if patterns.len() * spans.len() > MOST_PATTERNS {
            return Err("it stands for too many communities; put _ before and after it".into());
        }
        let text = |&span: &Span| {
            if span == (0, largest) {
                "*".into()
            } else {
                span_text(span)
            }
        };
        patterns = (patterns.iter())
            .flat_map(|head| spans.iter().map(|span| [&head[..], &[text(span)]].concat()))
            .collect();
    }
    Ok(patterns
        .into_iter()
        .map(|fields| fields.join(":"))
        .collect())
}

/// A `.` is taken for a digit. At an `open` end, more digits may follow.
fn field(items: &[Item], open: [bool; 2], largest: u32) -> Result<Vec<Span>, String> {
    let digit = |item: &Item| match item {
        Item::Character => Item::Digit(ANY_DIGIT),
        Item::Characters => Item::Digits,
        other => other.clone(),
    };
    let items: Vec<_> = items.iter().map(digit).collect();
    if items == [Item::Digits] || items.is_empty() && open != [false; 2] {
        return Ok(vec![(0, largest)]);
    }
    let width = largest.to_string().len();
    let before = if open[0] {
        width.saturating_sub(items.len())
    } else {
        0
    };
    let mut spans = Vec::new();
    for head in (0..=before).map(|count| vec![Item::Digit(ANY_DIGIT); count]) {
        let may_go_on = open[1] && items.last() != Some(&Item::Digits);
        for tail in [&[][..], &[Item::Digits]]
            .into_iter()
            .take(1 + usize::from(may_go_on))
        {
            let found = numbers(&[&head[..], &items, tail].concat(), largest);
            spans.extend(
                found.map_err(|cause| format!("{cause}; put _ before and after each community"))?,
            );
        }
    }
    Ok(joined(spans))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_end_takes_further_digits_as_it_does_in_frr() {
        let standard = |regex| patterns(regex, ListKind::Community, false);
        assert_eq!(standard("_64500:1[0-9]_").unwrap(), ["64500:10-19"]);
        assert_eq!(standard("64500:.*").unwrap(), ["64500:*"]);
        assert_eq!(
            standard("64500:666").unwrap(),
            ["64500:666", "64500:6660-6669"]
        );
        assert_eq!(standard("9000:1_").unwrap().len(), 6);
        assert!(standard("^64500:1$").unwrap_err().contains("write _"));
        assert_eq!(
            patterns("^64500:", ListKind::LargeCommunity, true).unwrap(),
            ["64500:*:*"]
        );
        assert_eq!(without("1-2:*", "2:5"), ["1:0-65535", "2:0-4", "2:6-65535"]);
        assert!(overlap("1:2 65535:600-700", "blackhole") && !overlap("1:*", "1:2:3"));
    }
}
