//! What a rule of pbgpd can ask: for each key, that one of some values holds and none of others.

use std::collections::BTreeMap;

use ipnet::IpNet;
use pbgp_wire::Family;

use crate::range::Range;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Test<T> {
    pub any: Option<Vec<T>>,
    pub none: Vec<T>,
}

impl<T> Default for Test<T> {
    fn default() -> Self {
        Self {
            any: None,
            none: Vec::new(),
        }
    }
}

impl<T: Clone + PartialEq> Test<T> {
    pub fn any_of(values: impl IntoIterator<Item = T>) -> Self {
        Self {
            any: Some(values.into_iter().collect()),
            none: Vec::new(),
        }
    }

    pub fn none_of(values: impl IntoIterator<Item = T>) -> Self {
        Self {
            any: None,
            none: values.into_iter().collect(),
        }
    }

    fn holds(&self, is_met: impl Fn(&T) -> bool) -> bool {
        self.any.as_ref().is_none_or(|any| any.iter().any(&is_met)) && !self.none.iter().any(is_met)
    }

    /// `both` gives the value that stands for two at once, if any route has both.
    fn and(
        &self,
        other: &Self,
        both: impl Fn(&T, &T) -> Result<Option<T>, TwoPaths>,
    ) -> Result<Self, TwoPaths> {
        let mut none = self.none.clone();
        none.extend(
            other
                .none
                .iter()
                .filter(|value| !self.none.contains(value))
                .cloned(),
        );
        let mut any = match (&self.any, &other.any) {
            (Some(own), Some(other)) if own != other => {
                let pairs = own.iter().flat_map(|a| other.iter().map(move |b| (a, b)));
                Some(
                    pairs
                        .filter_map(|(a, b)| both(a, b).transpose())
                        .collect::<Result<Vec<_>, _>>()?,
                )
            }
            (own, other) => own.as_ref().or(other.as_ref()).cloned(),
        };
        any.iter_mut()
            .for_each(|any| any.retain(|value| !none.contains(value)));
        Ok(Self { any, none })
    }
}

/// A rule cannot ask for two path patterns at once.
pub struct TwoPaths;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Family,
    Source,
    Protocol,
    Interface,
    Origin,
    Rpki,
    AsPath,
    Community,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub prefix: Test<Range>,
    pub next_hop: Test<Range>,
    pub words: BTreeMap<Key, Test<String>>,
}

/// A route that the router has just made.
#[derive(Clone, Copy)]
pub struct OwnRoute<'a> {
    pub prefix: IpNet,
    pub origin: &'a str,
    /// Empty for one that no condition names, as is `interface`.
    pub protocol: &'a str,
    pub interface: &'a str,
}

impl OwnRoute<'_> {
    pub fn network(prefix: IpNet) -> Self {
        Self {
            prefix,
            origin: "igp",
            protocol: "",
            interface: "",
        }
    }

    pub fn redistributed(prefix: IpNet) -> Self {
        Self {
            origin: "incomplete",
            ..Self::network(prefix)
        }
    }
}

impl Key {
    pub fn name(self) -> &'static str {
        match self {
            Self::Family => "family",
            Self::Source => "source",
            Self::Protocol => "protocol",
            Self::Interface => "interface",
            Self::Origin => "origin",
            Self::Rpki => "rpki",
            Self::AsPath => "as-path",
            Self::Community => "community",
        }
    }
}

pub fn family_name(family: Family) -> &'static str {
    if family == Family::Ipv4 {
        "ipv4"
    } else {
        "ipv6"
    }
}

impl Condition {
    pub fn on(key: Key, test: Test<String>) -> Self {
        let words = Some((key, test)).filter(|(_, test)| *test != Test::default());
        Self {
            words: words.into_iter().collect(),
            ..Self::default()
        }
    }

    pub fn is(key: Key, value: &str) -> Self {
        Self::on(key, Test::any_of([value.into()]))
    }

    pub fn on_prefix(prefix: Test<Range>) -> Self {
        Self {
            prefix,
            ..Self::default()
        }
    }

    /// `None` if no route meets both.
    pub fn and(&self, other: &Self) -> Result<Option<Self>, TwoPaths> {
        let within = |a: &Range, b: &Range| Ok(a.within(*b));
        let mut both = Self {
            prefix: self.prefix.and(&other.prefix, within)?,
            next_hop: self.next_hop.and(&other.next_hop, within)?,
            words: self.words.clone(),
        };
        for (&key, test) in &other.words {
            let own = both.words.entry(key).or_default();
            *own = own.and(test, |a, b| match key {
                _ if a == b => Ok(Some(a.clone())),
                Key::Community => Ok(Some(format!("{a} {b}"))),
                Key::AsPath => Err(TwoPaths),
                _ => Ok(None),
            })?;
        }
        if let Some([family]) = both
            .words
            .get(&Key::Family)
            .and_then(|test| test.any.as_deref())
        {
            let is_ipv6 = family == family_name(Family::Ipv6);
            both.prefix
                .any
                .iter_mut()
                .for_each(|any| any.retain(|range| range.is_ipv6() == is_ipv6));
        }
        let ranges = [&both.prefix, &both.next_hop].map(|test| test.any.as_ref().map(Vec::len));
        let words = both
            .words
            .values()
            .map(|test| test.any.as_ref().map(Vec::len));
        let is_never = ranges
            .into_iter()
            .chain(words)
            .any(|count| count == Some(0));
        Ok((!is_never).then_some(both))
    }

    pub fn holds_of_own(&self, route: OwnRoute) -> bool {
        let prefix = route.prefix;
        let own = |key| match key {
            Key::Family => family_name(Family::of(&prefix)),
            Key::Source => "static",
            Key::Origin => route.origin,
            Key::AsPath => "^$",
            Key::Protocol => route.protocol,
            Key::Interface => route.interface,
            Key::Rpki | Key::Community => "",
        };
        self.prefix.holds(|range| range.contains(prefix))
            && self.next_hop.holds(|_| false)
            && self
                .words
                .iter()
                .all(|(&key, test)| test.holds(|value| value == own(key)))
    }
}
