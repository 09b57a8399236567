//! A regular expression on the characters of a path, as patterns on whole AS numbers.

use crate::pattern::{Item, Span, Spelling, joined, numbers, span_text, spell};

const ANY: [Span; 1] = [(0, u32::MAX)];
const PART: &str = "it also matches part of an AS number, as 174 does in 1174; write _174_";

/// The patterns of which a path must match one. An empty one stands for every path.
pub fn patterns(regex: &str) -> Result<Vec<String>, String> {
    // Each is a pattern's text around one term, so that `_(1|2)_` comes out as `[1 2]`.
    let mut found = Vec::<Shape>::new();
    for spelling in spell(regex)? {
        let Some(shape) = shape(&spelling)? else {
            continue;
        };
        if !found.iter_mut().any(|other| other.absorb(&shape)) {
            found.push(shape);
        }
    }
    Ok(found.iter().map(Shape::text).collect())
}

#[derive(Clone, PartialEq)]
struct Term {
    asns: Vec<Span>,
    repeats: bool,
}

#[derive(Default)]
struct Shape {
    is_at_start: bool,
    terms: Vec<Term>,
    is_at_end: bool,
}

enum Piece {
    Term(Term),
    Edge(Item),
}

impl Shape {
    /// Takes in `other` if they differ in one term at most.
    fn absorb(&mut self, other: &Self) -> bool {
        let frame = |shape: &Self| (shape.is_at_start, shape.terms.len(), shape.is_at_end);
        if frame(self) != frame(other) {
            return false;
        }
        match &mut Vec::from_iter(
            self.terms
                .iter_mut()
                .zip(&other.terms)
                .filter(|(own, other)| *own != *other),
        )[..]
        {
            [] => true,
            [(own, other)] if !own.repeats && !other.repeats => {
                own.asns = joined([&own.asns[..], &other.asns].concat());
                true
            }
            _ => false,
        }
    }

    fn text(&self) -> String {
        let term = |Term { asns, repeats }: &Term| {
            let one = match asns[..] {
                _ if *asns == ANY => ".".into(),
                [only] => span_text(only),
                _ => format!(
                    "[{}]",
                    Vec::from_iter(asns.iter().copied().map(span_text)).join(" ")
                ),
            };
            one + if *repeats { "+" } else { "" }
        };
        let terms = Vec::from_iter(self.terms.iter().map(term)).join(" ");
        format!(
            "{}{terms}{}",
            if self.is_at_start { "^" } else { "" },
            if self.is_at_end { "$" } else { "" }
        )
    }
}

fn is_digit(item: &Item) -> bool {
    matches!(item, Item::Digit(_) | Item::Digits)
}

fn pieces(mut items: &[Item]) -> Result<Vec<Piece>, String> {
    let mut pieces = Vec::new();
    while let [first, rest @ ..] = items {
        if is_digit(first) {
            let (digits, rest) =
                items.split_at(items.iter().take_while(|item| is_digit(item)).count());
            pieces.push(Piece::Term(Term {
                asns: numbers(digits, u32::MAX)?,
                repeats: false,
            }));
            items = rest;
            continue;
        }
        match first {
            Item::Characters => pieces.push(Piece::Term(Term {
                asns: ANY.into(),
                repeats: true,
            })),
            Item::Repeat(inner) => pieces.extend(repeat(inner)?),
            Item::Colon | Item::Character => {
                return Err("a single `.` or a `:` stands for no whole AS number".into());
            }
            edge => pieces.push(Piece::Edge(edge.clone())),
        }
        items = rest;
    }
    Ok(pieces)
}

/// `(1_)+` is `1+` and a gap, and `(_1)+` a gap and `1+`.
fn repeat(inner: &[Spelling]) -> Result<[Piece; 2], String> {
    let (mut asns, mut form) = (Vec::new(), None);
    for spelling in inner {
        let (own, digits) = match &spelling[..] {
            [edge @ (Item::Gap | Item::Space), digits @ ..] if digits.iter().all(is_digit) => {
                (Some((true, edge)), digits)
            }
            [digits @ .., edge @ (Item::Gap | Item::Space)] if digits.iter().all(is_digit) => {
                (Some((false, edge)), digits)
            }
            _ => (None, &[][..]),
        };
        if digits.is_empty() || *form.get_or_insert(own) != own {
            return Err("only a repeat such as (_174)* or (174_)+ can be converted".into());
        }
        asns.extend(numbers(digits, u32::MAX)?);
    }
    let (is_edge_first, edge) = form.flatten().ok_or("an empty repeat")?;
    let [edge, term] = [
        Piece::Edge(edge.clone()),
        Piece::Term(Term {
            asns: joined(asns),
            repeats: true,
        }),
    ];
    Ok(if is_edge_first {
        [edge, term]
    } else {
        [term, edge]
    })
}

/// `None` if no path is written so.
fn shape(spelling: &[Item]) -> Result<Option<Shape>, String> {
    let is_wild = |item: &Item| matches!(item, Item::Character | Item::Characters);
    let any = |repeats| Term {
        asns: ANY.into(),
        repeats,
    };
    // Characters at an open end need only be there, as an AS or a part of one.
    let mut items = spelling.to_vec();
    if items.first().is_some_and(is_wild) && !items.get(1).is_some_and(is_wild) {
        items.splice(..1, [Item::Start, Item::Characters]);
    }
    if items.last().is_some_and(is_wild) && !items.iter().rev().nth(1).is_some_and(is_wild) {
        items.splice(items.len() - 1.., [Item::Characters, Item::End]);
    }
    let (mut shape, mut edges) = (Shape::default(), Vec::new());
    for piece in pieces(&items)? {
        let term = match piece {
            Piece::Term(term) => term,
            Piece::Edge(edge) => {
                edges.push(edge);
                continue;
            }
        };
        match (&edges[..], shape.terms.is_empty()) {
            ([], _) => return Err(PART.into()),
            ([Item::Gap | Item::Space], false) => {}
            (_, false) => return Ok(None),
            (_, true) => match border(&edges, &Item::Start) {
                Some(Border::Anchored) => shape.is_at_start = true,
                Some(Border::Open) => {}
                Some(Border::Inside) => shape.terms.push(any(false)),
                None => return Ok(None),
            },
        }
        shape.terms.push(term);
        edges.clear();
    }
    if shape.terms.is_empty() {
        return match &edges[..] {
            _ if edges.contains(&Item::Space) => Err("a space alone cannot be converted".into()),
            _ => {
                let place = |edge| edges.iter().position(|it| *it == edge);
                let is_empty = place(Item::Start).is_some() && place(Item::End).is_some();
                Ok(Some(Shape {
                    is_at_start: is_empty,
                    is_at_end: is_empty,
                    ..shape
                }))
            }
        };
    }
    match border(&edges, &Item::End) {
        _ if edges.is_empty() => return Err(PART.into()),
        Some(Border::Anchored) => shape.is_at_end = true,
        Some(Border::Open) => {}
        Some(Border::Inside) => shape.terms.push(any(false)),
        None => return Ok(None),
    }
    Ok(shape
        .terms
        .iter()
        .all(|term| !term.asns.is_empty())
        .then_some(shape))
}

/// What lies beyond the first or the last AS that a pattern names.
enum Border {
    Anchored,
    Open,
    /// Another AS.
    Inside,
}

/// Only one of `edges` can take a space, so two or more all lie at the path's `end`.
fn border(edges: &[Item], end: &Item) -> Option<Border> {
    match edges {
        [Item::Gap] => Some(Border::Open),
        [Item::Space] => Some(Border::Inside),
        _ => edges
            .iter()
            .all(|edge| edge == end || *edge == Item::Gap)
            .then_some(Border::Anchored),
    }
}

#[cfg(test)]
mod tests {
    use pbgp_policy::{Library, RouteFacts, Rpki, Verdict};
    use pbgp_wire::{AsPath, Asn, PathAttributes};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn the_usual_forms_come_out_as_one_would_write_them() {
        for (regex, expected) in [
            ("^$", "^$"),
            ("_174_", "174"),
            ("_(174|701|3356)$", "[174 701 3356]$"),
            ("^(64500_)+$", "^64500+$"),
            ("_6451[2-9]_|_645[2-9][0-9]_", "64512-64599"),
            ("_42[0-9]{8}_", "4200000000-4294967295"),
            ("^[0-9]+$", "^.$"),
            ("_1_.*_2_", "1 .+ 2"),
        ] {
            assert_eq!(patterns(regex).unwrap(), [expected], "{regex}");
        }
        for part in ["174", "^174", "174$", "^174.*"] {
            assert_eq!(patterns(part).unwrap_err(), PART);
        }
    }

    fn matches(patterns: &[String], path: &[u32]) -> bool {
        if patterns.is_empty() || patterns.contains(&String::new()) {
            return !patterns.is_empty();
        }
        let library = Library::from_toml(&format!(
            "[[policy.p]]\nif.as-path = {patterns:?}\naction = \"accept\""
        ))
        .unwrap();
        let attributes = PathAttributes {
            as_path: AsPath::sequence(path.iter().copied().map(Asn)),
            ..Default::default()
        };
        let (policy, rpki) = (library.policy("p").unwrap(), Rpki::default());
        let rules = policy.screen(&RouteFacts::new(&attributes, Asn(9)), &rpki);
        matches!(
            policy.judge(rules, &Default::default(), None, &rpki),
            Verdict::Accept(_)
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 3000, ..ProptestConfig::default() })]

        #[test]
        fn whatever_is_converted_matches_the_same_paths(
            start in prop::sample::select(&["^", "_", "", ".*_", "^.*"][..]),
            parts in prop::collection::vec(prop::sample::select(&[
                "_", "_", "1_", "12_", "_2", " ", "1", "[12]", "[0-9]+", "[0-9]*", ".*", ".+", "(1_)+", "(_2)*", "(1|12)", "2?", "_1[0-9]", "(_[0-9]+){1,2}",
            ][..]), 0..4),
            end in prop::sample::select(&["$", "_", "", "_.*", ".*$"][..]),
            paths in prop::collection::vec(prop::collection::vec(prop::sample::select(&[1u32, 2, 12, 21][..]), 0..4), 12),
        ) {
            let regex = format!("{start}{}{end}", parts.concat());
            if let Ok(patterns) = patterns(&regex) {
                let original = regex::Regex::new(&regex.replace('_', "(^| |$)")).unwrap();
                for path in paths {
                    let text = Vec::from_iter(path.iter().map(u32::to_string)).join(" ");
                    prop_assert_eq!(matches(&patterns, &path), original.is_match(&text), "{} as {:?} on {:?}", regex, patterns, text);
                }
            }
        }
    }
}
