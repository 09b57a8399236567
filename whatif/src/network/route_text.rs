//! Routes as text: on each line a prefix, its AS path, and any attributes as `key=value`.

use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use pbgp_ranking::parse_prefix;
use pbgp_wire::{Asn, Community, LargeCommunity, Origin, PathAttributes, SegmentKind};

use super::Announced;
use crate::numbering::Numbering;
use crate::{text_file, warn};

/// What fits an UPDATE with room to spare.
const MAX_WORDS: usize = 250;
/// What a header row may call the rest of a line.
const PATH_TITLES: [&str; 5] = ["as", "asn", "path", "aspath", "attributes"];

fn is_separator(character: char) -> bool {
    character.is_whitespace() || ",;\"".contains(character)
}

pub fn parse(text: &str, path: &Path) -> Result<Announced> {
    if let Some(("pbgp-routes", version)) = text_file::format(text) {
        ensure!(
            version == "1",
            "{}: this release reads version 1 of a list of routes",
            path.display()
        );
    }
    let (mut routes, mut sets, mut attributes) = (Vec::new(), Numbering::default(), Vec::new());
    for (index, (number, line)) in text_file::lines(text).enumerate() {
        let place = || format!("{}:{number}", path.display());
        let line = line.trim_start_matches(is_separator);
        let (first, rest) = line.split_once(is_separator).unwrap_or((line, ""));
        if line.is_empty() {
            continue;
        }
        if index == 0 && first.eq_ignore_ascii_case("prefix") {
            check_titles(rest).with_context(place)?;
            continue;
        }
        ensure!(
            !line.contains('|'),
            "{}: this looks like bgpdump's output; give the MRT file itself, or `import` it with --dump",
            place()
        );
        let prefix = parse_prefix(first).with_context(place)?;
        let set = sets.number(&rest);
        if set == attributes.len() {
            attributes.push(parse_attributes(rest).with_context(place)?);
        }
        routes.push((prefix.trunc(), set as u32));
    }
    let listed = routes.len();
    let announced = Announced::new(routes, attributes);
    if let repeats @ 1.. = listed - announced.routes.len() {
        warn(format_args!(
            "{}: {repeats} lines repeat a prefix; the last line of each stands",
            path.display()
        ));
    }
    Ok(announced)
}

/// The numbers of any other column would pass for AS numbers.
fn check_titles(titles: &str) -> Result<()> {
    let words = titles.split(|character| is_separator(character) || "-_".contains(character));
    for word in words.filter(|word| !word.is_empty()) {
        ensure!(
            PATH_TITLES.contains(&&*word.to_lowercase()),
            "the columns are the prefix and the AS path, and not {word:?}; write other attributes as in med=10"
        );
    }
    Ok(())
}

pub fn parse_attributes(text: &str) -> Result<PathAttributes> {
    let spaced = text.replace('{', " { ").replace('}', " } ");
    let words = spaced.split(is_separator).filter(|word| !word.is_empty());
    ensure!(
        words.clone().count() <= MAX_WORDS,
        "a route has at most {MAX_WORDS} AS numbers and communities"
    );
    let mut attributes = PathAttributes::default();
    let (mut segment, mut is_in_set) = (Vec::new(), false);
    for word in words {
        match word.split_once('=') {
            None if word == if is_in_set { "}" } else { "{" } => {
                let kind = if is_in_set {
                    SegmentKind::Set
                } else {
                    SegmentKind::Sequence
                };
                attributes.as_path.push_segment(kind, segment.drain(..));
                is_in_set = !is_in_set;
            }
            None => segment.push(asn(word)?),
            Some(("med", value)) => {
                attributes.med = Some(
                    value
                        .parse()
                        .with_context(|| format!("{value:?} is not a MED"))?,
                );
            }
            Some(("origin", value)) => {
                attributes.origin = [Origin::Igp, Origin::Egp, Origin::Incomplete]
                    .into_iter()
                    .find(|origin| origin.to_string().eq_ignore_ascii_case(value))
                    .context("the origin is igp, egp or incomplete")?;
            }
            Some(("community", value)) => {
                add_community(&mut attributes, value).with_context(|| {
                    format!("{value:?} is not a community, such as 64500:1 or 64500:1:2")
                })?
            }
            Some((key, _)) => bail!("{key:?} is none of med, origin and community"),
        }
    }
    ensure!(!is_in_set, "an AS set lacks its `}}`");
    attributes
        .as_path
        .push_segment(SegmentKind::Sequence, segment);
    Ok(attributes)
}

fn asn(word: &str) -> Result<Asn> {
    let number = word.trim_start_matches("AS").parse().ok();
    number
        .filter(|&number| number != 0)
        .map(Asn)
        .with_context(|| {
            format!(
                "{:?} is not an AS number",
                word.chars().take(40).collect::<String>()
            )
        })
}

fn add_community(attributes: &mut PathAttributes, text: &str) -> Option<()> {
    let parts: Option<Vec<u32>> = text.split(':').map(|part| part.parse().ok()).collect();
    match parts?[..] {
        [asn, value] => attributes
            .communities
            .push(Community::new(asn.try_into().ok()?, value.try_into().ok()?)),
        [asn, first, second] => attributes
            .large_communities
            .push(LargeCommunity([asn, first, second])),
        _ => return None,
    }
    Some(())
}

/// What follows the prefix on a route's line.
pub fn written(attributes: &PathAttributes) -> String {
    let mut text = String::new();
    for segment in attributes.as_path.segments() {
        let asns = Vec::from_iter(segment.asns().map(|asn| asn.0.to_string()));
        // Writing to a string cannot fail.
        let _ = match segment.kind {
            SegmentKind::Sequence => write!(text, " {}", asns.join(" ")),
            SegmentKind::Set => write!(text, " {{{}}}", asns.join(",")),
            _ => Ok(()),
        };
    }
    text.extend(attributes.med.map(|med| format!(" med={med}")));
    if attributes.origin != Origin::Igp {
        text += &format!(" origin={}", attributes.origin).to_lowercase();
    }
    let standard = attributes
        .communities
        .iter()
        .map(|it| format!("{}:{}", it.0 >> 16, it.0 & 0xffff));
    let large =
        (attributes.large_communities.iter()).map(|it| it.0.map(|part| part.to_string()).join(":"));
    text.extend(
        standard
            .chain(large)
            .map(|community| format!(" community={community}")),
    );
    text
}
