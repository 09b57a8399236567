//! Sets in files: one entry to a line, or as bgpq4 writes them for one router or another.
//!
//! A filter that silently lost entries would drop a customer. So every line must be an entry or
//! a known part of the frame around them, and a frame that was opened must be closed.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::compile::as_range;
use crate::prefix_set::PrefixRange;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct JsonEntry {
    prefix: IpNet,
    exact: bool,
    greater_equal: Option<u8>,
    less_equal: Option<u8>,
}

pub fn prefixes(text: &str) -> Result<Vec<PrefixRange>, String> {
    if !is_json(text) {
        return by_line(text, |line, entries| {
            entries.extend(
                prefix_of(line)?
                    .map(str::parse::<PrefixRange>)
                    .transpose()?,
            );
            Ok(())
        });
    }
    let range = |entry: JsonEntry| {
        let (length, most) = (entry.prefix.prefix_len(), entry.prefix.max_prefix_len());
        let longest = if entry.exact { length } else { most };
        let shortest = entry.greater_equal.unwrap_or(length);
        PrefixRange::new(entry.prefix, shortest, entry.less_equal.unwrap_or(longest))
    };
    json(text)?.into_iter().map(range).collect()
}

pub fn asns(text: &str) -> Result<Vec<RangeInclusive<u32>>, String> {
    if is_json(text) {
        return Ok(json(text)?.into_iter().map(|asn| asn..=asn).collect());
    }
    by_line(text, |line, entries| {
        for word in line.split([' ', '\t', ',']).filter(|word| !word.is_empty()) {
            entries.push(as_range(word)?);
        }
        Ok(())
    })
}

fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{')
}

/// Lists by name, in one object or in several that follow each other.
fn json<T: DeserializeOwned>(text: &str) -> Result<Vec<T>, String> {
    let mut entries = Vec::new();
    for lists in serde_json::Deserializer::from_str(text).into_iter::<BTreeMap<String, Vec<T>>>() {
        let lists = lists.map_err(|cause| cause.to_string())?;
        entries.extend(lists.into_values().flatten());
    }
    Ok(entries)
}

fn by_line<T>(
    text: &str,
    parse: impl Fn(&str, &mut Vec<T>) -> Result<(), String>,
) -> Result<Vec<T>, String> {
    if text.trim().is_empty() {
        return Err("the file is empty, as a failed bgpq4 leaves it; if the set is meant to be empty, say so in a `#` comment".into());
    }
    let mut entries = Vec::new();
    let mut frame = Frame::default();
    for (line, number) in text.lines().zip(1..) {
        let code = line.split(['#', '!']).next().unwrap_or_default().trim();
        let content = frame.strip(code);
        if !content.is_empty() {
            let shown = || line.trim().chars().take(80).collect::<String>();
            parse(content, &mut entries)
                .map_err(|cause| format!("line {number}, {:?}: {cause}", shown()))?;
        }
    }
    if frame.open != 0 || frame.awaits_list {
        return Err("its brackets do not pair up; was the file cut short?".into());
    }
    Ok(entries)
}

/// The brackets and headings around the entries.
#[derive(Default)]
struct Frame {
    open: isize,
    /// BIRD's `define NAME =` has yet to be followed by its bracket.
    awaits_list: bool,
}

impl Frame {
    /// What is left of a line for entries.
    fn strip<'a>(&mut self, line: &'a str) -> &'a str {
        let count = |signs: [char; 2]| line.matches(signs).count() as isize;
        self.open += count(['[', '{']) - count([']', '}']);
        self.awaits_list = line.ends_with('=') || (self.awaits_list && !line.contains('['));
        let mut words = line.split_whitespace();
        let content = match (words.next(), words.next(), words.next()) {
            // IOS XR
            (Some("prefix-set" | "as-set"), Some(_), None) => {
                self.open += 1;
                ""
            }
            (Some("end-set"), None, _) => {
                self.open -= 1;
                ""
            }
            (Some("no" | "replace:"), ..) => "",
            _ if line.ends_with(['{', '=']) => "",
            // BIRD
            _ => line.split_once('[').map_or(line, |(_, inside)| inside),
        };
        let content = content.trim_end_matches([',', ';', ']', ' ', '\t']);
        // OpenBGPD's macro closes with a quote.
        if matches!(content, "}" | "}\"") {
            ""
        } else {
            content
        }
    }
}

/// The prefix and lengths in a line of a prefix list.
fn prefix_of(line: &str) -> Result<Option<&str>, String> {
    let line = line.strip_prefix("route-filter ").unwrap_or(line);
    let words: Vec<_> = line.split_whitespace().collect();
    // How bgpq4 writes an empty list for Juniper, and for OpenBGPD.
    if let ["0.0.0.0/0" | "::/0", "orlonger", "reject"] | ["deny", "from", "AS", _] = words[..] {
        return Ok(None);
    }
    let is_list = ["ip ", "ipv6 ", "seq "].iter().any(|s| line.starts_with(s));
    if !is_list {
        return Ok(Some(line));
    }
    if let Some((_, entry)) = line.split_once(" permit ") {
        return Ok(Some(entry));
    }
    match words[..] {
        // How bgpq4 writes an empty list.
        [.., "deny", "0.0.0.0/0" | "::/0"] => Ok(None),
        [_, "prefix-list", _] | [_, "prefix-list", _, "description", ..] => Ok(None),
        _ => Err("a set can hold only the `permit` lines of a prefix list".into()),
    }
}
