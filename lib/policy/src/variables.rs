//! Values that a policy names in braces, and that differ from neighbor to neighbor.

use std::collections::BTreeMap;
use std::net::IpAddr;

use pbgp_wire::Asn;

use crate::PolicyError;
use crate::library::is_name;
use crate::written::{Named, Words};

pub(crate) const BUILT_IN: [&str; 3] = ["local-as", "neighbor-as", "neighbor-address"];
/// What one word with several lists in it may come to.
const MOST_WORDS: usize = 10_000;

/// The values that one neighbor's policies are compiled with.
#[derive(Clone, Debug, Default)]
pub struct Variables(BTreeMap<String, Vec<String>>);

impl Variables {
    /// The built-in ones. What is not known before a session comes up has no value.
    pub fn new(local_as: Asn, neighbor_as: Option<Asn>, neighbor_address: Option<IpAddr>) -> Self {
        let values = [
            Some(local_as.0.to_string()),
            neighbor_as.map(|asn| asn.0.to_string()),
            neighbor_address.map(|address| address.to_string()),
        ];
        let named = BUILT_IN.into_iter().zip(values);
        Self(
            named
                .filter_map(|(name, value)| Some((name.to_owned(), vec![value?])))
                .collect(),
        )
    }

    /// Adds the operator's own, each of `layers` overriding those before. Their values may name
    /// the built-in ones.
    pub fn with(mut self, layers: &[&Named<Words>]) -> Result<Self, PolicyError> {
        let built_in = self.clone();
        for (name, words) in layers.iter().copied().flatten() {
            if !is_name(name.get_ref()) || BUILT_IN.contains(&name.get_ref().as_str()) {
                let rule = "a variable's name is a letter and then letters, digits, `-` or `_`, and not a built-in one";
                return Err(PolicyError::new(name.span(), rule));
            }
            // One that needs what this neighbor lacks is a mistake only where it is used.
            let values = words
                .as_slice()
                .iter()
                .map(|word| built_in.expand(word.get_ref()));
            match values.collect::<Result<Vec<_>, _>>() {
                Ok(values) => self.0.insert(name.get_ref().clone(), values.concat()),
                Err(_)
                    if words
                        .as_slice()
                        .iter()
                        .all(|word| names_only_built_in(word.get_ref())) =>
                {
                    self.0.remove(name.get_ref())
                }
                Err(_) => {
                    let rule = format!(
                        "a value may name only these variables: {}",
                        BUILT_IN.join(", ")
                    );
                    return Err(PolicyError::new(words.span(), rule));
                }
            };
        }
        Ok(self)
    }

    pub(crate) fn get(&self, name: &str) -> Result<&[String], String> {
        self.0.get(name).map(Vec::as_slice).ok_or_else(|| match BUILT_IN.contains(&name) {
            true => format!("{{{name}}} is not known here"),
            false => format!("the variable {name} has no value here; give it one, or guard this rule with `if.variable = \"{name}\"`"),
        })
    }

    /// Whether `NAME` has a value other than `false`, or `NAME=VALUE` has that one.
    pub(crate) fn holds(&self, test: &str) -> bool {
        let (name, wanted) = split_test(test);
        let mut values = self.get(name).unwrap_or_default().iter();
        values.any(|value| wanted.map_or(value != "false", |wanted| value == wanted))
    }

    /// `word` once for each value of each variable in it.
    pub(crate) fn expand(&self, word: &str) -> Result<Vec<String>, String> {
        let (mut words, mut rest) = (vec![String::new()], word);
        while let Some((before, name, after)) = split(rest) {
            let values = self.get(name)?;
            if words.len() * values.len() > MOST_WORDS {
                return Err(format!(
                    "its variables make more than {MOST_WORDS} values of this"
                ));
            }
            let longer = words.iter().flat_map(|start| {
                values
                    .iter()
                    .map(move |value| format!("{start}{before}{value}"))
            });
            (words, rest) = (longer.collect(), after);
        }
        Ok(words.into_iter().map(|word| word + rest).collect())
    }
}

/// The name in `NAME` or `NAME=VALUE`, and the value.
pub(crate) fn split_test(test: &str) -> (&str, Option<&str>) {
    match test.split_once('=') {
        Some((name, value)) => (name.trim(), Some(value.trim())),
        None => (test.trim(), None),
    }
}

pub(crate) fn has_variable(word: &str) -> bool {
    split(word).is_some()
}

fn names_only_built_in(word: &str) -> bool {
    split(word).is_none_or(|(_, name, after)| {
        BUILT_IN.contains(&name) && word.len() < 256 && names_only_built_in(after)
    })
}

/// Around the first name in braces. Those of `{16,24}` and `{3}` hold none.
fn split(word: &str) -> Option<(&str, &str, &str)> {
    word.match_indices('{').find_map(|(at, _)| {
        let (name, after) = word[at + 1..].split_once('}')?;
        is_name(name).then_some((&word[..at], name, after))
    })
}
