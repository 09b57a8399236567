//! The configuration that is written: keys, shared policies and sets, groups and neighbors.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use toml::Value;

use crate::changes::Changes;
use crate::condition::{Condition, Test};
use crate::range::Range;
use crate::route_map::{Action, Rule};

/// More ranges than this get a set of their own.
const MOST_INLINE: usize = 3;
const LONGEST_LINE: usize = 100;
const BUILT_IN: [&str; 3] = ["accept-all", "reject-all", "bogons"];
/// These come first, in this order. A group cannot hold the first three.
const LEADING: [&str; 6] = [
    "address",
    "range",
    "interface",
    "description",
    "group",
    "asn",
];

pub type Keys = BTreeMap<&'static str, Value>;

#[derive(Default)]
pub struct Document {
    pub top: Keys,
    pub statics: Vec<Keys>,
    /// Each with the name of its group.
    pub neighbors: Vec<(Option<String>, Keys)>,
    policies: Vec<(String, Vec<Rule>)>,
    sets: BTreeMap<Vec<Range>, String>,
    names: BTreeSet<String>,
}

/// `wanted`, as a name that pbgpd takes and that is not among `taken`.
fn new_name(wanted: &str, taken: &mut BTreeSet<String>) -> String {
    let mut stem = wanted.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    if !stem.starts_with(|c: char| c.is_ascii_alphabetic()) {
        stem.insert_str(0, "n-");
    }
    let mut names =
        std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}-{number}")));
    names
        .find(|name| !BUILT_IN.contains(&&**name) && taken.insert(name.clone()))
        .unwrap_or(stem)
}

impl Document {
    /// The name of a policy with these rules. A new one is called `wanted`, or something like it.
    pub fn policy(&mut self, wanted: &str, mut rules: Vec<Rule>) -> String {
        let is_total =
            |rule: &Rule| rule.action.is_some() && rule.condition == Condition::default();
        rules.truncate(
            rules
                .iter()
                .position(is_total)
                .map_or(rules.len(), |last| last + 1),
        );
        // What no rule accepts is rejected anyway.
        if rules.iter().any(|rule| rule.action.is_some()) {
            rules.truncate(
                rules
                    .iter()
                    .rposition(|rule| rule.action == Some(Action::Accept))
                    .map_or(0, |last| last + 1),
            );
        }
        match &rules[..] {
            [] => return "reject-all".into(),
            [only] if is_total(only) && only.changes == Changes::default() => {
                return "accept-all".into();
            }
            _ => {}
        }
        if let Some((name, _)) = self.policies.iter().find(|(_, known)| *known == rules) {
            return name.clone();
        }
        let name = new_name(wanted, &mut self.names);
        for rule in &rules {
            let prefix = &rule.condition.prefix;
            for ranges in prefix
                .any
                .iter()
                .chain([&prefix.none])
                .filter(|ranges| ranges.len() > MOST_INLINE)
            {
                if !self.sets.contains_key(ranges) {
                    let set = new_name(
                        &format!("{}-prefixes", rule.name.as_ref().unwrap_or(&name)),
                        &mut self.names,
                    );
                    self.sets.insert(ranges.clone(), set);
                }
            }
        }
        self.policies.push((name.clone(), rules));
        name
    }

    fn write_rule(&self, f: &mut fmt::Formatter<'_>, rule: &Rule) -> fmt::Result {
        let Rule {
            name,
            condition,
            changes,
            action,
        } = rule;
        name.iter()
            .try_for_each(|name| write_key(f, "name", &name.as_str().into()))?;
        let ranges = |ranges: &Vec<Range>| match self.sets.get(ranges) {
            Some(set) => vec![set.clone()],
            None => ranges.iter().map(Range::to_string).collect(),
        };
        let as_words = |test: &Test<Range>| Test {
            any: test.any.as_ref().map(ranges),
            none: ranges(&test.none),
        };
        let tests = [
            ("prefix", as_words(&condition.prefix)),
            ("next-hop", as_words(&condition.next_hop)),
        ];
        for (key, test) in tests.into_iter().chain(
            condition
                .words
                .iter()
                .map(|(key, test)| (key.name(), test.clone())),
        ) {
            write_list(f, &format!("if.{key}"), &test.any.unwrap_or_default())?;
            write_list(f, &format!("unless.{key}"), &test.none)?;
        }
        write_keys(f, &changes.values)?;
        write_list(f, "prepend-as", &changes.prepended)?;
        write_list(f, "remove-community", &changes.removed)?;
        write_list(f, "add-community", &changes.added)?;
        action.iter().try_for_each(|&action| {
            write_key(
                f,
                "action",
                &if action == Action::Accept {
                    "accept"
                } else {
                    "reject"
                }
                .into(),
            )
        })
    }

    /// By each group's name in FRR: its name here, and the keys that all its members have alike.
    fn groups(&self) -> BTreeMap<&str, (String, Keys)> {
        let (mut groups, mut names) = (BTreeMap::new(), BTreeSet::new());
        for (group, keys) in &self.neighbors {
            let Some(group) = group else { continue };
            let (_, shared) = groups
                .entry(&**group)
                .or_insert_with(|| (new_name(group, &mut names), keys.clone()));
            shared.retain(|key, value| keys.get(key) == Some(value) && !LEADING[..4].contains(key));
        }
        groups
    }
}

fn write_key(f: &mut fmt::Formatter<'_>, key: &str, value: &Value) -> fmt::Result {
    match value {
        Value::Array(items) if key.len() + value.to_string().len() > LONGEST_LINE => {
            writeln!(f, "{key} = [")?;
            items
                .iter()
                .try_for_each(|item| writeln!(f, "    {item},"))?;
            writeln!(f, "]")
        }
        _ => writeln!(f, "{key} = {value}"),
    }
}

fn write_list<T: Clone + Into<Value>>(
    f: &mut fmt::Formatter<'_>,
    key: &str,
    values: &[T],
) -> fmt::Result {
    match values {
        [] => Ok(()),
        [only] => write_key(f, key, &only.clone().into()),
        _ => write_key(f, key, &values.to_vec().into()),
    }
}

fn write_keys(f: &mut fmt::Formatter<'_>, keys: &Keys) -> fmt::Result {
    let mut sorted = Vec::from_iter(keys);
    sorted.sort_by_key(|(key, _)| {
        (
            ["prefix", "version"]
                .iter()
                .chain(&LEADING)
                .position(|it| it == *key)
                .unwrap_or(usize::MAX),
            key.contains('.'),
        )
    });
    sorted
        .into_iter()
        .try_for_each(|(key, value)| write_key(f, key, value))
}

impl Display for Document {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_keys(f, &self.top)?;
        for keys in &self.statics {
            writeln!(f, "\n[[static]]")?;
            write_keys(f, keys)?;
        }
        let groups = self.groups();
        for (name, keys) in groups.values() {
            writeln!(f, "\n[group.{name}]")?;
            write_keys(f, keys)?;
        }
        for (group, keys) in &self.neighbors {
            let mut own = keys.clone();
            if let Some((name, shared)) = group.as_deref().and_then(|group| groups.get(group)) {
                own.retain(|key, _| !shared.contains_key(key));
                own.insert("group", name.as_str().into());
            }
            writeln!(f, "\n[[neighbor]]")?;
            write_keys(f, &own)?;
        }
        for (name, rule) in self
            .policies
            .iter()
            .flat_map(|(name, rules)| rules.iter().map(move |rule| (name, rule)))
        {
            writeln!(f, "\n[[policy.{name}]]")?;
            self.write_rule(f, rule)?;
        }
        for (ranges, name) in &self.sets {
            writeln!(f, "\n[prefix-set.{name}]")?;
            write_key(
                f,
                "prefixes",
                &Vec::from_iter(ranges.iter().map(Range::to_string)).into(),
            )?;
        }
        Ok(())
    }
}
