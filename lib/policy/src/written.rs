//! Policies and sets as they are written in TOML.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use serde::Deserialize;
use serde::de::{self, Deserializer};
use toml::Spanned;

use crate::policy::Action;
use crate::variables::{BUILT_IN, split_test};

/// Things by their names.
pub type Named<T> = BTreeMap<Spanned<String>, T>;

/// The sections of a configuration that define policies.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case", default)]
pub struct Definitions {
    /// `[prefix-set.NAME]`
    pub prefix_set: Named<PrefixSet>,
    /// `[as-set.NAME]`
    pub as_set: Named<AsSet>,
    /// `[[policy.NAME]]`
    pub policy: Named<Rules>,
}

impl Definitions {
    /// The policy, the rule's number and the name, for each `variable` condition on a name that is not built in.
    pub fn tested_variables(&self) -> impl Iterator<Item = (&str, usize, &str)> {
        let rules = self.policy.iter().flat_map(|(policy, rules)| {
            (rules.0.iter().zip(1..))
                .map(|(rule, number)| (policy.get_ref().as_str(), number, rule.get_ref()))
        });
        rules.flat_map(|(policy, number, rule)| {
            let tests =
                (rule.when.variable.iter().chain(&rule.unless.variable)).flat_map(Words::as_slice);
            let names = tests.map(|test| split_test(test.get_ref()).0);
            (names.filter(|name| !BUILT_IN.contains(name))).map(move |name| (policy, number, name))
        })
    }
}

/// A named set of prefixes.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct PrefixSet {
    pub(crate) prefixes: Option<Words>,
    pub(crate) file: Option<Words>,
    #[serde(default)]
    pub(crate) or_longer: bool,
}

/// A named set of AS numbers.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AsSet {
    pub(crate) asns: Option<Words>,
    pub(crate) file: Option<Words>,
}

/// The rules of one policy.
pub struct Rules(pub(crate) Vec<Spanned<Rule>>);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Rule {
    pub name: Option<String>,
    #[serde(default, rename = "if")]
    pub when: Conditions,
    #[serde(default)]
    pub unless: Conditions,
    #[serde(default)]
    pub discard: bool,
    #[serde(default)]
    pub fallback: bool,
    pub set_weight: Option<Spanned<Word>>,
    pub set_local_pref: Option<Spanned<Word>>,
    pub set_med: Option<Spanned<Word>>,
    pub set_origin: Option<Spanned<Word>>,
    pub set_next_hop: Option<Spanned<Word>>,
    pub prepend: Option<Spanned<Word>>,
    pub prepend_as: Option<Words>,
    #[serde(default)]
    pub clear_as_path: bool,
    #[serde(default)]
    pub remove_private_as: bool,
    pub remove_as: Option<Words>,
    pub remove_community: Option<Words>,
    pub add_community: Option<Words>,
    #[serde(default)]
    pub log: bool,
    pub visible: Option<Spanned<bool>>,
    pub action: Option<Spanned<Action>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Conditions {
    pub prefix: Option<Words>,
    pub family: Option<Words>,
    pub as_path: Option<Words>,
    pub as_path_contains: Option<Words>,
    pub as_path_has_set: Option<bool>,
    pub as_path_longer_than: Option<u16>,
    pub origin_as: Option<Words>,
    pub origin: Option<Words>,
    pub community: Option<Words>,
    pub next_hop: Option<Words>,
    pub rpki: Option<Words>,
    pub aspa: Option<Words>,
    pub role: Option<Words>,
    pub source: Option<Words>,
    pub communities_more_than: Option<u16>,
    pub discard: Option<bool>,
    pub interface: Option<Words>,
    pub protocol: Option<Words>,
    pub route_type: Option<Words>,
    pub neighbor_as: Option<Words>,
    pub variable: Option<Words>,
}

/// A string, or a number taken as its digits.
#[derive(Clone)]
pub(crate) struct Word(pub String);

/// One value or a list of them, each with its place in the text.
#[derive(Clone, Debug)]
pub struct Words {
    span: Range<usize>,
    words: Vec<Spanned<String>>,
}

impl Words {
    pub(crate) fn one(word: &str) -> Self {
        Self {
            span: 0..0,
            words: vec![Spanned::new(0..0, word.to_owned())],
        }
    }

    /// Where the whole stands.
    pub fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    /// The values.
    pub fn as_slice(&self) -> &[Spanned<String>] {
        &self.words
    }
}

// Written out, because an untagged enum would lose the spans and the error messages.
enum OneOrMany {
    One(String),
    Many(Vec<Spanned<Word>>),
}

struct WordVisitor;

impl de::Visitor<'_> for WordVisitor {
    type Value = Word;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string or a whole number")
    }

    fn visit_str<E>(self, text: &str) -> Result<Word, E> {
        Ok(Word(text.to_owned()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Word, E> {
        Ok(Word(number.to_string()))
    }
}

impl<'de> Deserialize<'de> for Word {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(WordVisitor)
    }
}

struct OneOrManyVisitor;

impl<'de> de::Visitor<'de> for OneOrManyVisitor {
    type Value = OneOrMany;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a string, a whole number or a list of them")
    }

    fn visit_str<E>(self, text: &str) -> Result<OneOrMany, E> {
        Ok(OneOrMany::One(text.to_owned()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<OneOrMany, E> {
        Ok(OneOrMany::One(number.to_string()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<OneOrMany, E> {
        Ok(OneOrMany::One(value.to_string()))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<OneOrMany, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(OneOrMany::Many)
    }
}

impl<'de> Deserialize<'de> for OneOrMany {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(OneOrManyVisitor)
    }
}

impl<'de> Deserialize<'de> for Words {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let whole = Spanned::<OneOrMany>::deserialize(deserializer)?;
        let span = whole.span();
        let words = match whole.into_inner() {
            OneOrMany::One(word) => vec![Spanned::new(span.clone(), word)],
            OneOrMany::Many(words) => words
                .into_iter()
                .map(|word| Spanned::new(word.span(), word.into_inner().0))
                .collect(),
        };
        Ok(Self { span, words })
    }
}

struct RulesVisitor;

impl<'de> de::Visitor<'de> for RulesVisitor {
    type Value = Rules;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list of rules, each under `[[policy.NAME]]` with two brackets")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Rules, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(Rules)
    }
}

impl<'de> Deserialize<'de> for Rules {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(RulesVisitor)
    }
}
