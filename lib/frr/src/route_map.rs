//! A route map as rules. pbgpd's rules have no jumps, so what follows a `call` or an `on-match goto`
//! is written out again under the condition that leads there.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::changes::Changes;
use crate::condition::{Condition, Key, Test, TwoPaths};
use crate::range::Range;
use crate::remarks::{Converted, Fault, Line};
use crate::source::{ListKind, MapEntry, Source};

/// pbgpd's limit, for all the policies of one direction.
pub const MOST_RULES: usize = 128;
/// FRR's own limit on calls is 10.
const MAX_DEPTH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Import { is_external: bool },
    Export { is_external: bool },
    Originate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Accept,
    Reject,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    /// Where it came from.
    pub name: Option<String>,
    pub condition: Condition,
    pub changes: Changes,
    pub action: Option<Action>,
}

/// Rules in the making, for one use.
pub struct Compiler<'s, 'a> {
    source: &'s Source<'a>,
    usage: Use,
    pub rules: Vec<Rule>,
}

/// An entry of a map.
#[derive(Clone, Copy)]
struct Place<'a> {
    map: &'a str,
    sequence: u32,
}

/// The routes that have come this way.
#[derive(Clone)]
struct Way<'a> {
    guard: Condition,
    /// All that may have been done to them.
    changed: Changes,
    callers: Vec<Place<'a>>,
    depth: usize,
}

pub fn both(first: &Condition, second: &Condition, line: usize) -> Converted<Option<Condition>> {
    let reason = "a route would have to match two AS-path lists at once, which one rule cannot ask";
    first.and(second).map_err(|TwoPaths| Fault {
        line,
        reason: reason.into(),
    })
}

impl<'s, 'a> Compiler<'s, 'a> {
    pub fn new(source: &'s Source<'a>, usage: Use) -> Self {
        Self {
            source,
            usage,
            rules: Vec::new(),
        }
    }

    pub fn change(&mut self, condition: Condition, changes: Changes) {
        self.rules
            .extend((changes != Changes::default()).then(|| Rule {
                condition,
                changes,
                ..Rule::default()
            }));
    }

    pub fn decide(&mut self, condition: Condition, action: Action) {
        match self.rules.last_mut() {
            Some(last)
                if last.action.is_none()
                    && last.condition == condition
                    && action == Action::Accept =>
            {
                last.action = Some(action)
            }
            _ => self.rules.push(Rule {
                condition,
                action: Some(action),
                ..Rule::default()
            }),
        }
    }

    /// Rejects the routes within `guard` that the list denies. `user` names the list.
    pub fn filter(
        &mut self,
        kind: ListKind,
        name: &'a str,
        user: &Line,
        guard: &Condition,
    ) -> Converted<()> {
        for denied in self.source.verdicts(kind, name, user)?.denied {
            self.rules
                .extend(both(guard, &denied, user.number)?.map(|condition| Rule {
                    name: Some(name.into()),
                    condition,
                    action: Some(Action::Reject),
                    ..Rule::default()
                }));
        }
        Ok(())
    }

    /// Decides every route within `guard`: by the map that `user` names, or else to accept it.
    /// `changed` is what has been done to such a route before.
    pub fn finish(
        &mut self,
        map: Option<(&'a str, &Line)>,
        guard: Condition,
        changed: Changes,
    ) -> Converted<()> {
        match map {
            None => self.decide(guard, Action::Accept),
            Some((name, user)) if self.source.map(name).is_none() => {
                self.source.remarks.note(
                    user.number,
                    format_args!("there is no route map {name}, so nothing passes, as in FRR"),
                );
                self.decide(guard, Action::Reject);
            }
            Some((map, _)) => {
                self.check(map)?;
                self.run(
                    Place { map, sequence: 0 },
                    Way {
                        guard,
                        changed,
                        callers: Vec::new(),
                        depth: 0,
                    },
                )?;
            }
        }
        Ok(())
    }

    /// Reports every line of `map`, and of the maps that it calls, that cannot be converted.
    fn check(&self, map: &'a str) -> Converted<()> {
        let (source, mut maps, mut outcomes) = (self.source, vec![map], Vec::new());
        let mut seen = BTreeSet::from([map]);
        while let Some(map) = maps.pop() {
            for line in self
                .entries(Place { map, sequence: 0 })
                .flat_map(|(_, entry)| &entry.clauses)
            {
                match line.words[..] {
                    ["match", ..] => outcomes.push(source.condition(line, self.usage).map(drop)),
                    ["set", ..] => outcomes.push(source.change(line, self.usage).map(drop)),
                    ["call", called] => maps.extend(seen.insert(called).then_some(called)),
                    ["continue"]
                    | ["continue", _]
                    | ["on-match", "next"]
                    | ["on-match", "goto", _] => {}
                    ["description", ..] => source
                        .remarks
                        .note(line.number, "rules are named after their map and number"),
                    _ => outcomes.push(Err(line.unknown())),
                }
            }
        }
        source.remarks.all(outcomes.into_iter()).map(drop)
    }

    fn entries(
        &self,
        from: Place<'a>,
    ) -> impl Iterator<Item = (Place<'a>, &'s MapEntry<'a>)> + use<'s, 'a> {
        let entries = self
            .source
            .map(from.map)
            .into_iter()
            .flat_map(move |entries| entries.range(from.sequence..));
        entries.map(move |(&sequence, entry)| (Place { sequence, ..from }, entry))
    }

    /// The entry at which a route goes on after it has matched the one at `place`.
    fn next(&self, place: Place<'a>) -> Converted<Option<Place<'a>>> {
        let mut sequence = None;
        for line in self
            .entries(place)
            .take(1)
            .flat_map(|(_, entry)| &entry.clauses)
        {
            let after = place.sequence.saturating_add(1);
            match line.words[..] {
                ["on-match", "next"] | ["continue"] => sequence = Some(after),
                ["on-match", "goto", target] | ["continue", target] => {
                    sequence = Some(after.max(line.parse(target, "a sequence number")?))
                }
                _ => {}
            }
        }
        Ok(sequence.and_then(|sequence| Some(self.entries(Place { sequence, ..place }).next()?.0)))
    }

    fn run(&mut self, from: Place<'a>, mut way: Way<'a>) -> Converted<()> {
        way.depth += 1;
        for (place, entry) in self.entries(from) {
            if way.depth > MAX_DEPTH || self.rules.len() > 4 * MOST_RULES {
                return Err(Fault {
                    line: entry.number,
                    reason: format!("the map calls itself, or needs more than {MOST_RULES} rules"),
                });
            }
            let called = entry.clauses.iter().find_map(|line| match line.words[..] {
                ["call", map] if self.source.map(map).is_some() => Some(Place { map, sequence: 0 }),
                _ => None,
            });
            let following = self.entries(place).nth(1).map(|(next, _)| next.sequence);
            let only_changes = entry.permits
                && called.is_none()
                && self
                    .next(place)?
                    .is_some_and(|next| Some(next.sequence) == following);
            let alternatives = self.matches(entry, &way.changed)?;
            let changes = if entry.permits {
                self.source.changes(&entry.clauses, self.usage)?
            } else {
                Changes::default()
            };
            let mut changed = way.changed.clone();
            changed.then(&changes);
            // A route may have had either, whatever was removed later.
            changed.added.extend(way.changed.added.iter().cloned());
            for alternative in alternatives {
                let Some(guard) = both(&way.guard, &alternative, entry.number)? else {
                    continue;
                };
                let (is_total, first) = (guard == way.guard, self.rules.len());
                self.change(guard.clone(), changes.clone());
                let mut inner = Way {
                    guard,
                    changed: changed.clone(),
                    ..way.clone()
                };
                match called {
                    _ if only_changes => {}
                    _ if !entry.permits => self.decide(inner.guard, Action::Reject),
                    Some(called) => {
                        inner.callers.push(place);
                        self.run(called, inner)?;
                    }
                    None => self.leave(place, inner)?,
                }
                for rule in self.rules.iter_mut().skip(first) {
                    rule.name
                        .get_or_insert_with(|| format!("{} {}", place.map, place.sequence));
                }
                if is_total && !only_changes {
                    return Ok(());
                }
            }
            if only_changes {
                way.changed = changed;
            }
        }
        self.decide(way.guard, Action::Reject);
        Ok(())
    }

    /// After the entry at `place` has permitted a route.
    fn leave(&mut self, mut place: Place<'a>, mut way: Way<'a>) -> Converted<()> {
        loop {
            if let Some(next) = self.next(place)? {
                return self.run(next, way);
            }
            let Some(caller) = way.callers.pop() else {
                self.decide(way.guard, Action::Accept);
                return Ok(());
            };
            place = caller;
        }
    }

    /// The ways to meet all of an entry's `match` lines. No route meets two.
    fn matches(&self, entry: &MapEntry<'a>, changed: &Changes) -> Converted<Vec<Condition>> {
        let mut alternatives = vec![Condition::default()];
        for line in entry.clauses.iter().filter(|line| line.words[0] == "match") {
            let own = self.source.condition(line, self.usage)?;
            if own.iter().any(|condition| changed.bear_on(condition)) {
                return Err(line.fault("it tests what an earlier step may have changed, and pbgpd's conditions see a route as it came in"));
            }
            if alternatives.len() * own.len() > MOST_RULES {
                return Err(line.fault(format_args!("it needs more than {MOST_RULES} rules")));
            }
            let pairs = alternatives
                .iter()
                .flat_map(|a| own.iter().map(move |b| both(a, b, line.number)));
            alternatives = pairs
                .filter_map(Result::transpose)
                .collect::<Converted<_>>()?;
        }
        Ok(alternatives)
    }
}

impl<'a> Source<'a> {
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
