//! Searching a table in the words of a policy.

use std::sync::Arc;

use crate::library::Sets;
use crate::policy::{Action, Rule};
use crate::scope::Scope;
use crate::written::{Conditions, Words};
use crate::{Policy, Variables, compile};

/// One condition of a search, written as in a rule.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "they are the keys of docs/policy.md")]
pub enum Criterion<'a> {
    AsPath(&'a str),
    OriginAs(&'a str),
    Community(&'a str),
    Rpki(&'a str),
}

impl Policy {
    /// The policy that accepts the routes which meet all `criteria`, or what is wrong with one.
    pub fn query(criteria: &[Criterion]) -> Result<Self, String> {
        let (sets, variables) = (Sets::built_in(), Variables::default());
        let mut rule = Rule::new("search", 1, Some(Action::Accept));
        for &criterion in criteria {
            let mut conditions = Conditions::default();
            let (key, text) = match criterion {
                Criterion::AsPath(text) => (&mut conditions.as_path, text),
                Criterion::OriginAs(text) => (&mut conditions.origin_as, text),
                Criterion::Community(text) => (&mut conditions.community, text),
                Criterion::Rpki(text) => (&mut conditions.rpki, text),
            };
            *key = Some(Words::one(text));
            compile::add_tests(
                &mut rule,
                &conditions,
                true,
                &Scope::new(&sets, Some(&variables)),
            )
            .map_err(|error| format!("{text:?}: {error}"))?;
        }
        Ok(Self::new("search".into(), vec![Arc::new(rule.sealed())]))
    }
}
