//! A route map's `set` lines, as the changes of one rule.

use std::collections::BTreeMap;
use std::net::IpAddr;

use toml::Value;

use crate::community::{self, BLACKHOLE, NO_EXPORT};
use crate::condition::{Condition, Key, Test};
use crate::remarks::{Converted, Line};
use crate::route_map::Use;
use crate::source::{ListKind, Source, Statement};

/// What one rule can prepend.
const MOST_PREPENDED: usize = 16;
/// The weight that FRR and IOS give their own routes.
const OWN_WEIGHT: u16 = 32768;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Changes {
    /// By pbgpd's key.
    pub values: BTreeMap<&'static str, Value>,
    pub prepended: Vec<u32>,
    /// These go before any is added.
    pub removed: Vec<String>,
    pub added: Vec<String>,
}

impl Changes {
    pub fn setting(key: &'static str, value: impl Into<Value>) -> Self {
        Self {
            values: [(key, value.into())].into(),
            ..Self::default()
        }
    }

    /// Becomes these changes and then `later`.
    pub fn then(&mut self, later: &Self) {
        self.values.extend(later.values.clone());
        self.prepended.splice(..0, later.prepended.iter().copied());
        self.added.retain(|added| {
            !later
                .removed
                .iter()
                .any(|removed| community::overlap(added, removed))
        });
        self.removed.extend(later.removed.iter().cloned());
        self.added.extend(later.added.iter().cloned());
    }

    /// Whether `condition` could come out differently after them. pbgpd's conditions see a route
    /// as it came in, and FRR's as it has been changed.
    pub fn bear_on(&self, condition: &Condition) -> bool {
        let sets = |key| self.values.contains_key(key);
        let is_changed = |tested: &String| {
            self.removed
                .iter()
                .chain(&self.added)
                .any(|it| community::overlap(it, tested))
        };
        sets("set-next-hop") && condition.next_hop != Test::default()
            || condition.words.iter().any(|(key, test)| match key {
                Key::AsPath => {
                    !self.prepended.is_empty() || sets("prepend") || sets("remove-private-as")
                }
                Key::Origin => sets("set-origin"),
                Key::Community => test.any.iter().flatten().chain(&test.none).any(is_changed),
                _ => false,
            })
    }
}

impl<'a> Source<'a> {
    /// What the `set` lines among `clauses` do.
    pub fn changes(&self, clauses: &[Line<'a>], usage: Use) -> Converted<Changes> {
        // A later line of one kind replaces the earlier.
        let kind = |line: &Line<'a>| {
            Vec::from(
                &line.words[1..line.words.len().min(
                    if line.words.contains(&"extcommunity") || line.words.contains(&"ipv6") {
                        3
                    } else {
                        2
                    },
                )],
            )
        };
        let sets: Vec<_> = clauses
            .iter()
            .filter(|line| line.words[0] == "set")
            .collect();
        let mut changes = Changes::default();
        let each = sets.iter().map(|line| self.change(line, usage));
        for (place, (line, one)) in sets.iter().zip(self.remarks.all(each)?).enumerate() {
            if sets[place + 1..]
                .iter()
                .all(|later| kind(later) != kind(line) || later.words.contains(&"prefer-global"))
            {
                changes.then(&one);
            }
        }
        if usage == (Use::Import { is_external: true })
            && self.dialect == crate::Dialect::Frr
            && changes.added.iter().any(|it| it == BLACKHOLE)
        {
            changes.added.push(NO_EXPORT.into());
        }
        Ok(changes)
    }

    /// A weight for learned routes, unless it could put them ahead of our own.
    pub fn weight(&self, line: &Line, word: &str) -> Converted<u16> {
        let weight = line.parse(word, "a weight of at most 65535")?;
        let originates = |it: &Statement| matches!(it.line.words[0], "network" | "redistribute");
        if weight >= OWN_WEIGHT && self.statements.iter().any(originates) {
            return Err(line.fault(format_args!(
                "a converted route of our own wins over any weight; use one under {OWN_WEIGHT}, and afterwards give both their weights"
            )));
        }
        Ok(weight)
    }

    fn change(&self, line: &Line<'a>, usage: Use) -> Converted<Changes> {
        let number = |word: &str| match word.starts_with(['+', '-']) {
            true => Err(line.fault("pbgpd sets a value, and cannot add to one")),
            false => line.parse::<u32>(word, "a number"),
        };
        let nothing = |reason: &str| {
            self.remarks.note(line.number, reason);
            Changes::default()
        };
        let communities = |kind, everything: &str, words: &[&str]| {
            let named = Vec::from_iter(words.iter().copied().filter(|&word| word != "additive"));
            Ok(Changes {
                removed: Vec::from_iter(
                    (named.len() == words.len() && !everything.is_empty())
                        .then(|| everything.into()),
                ),
                added: if named == ["none"] {
                    Vec::new()
                } else {
                    community::literals(kind, &named, line)?
                },
                ..Changes::default()
            })
        };
        let deleting = |kind, name| {
            Ok(Changes {
                removed: self.deleted(kind, name, line)?,
                ..Changes::default()
            })
        };
        Ok(match line.words[1..] {
            ["local-preference", value] => Changes::setting("set-local-pref", number(value)?),
            ["metric", value] => Changes::setting("set-med", number(value)?),
            ["origin", origin @ ("igp" | "egp" | "incomplete")] => {
                Changes::setting("set-origin", origin)
            }
            ["weight", value] if matches!(usage, Use::Import { .. }) => {
                Changes::setting("set-weight", u32::from(self.weight(line, value)?))
            }
            ["weight", _] if usage == Use::Originate => {
                return Err(line.fault(
                    "a converted route of our own always wins; give it its weight afterwards",
                ));
            }
            ["weight", _] => nothing("a weight counts only on import"),
            ["as-path", "prepend", "last-as", count] if matches!(usage, Use::Import { .. }) => {
                Changes::setting("prepend", number(count)?)
            }
            ["as-path", "prepend", ref asns @ ..]
                if (1..=MOST_PREPENDED).contains(&asns.len()) && asns[0] != "last-as" =>
            {
                Changes {
                    prepended: asns
                        .iter()
                        .map(|asn| line.asn(asn))
                        .collect::<Converted<_>>()?,
                    ..Changes::default()
                }
            }
            ["community", ref words @ ..] => communities(ListKind::Community, "*:*", words)?,
            ["large-community", ref words @ ..] => {
                communities(ListKind::LargeCommunity, "*:*:*", words)?
            }
            ["extcommunity", "rt" | "soo", ..] => {
                communities(ListKind::ExtendedCommunity, "", &line.words[2..])?
            }
            ["comm-list", name, "delete"] | ["comm-list", "delete", name] => {
                deleting(ListKind::Community, name)?
            }
            ["large-comm-list", name, "delete"] | ["large-comm-list", "delete", name] => {
                deleting(ListKind::LargeCommunity, name)?
            }
            ["ip" | "ipv6", "next-hop", "self" | "peer-address"]
                if matches!(usage, Use::Export { .. }) =>
            {
                Changes::setting("set-next-hop", "self")
            }
            ["ip", "next-hop", "unchanged"] if matches!(usage, Use::Export { .. }) => {
                Changes::setting("set-next-hop", "unchanged")
            }
            ["ipv6", "next-hop", "prefer-global"] => {
                nothing("pbgpd uses the global next hop where it can")
            }
            ["ip", "next-hop", address] | ["ipv6", "next-hop", "global", address]
                if usage != Use::Originate =>
            {
                Changes::setting(
                    "set-next-hop",
                    line.parse::<IpAddr>(address, "an address")?.to_string(),
                )
            }
            ["tag" | "distance", _] => nothing("pbgpd's routes have no tag and no distance"),
            _ => return Err(line.unknown()),
        })
    }
}
