//! What the names in a rule stand for: sets and variables.

use std::cell::Cell;
use std::sync::Arc;

use toml::Spanned;

use crate::as_set::{self, AsSet};
use crate::community::{CommunityPattern, is_too_wide};
use crate::compile::{as_range, each};
use crate::library::{Sets, is_name};
use crate::prefix_set::{PrefixRange, PrefixSet};
use crate::variables::has_variable;
use crate::written::{Word, Words};
use crate::{PolicyError, Variables};

pub struct Scope<'a> {
    sets: &'a Sets,
    /// Without them a rule is only checked, and its words that need them are passed over.
    variables: Option<&'a Variables>,
    /// The rule has asked for them.
    pub is_open: Cell<bool>,
}

impl<'a> Scope<'a> {
    pub fn new(sets: &'a Sets, variables: Option<&'a Variables>) -> Self {
        Self {
            sets,
            variables,
            is_open: Cell::new(false),
        }
    }

    pub fn variables(&self) -> Option<&'a Variables> {
        self.is_open.set(true);
        self.variables
    }

    fn expand(&self, word: &str) -> Result<Vec<String>, String> {
        match has_variable(word) {
            true => self
                .variables()
                .map_or(Ok(Vec::new()), |variables| variables.expand(word)),
            false => Ok(vec![word.to_owned()]),
        }
    }

    /// Parses a list. It may come out empty, but not be written so.
    pub fn each<T>(
        &self,
        words: &Words,
        mut parse: impl FnMut(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, PolicyError> {
        let parsed = each(words, |word| {
            self.expand(word)?
                .iter()
                .map(|word| parse(word))
                .collect::<Result<Vec<_>, _>>()
        })?;
        Ok(parsed.into_iter().flatten().collect())
    }

    /// Parses a key that takes one value.
    pub fn one<T>(
        &self,
        word: Option<&Spanned<Word>>,
        parse: impl FnOnce(&str) -> Option<T>,
        rule: &str,
    ) -> Result<Option<T>, PolicyError> {
        let Some(word) = word else { return Ok(None) };
        let refusal = |cause: &str| PolicyError::new(word.span(), cause);
        match &self
            .expand(&word.get_ref().0)
            .map_err(|cause| refusal(&cause))?[..]
        {
            [] if self.variables.is_none() => Ok(None),
            [only] => parse(only).map(Some).ok_or_else(|| refusal(rule)),
            _ => Err(refusal("this takes one value, and its variable is a list")),
        }
    }

    /// To remove.
    pub fn community_patterns(&self, words: &Words) -> Result<Vec<CommunityPattern>, PolicyError> {
        Ok(self
            .each(words, |text| community_pattern(text, words))?
            .into_iter()
            .flatten()
            .collect())
    }

    /// To match. A word of several, with spaces between, asks for all of them.
    pub fn community_groups(
        &self,
        words: &Words,
    ) -> Result<Vec<Vec<CommunityPattern>>, PolicyError> {
        let group = |text: &str| -> Result<Option<Vec<_>>, String> {
            text.split(' ')
                .map(|part| community_pattern(part, words))
                .collect()
        };
        Ok(self.each(words, group)?.into_iter().flatten().collect())
    }

    /// Named sets stay shared; what is written in place becomes one more.
    pub fn prefixes(
        &self,
        words: &Words,
        adjust: fn(PrefixRange) -> PrefixRange,
    ) -> Result<Vec<Arc<PrefixSet>>, PolicyError> {
        let (mut found, mut entries) = (Vec::new(), Vec::new());
        self.each(words, |word| {
            if is_name(word) {
                found.push(Arc::clone(self.sets.prefixes.find(word)?));
            } else {
                entries.push(adjust(word.parse()?));
            }
            Ok(())
        })?;
        if !entries.is_empty() {
            found.push(Arc::new(PrefixSet::new(entries)));
        }
        Ok(found)
    }

    pub fn asns(&self, words: &Words) -> Result<AsSet, PolicyError> {
        let parts = self.each(words, |word| self.as_word(word))?;
        Ok(AsSet::new(parts.iter().flat_map(AsSet::ranges)))
    }

    /// `AS64500` is the set of that name if there is one, and else the number.
    pub fn as_word(&self, word: &str) -> Result<AsSet, String> {
        match self.sets.asns.get(word) {
            Some(set) => Ok(set.clone()),
            None if is_name(word) && as_set::parse_range(word).is_none() => {
                self.sets.asns.find(word).cloned()
            }
            None => Ok(AsSet::new([as_range(word)?])),
        }
    }
}

/// No route has a standard community that a four-byte AS was put into by a variable.
fn community_pattern(text: &str, words: &Words) -> Result<Option<CommunityPattern>, String> {
    let is_written = || {
        words
            .as_slice()
            .iter()
            .any(|word| word.get_ref().split(' ').any(|part| part == text))
    };
    (!is_too_wide(text) || is_written())
        .then(|| text.parse())
        .transpose()
}
