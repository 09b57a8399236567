//! A route map as rules. pbgpd's rules have no jumps, so what follows a `call` or an `on-match goto`
//! is written out again under the condition that leads there.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::changes::Changes;
use crate::clauses::{Clauses, Maps};
use crate::condition::{Condition, TwoPaths};
use crate::remarks::{Converted, Fault, Line};
use crate::source::{ListKind, Source};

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

/// By a map's name, what it has come to so far. Many neighbors use one map in the same way.
#[derive(Default)]
pub struct Compiled(RefCell<BTreeMap<String, Vec<Compilation>>>);

struct Compilation {
    start: Start,
    rules: Converted<Vec<Rule>>,
}

/// All that the rules depend on, apart from the map.
#[derive(PartialEq)]
struct Start {
    usage: Use,
    guard: Condition,
    changed: Changes,
    rules: Vec<Rule>,
}

/// An entry of a map.
#[derive(Clone, Copy)]
struct Place<'a> {
    map: &'a str,
    sequence: u32,
}

/// The routes that have come this way.
#[derive(Clone)]
struct Way<'m, 'a> {
    maps: &'m Maps<'a>,
    guard: Condition,
    /// All that may have been done to them.
    changed: Changes,
    callers: Vec<Place<'a>>,
    depth: usize,
}

impl<'a> Place<'a> {
    /// The entries from here on.
    fn entries<'m>(self, maps: &'m Maps<'a>) -> impl Iterator<Item = (Self, &'m Clauses<'a>)> {
        let entries = maps.get(self.map).into_iter();
        let entries = entries.flat_map(move |entries| entries.range(self.sequence..));
        entries.map(move |(&sequence, entry)| (Self { sequence, ..self }, entry))
    }

    /// The entry at which a route goes on after it has matched this one.
    fn next(self, maps: &Maps<'a>) -> Option<Self> {
        let target = self.entries(maps).next()?.1.goes_to?;
        let sequence = self.sequence.checked_add(1)?.max(target);
        Some(Self { sequence, ..self }.entries(maps).next()?.0)
    }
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
        let Some((map, user)) = map else {
            self.decide(guard, Action::Accept);
            return Ok(());
        };
        let source = self.source;
        if source.map(map).is_none() {
            let reason = "there is no such route map, so nothing passes, as in FRR";
            source.remarks.note(user.number, reason);
            self.decide(guard, Action::Reject);
            return Ok(());
        }
        let start = Start {
            usage: self.usage,
            guard,
            changed,
            rules: self.rules.clone(),
        };
        let mut compiled = source.compiled.0.borrow_mut();
        let known = compiled.entry(map.into()).or_default();
        let place = known.iter().position(|it| it.start == start);
        let place = place.unwrap_or_else(|| {
            let rules = self.compile(map, &start);
            known.push(Compilation { start, rules });
            known.len() - 1
        });
        self.rules = known[place].rules.clone()?;
        Ok(())
    }

    fn compile(&mut self, map: &'a str, start: &Start) -> Converted<Vec<Rule>> {
        let way = Way {
            maps: &self.source.clauses(map, self.usage)?,
            guard: start.guard.clone(),
            changed: start.changed.clone(),
            callers: Vec::new(),
            depth: 0,
        };
        self.run(Place { map, sequence: 0 }, way)?;
        Ok(std::mem::take(&mut self.rules))
    }

    fn run(&mut self, from: Place<'a>, mut way: Way<'_, 'a>) -> Converted<()> {
        way.depth += 1;
        let maps = way.maps;
        for (place, entry) in from.entries(maps) {
            if way.depth > MAX_DEPTH || self.rules.len() > 4 * MOST_RULES {
                return Err(Fault {
                    line: entry.number,
                    reason: format!("the map calls itself, or needs more than {MOST_RULES} rules"),
                });
            }
            let called = entry.called.map(|map| Place { map, sequence: 0 });
            let following = place.entries(maps).nth(1).map(|(next, _)| next.sequence);
            let only_changes = entry.permits
                && called.is_none()
                && (place.next(maps)).is_some_and(|next| Some(next.sequence) == following);
            let alternatives = alternatives(entry, &way.changed)?;
            let mut changed = way.changed.clone();
            changed.then(&entry.changes);
            // A route may have had either, whatever was removed later.
            changed.added.extend(way.changed.added.iter().cloned());
            for alternative in alternatives {
                let Some(guard) = both(&way.guard, &alternative, entry.number)? else {
                    continue;
                };
                let (is_total, first) = (guard == way.guard, self.rules.len());
                self.change(guard.clone(), entry.changes.clone());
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
    fn leave(&mut self, mut place: Place<'a>, mut way: Way<'_, 'a>) -> Converted<()> {
        loop {
            if let Some(next) = place.next(way.maps) {
                return self.run(next, way);
            }
            let Some(caller) = way.callers.pop() else {
                self.decide(way.guard, Action::Accept);
                return Ok(());
            };
            place = caller;
        }
    }
}

/// The ways to meet all of an entry's `match` lines. No route meets two.
fn alternatives(entry: &Clauses, changed: &Changes) -> Converted<Vec<Condition>> {
    let mut alternatives = vec![Condition::default()];
    for (line, own) in &entry.matches {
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
