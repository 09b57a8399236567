//! What each entry of a route map asks and does, for one use.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::changes::Changes;
use crate::condition::{Condition, Key, Test};
use crate::range::Range;
use crate::remarks::{Converted, Line};
use crate::route_map::Use;
use crate::source::{ListKind, Source};

/// By name and sequence number.
pub type Maps<'a> = BTreeMap<&'a str, BTreeMap<u32, Clauses<'a>>>;

#[derive(Default)]
pub struct Clauses<'a> {
    pub permits: bool,
    /// That of the entry's first line.
    pub number: usize,
    /// Each `match`, and the ways to meet it.
    pub matches: Vec<(Line<'a>, Vec<Condition>)>,
    pub changes: Changes,
    pub called: Option<&'a str>,
    /// A route that it permits goes on at the first later entry with at least this number.
    pub goes_to: Option<u32>,
}

impl<'a> Source<'a> {
    /// Those of `map` and of the maps that it calls. Every line that cannot be converted is reported.
    pub fn clauses(&self, map: &'a str, usage: Use) -> Converted<Maps<'a>> {
        let (mut maps, mut pending, mut fault) = (Maps::new(), vec![map], None);
        while let Some(map) = pending.pop() {
            let Some(entries) = self.map(map).filter(|_| !maps.contains_key(map)) else {
                continue;
            };
            let read = maps.entry(map).or_default();
            for (&sequence, entry) in entries {
                let mut clauses = Clauses {
                    permits: entry.permits,
                    number: entry.number,
                    ..Clauses::default()
                };
                let taken = (entry.clauses.iter()).map(|line| self.add(line, usage, &mut clauses));
                let outcome = self
                    .remarks
                    .all(taken)
                    .and(self.changes(&entry.clauses, usage));
                match outcome {
                    Ok(changes) if entry.permits => clauses.changes = changes,
                    Ok(_) => {}
                    Err(found) => fault = Some(found),
                }
                pending.extend(clauses.called);
                read.insert(sequence, clauses);
            }
        }
        fault.map_or(Ok(maps), Err)
    }

    fn add(&self, line: &Line<'a>, usage: Use, clauses: &mut Clauses<'a>) -> Converted<()> {
        match line.words[..] {
            ["match", ref kind @ .., _] => {
                let condition = self.condition(line, usage)?;
                if (clauses.matches.iter())
                    .any(|(other, _)| other.words[1..other.words.len() - 1] == *kind)
                {
                    return Err(line.fault(
                        "the entry has another match of this kind; FRR keeps only the last, and IOS takes either",
                    ));
                }
                clauses.matches.push((line.clone(), condition));
            }
            ["set", ..] => {}
            ["call", map] => {
                clauses.called = self.map(map).map(|_| map);
                if clauses.called.is_none() {
                    let reason = "there is no such route map, so the call does nothing, as in FRR";
                    self.remarks.note(line.number, reason);
                }
            }
            ["continue"] | ["on-match", "next"] => clauses.goes_to = Some(0),
            ["continue", target] | ["on-match", "goto", target] => {
                clauses.goes_to = Some(line.parse(target, "a sequence number")?)
            }
            ["description", ..] => {
                (self.remarks).note(line.number, "rules are named after their map and number")
            }
            _ => return Err(line.unknown()),
        }
        Ok(())
    }

    fn condition(&self, line: &Line<'a>, usage: Use) -> Converted<Vec<Condition>> {
        let is_ipv6 = line.words.get(1) == Some(&"ipv6");
        let list = |kind, name| Ok(self.verdicts(kind, name, line)?.permitted);
        let next_hops = |prefix| Condition {
            next_hop: prefix,
            ..Condition::default()
        };
        Ok(match line.words[1..] {
            ["ip" | "ipv6", "address", "prefix-list", name] => {
                list(ListKind::Prefix { is_ipv6 }, name)?
            }
            ["ip" | "ipv6", "address", name] => list(ListKind::Access { is_ipv6 }, name)?,
            ["as-path", name] => list(ListKind::AsPath, name)?,
            ["community", name] => list(ListKind::Community, name)?,
            ["large-community", name] => list(ListKind::LargeCommunity, name)?,
            ["extcommunity", name] => list(ListKind::ExtendedCommunity, name)?,
            ["ip" | "ipv6", "next-hop", "prefix-list", name]
                if matches!(usage, Use::Import { .. }) =>
            {
                list(ListKind::Prefix { is_ipv6 }, name)?
                    .into_iter()
                    .map(|it: Condition| next_hops(it.prefix))
                    .collect()
            }
            ["ip" | "ipv6", "next-hop", "address", address]
                if matches!(usage, Use::Import { .. }) =>
            {
                vec![next_hops(Test::any_of([Range::exactly(
                    line.parse::<IpAddr>(address, "an address")?.into(),
                )]))]
            }
            ["origin", origin @ ("igp" | "egp" | "incomplete")] => {
                vec![Condition::is(Key::Origin, origin)]
            }
            ["rpki", state @ ("valid" | "invalid")] => vec![Condition::is(Key::Rpki, state)],
            ["rpki", "notfound" | "not-found"] => vec![Condition::is(Key::Rpki, "not-found")],
            ["interface", name] if usage == Use::Originate => {
                vec![Condition::is(Key::Interface, name)]
            }
            _ => return Err(line.unknown()),
        })
    }
}
